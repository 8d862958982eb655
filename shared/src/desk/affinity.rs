//! Keeps a conversation on the account that has its prompt cache and made its thinking blocks.

use alloc::format;
use alloc::string::String;

use super::{Archive, Ask, Desk, Home};
use crate::error::ApiError;
use crate::pool::Bucket;
use crate::time::Millis;

pub const HOME_KEPT_SECS: u64 = 7 * 86_400;
pub const MOST_HOMES: u64 = 100_000;
/// A home that has not moved is written again this seldom.
const SEEN_EVERY_SECS: u64 = 3600;

impl Desk {
    /// The conversation's name and home. One whose home lacks this call's model or features has a second home
    /// for such calls, so that a side call to a small model does not move the main cache.
    pub(super) fn home(
        &self,
        ask: &Ask,
        archive: &impl Archive,
        now: Millis,
    ) -> Result<(Option<String>, Option<Home>), ApiError> {
        let Some(conversation) = ask.conversation.clone().filter(|_| self.pool.config.affinity) else {
            return Ok((None, None));
        };
        let find = |name: &str| -> Result<Option<Home>, ApiError> {
            let home = self
                .books
                .entries
                .homes
                .get(name)
                .cloned()
                .map_or_else(|| archive.home(name), |home| Ok(Some(home)))?;
            Ok(home.filter(|home| now < home.seen.plus_secs(HOME_KEPT_SECS)))
        };
        let home = find(&conversation)?;
        if !home.as_ref().is_some_and(|home| self.pool.is_unsuited(&home.account_id, &ask.lane, now)) {
            return Ok((Some(conversation), home));
        }
        let model = ask.lane.model.as_deref().unwrap_or_default();
        let second = format!("{conversation}/{:08x}", crc32fast::hash(model.as_bytes()));
        let home = find(&second)?;
        Ok((Some(second), home))
    }

    /// Done at the lease, so that a conversation's parallel first calls agree. Counting leaves no state.
    pub(super) fn move_home(
        &mut self,
        ask: &Ask,
        conversation: Option<String>,
        home: Option<Home>,
        account_id: &str,
        now: Millis,
    ) {
        let settled =
            home.is_some_and(|home| home.account_id == account_id && now < home.seen.plus_secs(SEEN_EVERY_SECS));
        if let Some(conversation) = conversation.filter(|_| !settled && ask.lane.bucket != Bucket::CountTokens) {
            self.books.entries.homes.insert(conversation, Home { account_id: account_id.into(), seen: now });
            self.books.unsaved = true;
        }
    }
}
