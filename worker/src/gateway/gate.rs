//! The check of a gateway key that comes before its body is read.

use std::cell::RefCell;
use std::collections::BTreeSet;

use tidegate_core::config::Config;
use tidegate_core::error::ApiError;
use tidegate_core::headers::GATEWAY_KEY;

use super::Exchange;
use crate::pool::{self, Command};

const MOST_KNOWN_KEYS: usize = 10_000;

thread_local! {
    /// Hashes that the Pool has accepted. They spare this check only: every lease checks the key again, so
    /// revocation does not wait for this set.
    static KNOWN_KEYS: RefCell<BTreeSet<String>> = const { RefCell::new(BTreeSet::new()) };
}

impl Exchange {
    /// Gives the settings if the gateway is in passthrough mode.
    pub(super) async fn authorize(&self) -> Result<Option<Config>, ApiError> {
        let mut passthrough = None;
        let may_pass_through = self.request.headers.contains_key(GATEWAY_KEY);
        if may_pass_through || !KNOWN_KEYS.with_borrow(|known| known.contains(&self.key_hash)) {
            let key_id;
            (key_id, passthrough) =
                pool::call(&self.env, &Command::Authorize { key_hash: self.key_hash.clone() }).await?;
            self.line.borrow_mut().key_id = Some(key_id);
            KNOWN_KEYS.with_borrow_mut(|known| {
                if known.len() >= MOST_KNOWN_KEYS {
                    known.clear();
                }
                known.insert(self.key_hash.clone());
            });
        }
        self.authorized.set(true);
        Ok(passthrough)
    }

    /// For a refused key, and for a bad body, which never reaches the lease that would notice a revocation.
    pub(super) fn forget_key(&self) {
        KNOWN_KEYS.with_borrow_mut(|known| known.remove(&self.key_hash));
    }
}
