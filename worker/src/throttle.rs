//! Keeps requests that have shown no valid key from starving the Pool. So many a second may ask it; the rest are
//! answered from what it said last.

use std::cell::{Cell, RefCell};

use tidegate_core::access::keys;
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::base::token_bucket::TokenBucket;
use tidegate_core::coordinator::backoff::PoolFailure;
use worker::Env;

use crate::pool::protocol::Command;
use crate::{js, pool};

const POOL_CALLS_A_MINUTE: u64 = 120;
const CHECKSUMS_FRESH_MS: u64 = 1000;
const CHECKSUMS_WAIT_MS: u64 = 20;
/// Enough to wait out a short outage of the Pool.
const CHECKSUMS_WAITS: u32 = 1000;

thread_local! {
    static BUCKET: Cell<TokenBucket> = Cell::default();
    /// A checksum of every key's hash, sorted, and when it was read.
    static CHECKSUMS: RefCell<Option<(Vec<u32>, Millis)>> = const { RefCell::new(None) };
    static CHECKSUMS_ASKED: Cell<Millis> = const { Cell::new(Millis(0)) };
}

pub(crate) fn may_call_pool() -> bool {
    let (mut bucket, now) = (BUCKET.get(), js::now());
    let allowed = bucket.available_at(POOL_CALLS_A_MINUTE, now).is_none();
    if allowed {
        bucket.take(POOL_CALLS_A_MINUTE, now);
        BUCKET.set(bucket);
    }
    allowed
}

/// Under a flood, refuses a key that is not among the checksums. One made in another isolate in the last second
/// may be missing from it.
pub(crate) async fn check_unknown_key(env: &Env, key_hash: &str) -> Result<(), ApiError> {
    if may_call_pool() {
        return Ok(());
    }
    for _ in 0..CHECKSUMS_WAITS {
        let now = js::now();
        let is_fresh = |at: Millis| now.0 < at.0 + CHECKSUMS_FRESH_MS;
        let listed = |(checksums, at): &(Vec<u32>, Millis)| {
            is_fresh(*at).then(|| checksums.binary_search(&keys::checksum(key_hash)).is_ok())
        };
        match CHECKSUMS.with_borrow(|checksums| checksums.as_ref().and_then(listed)) {
            Some(true) => return Ok(()),
            Some(false) => return Err(keys::invalid_key()),
            None if is_fresh(CHECKSUMS_ASKED.get()) => js::pause(CHECKSUMS_WAIT_MS).await,
            None => {
                CHECKSUMS_ASKED.set(now);
                let checksums =
                    pool::call(env, &Command::KeyChecksums).await.inspect_err(|_| CHECKSUMS_ASKED.set(Millis(0)))?;
                CHECKSUMS.set(Some((checksums, js::now())));
            }
        }
    }
    Err(PoolFailure::Unanswered.error())
}

/// After this isolate has added keys.
pub(crate) fn forget_checksums() {
    CHECKSUMS.set(None);
    CHECKSUMS_ASKED.set(Millis(0));
}
