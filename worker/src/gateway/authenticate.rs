//! The check of a gateway key that comes before its body is read.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use tidegate_core::base::error::ApiError;
use tidegate_core::routing::request::RequestId;
use tidegate_core::settings::config::Mode;
use tidegate_core::wire::headers::GATEWAY_KEY;

use super::context::RequestContext;
use crate::pool::protocol::Command;
use crate::{js, throttle};

const MAX_KNOWN_KEYS: usize = 20_000;

thread_local! {
    /// The ids of the hashes that the Pool has accepted. They spare this check only: every lease checks the key
    /// again, so revocation does not wait for this map.
    static KNOWN_KEYS: RefCell<BTreeMap<String, String>> = const { RefCell::new(BTreeMap::new()) };
}

impl RequestContext {
    /// Gives the mode in which to go on. Without `x-tidegate-key` that can only be the pool.
    pub(super) async fn authenticate(&self) -> Result<Mode, ApiError> {
        let known = KNOWN_KEYS.with_borrow(|known| known.get(&self.key_hash).cloned());
        let (key_id, mode) = match known.clone().filter(|_| !self.request.headers.contains_key(GATEWAY_KEY)) {
            Some(key_id) => (key_id, Mode::Pool),
            None => {
                if known.is_none() {
                    throttle::check_unknown_key(&self.env, &self.key_hash).await?;
                }
                let command = Command::Authorize { key_hash: self.key_hash.clone() };
                let (key_id, mode): (String, Mode) = self.call_pool(&command).await?;
                KNOWN_KEYS.with_borrow_mut(|known| {
                    if known.len() >= MAX_KNOWN_KEYS {
                        known.clear();
                    }
                    known.insert(self.key_hash.clone(), key_id.clone());
                });
                (key_id, mode)
            }
        };
        self.id.set(next_id()?);
        self.summary.borrow_mut().key_id = Some(key_id);
        Ok(mode)
    }

    /// For a refused key, and for a bad body, which never reaches the lease that would notice a revocation.
    pub(super) fn forget_key(&self) {
        KNOWN_KEYS.with_borrow_mut(|known| known.remove(&self.key_hash));
    }
}

/// Counts up from a random start, and only for requests that will be closed, so the Pool can remember them as a range.
pub(super) fn next_id() -> Result<RequestId, ApiError> {
    thread_local! {
        static LAST: Cell<Option<u64>> = const { Cell::new(None) };
    }
    let id = LAST.get().map_or_else(|| js::random().map(u64::from_be_bytes), |last| Ok(last.wrapping_add(1)))?;
    LAST.set(Some(id));
    Ok(RequestId(id))
}
