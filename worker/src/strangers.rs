//! Keeps requests that have shown no valid key from starving the Pool. So many a second may ask it; the rest are
//! answered from what it said last.

use std::cell::{Cell, RefCell};

use tidegate_core::coordinator::link::Trouble;
use tidegate_core::error::ApiError;
use tidegate_core::keys;
use tidegate_core::pace::Pace;
use tidegate_core::time::Millis;
use worker::Env;

use crate::js;
use crate::pool::{self, Command};

const ASKS_A_MINUTE: u64 = 120;
const ROSTER_FRESH_MS: u64 = 1000;
const ROSTER_WAIT_MS: u64 = 20;
/// Enough to wait out a short outage of the Pool.
const ROSTER_WAITS: u32 = 1000;

thread_local! {
    static PACE: Cell<Pace> = Cell::default();
    /// A short mark of every key's hash, sorted, and when it was read.
    static ROSTER: RefCell<Option<(Vec<u32>, Millis)>> = const { RefCell::new(None) };
    static ROSTER_ASKED: Cell<Millis> = const { Cell::new(Millis(0)) };
}

pub(crate) fn may_ask_pool() -> bool {
    let (mut pace, now) = (PACE.get(), js::now());
    let allowed = pace.back_at(ASKS_A_MINUTE, now).is_none();
    if allowed {
        pace.take(ASKS_A_MINUTE, now);
        PACE.set(pace);
    }
    allowed
}

/// Under a flood, refuses a key that is not on the roster. One made in another isolate in the last second
/// may be missing from it.
pub(crate) async fn screen(env: &Env, key_hash: &str) -> Result<(), ApiError> {
    if may_ask_pool() {
        return Ok(());
    }
    for _ in 0..ROSTER_WAITS {
        let now = js::now();
        let is_fresh = |at: Millis| now.0 < at.0 + ROSTER_FRESH_MS;
        let listed = |(marks, at): &(Vec<u32>, Millis)| {
            is_fresh(*at).then(|| marks.binary_search(&keys::mark(key_hash)).is_ok())
        };
        match ROSTER.with_borrow(|roster| roster.as_ref().and_then(listed)) {
            Some(true) => return Ok(()),
            Some(false) => return Err(keys::refused()),
            None if is_fresh(ROSTER_ASKED.get()) => js::pause(ROSTER_WAIT_MS).await,
            None => {
                ROSTER_ASKED.set(now);
                let marks = pool::call(env, &Command::Roster).await.inspect_err(|_| ROSTER_ASKED.set(Millis(0)))?;
                ROSTER.set(Some((marks, js::now())));
            }
        }
    }
    Err(Trouble::Unanswered.error())
}

/// After this isolate has added keys.
pub(crate) fn forget_roster() {
    ROSTER.set(None);
    ROSTER_ASKED.set(Millis(0));
}
