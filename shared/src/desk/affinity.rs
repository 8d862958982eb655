//! Keeps a conversation on the account that has its prompt cache and made its thinking blocks.

use alloc::format;
use alloc::string::String;

use super::{Archive, Ask, Desk, Home};
use crate::classify::Verdict;
use crate::error::ApiError;
use crate::pool::{Bucket, Outcome, Ticket};
use crate::time::Millis;

pub const HOME_KEPT_SECS: u64 = 7 * 86_400;
pub const MOST_HOMES: u64 = 100_000;
/// A home that has not moved is written again this seldom.
const SEEN_EVERY_SECS: u64 = 3600;

/// Where a call would like to go, and the name under which another account would be remembered.
pub(super) struct Lodging {
    name: String,
    pub(super) home: Option<Home>,
    /// `home` is the conversation's main one, and `name` has none yet.
    borrowed: bool,
}

impl Desk {
    /// A call for another model than the conversation's first, or with features that its account lacks, can
    /// have a second home. So a side call to a small model never moves the main cache.
    pub(super) fn lodging(&self, ask: &Ask, archive: &impl Archive, now: Millis) -> Result<Option<Lodging>, ApiError> {
        let Some(name) = ask.conversation.clone().filter(|_| self.pool.config.affinity) else { return Ok(None) };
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
        let (main, model) = (find(&name)?, ask.lane.model_checksum());
        let is_side_call = |home: &Home| {
            home.model != model || (!ask.lane.features.is_empty() && self.pool.is_unsuited(&home.account_id, &ask.lane))
        };
        if !main.as_ref().is_some_and(is_side_call) {
            return Ok(Some(Lodging { name, home: main, borrowed: false }));
        }
        let name = format!("{name}/{model:08x}");
        let second = find(&name)?;
        Ok(Some(Lodging { name, borrowed: second.is_none(), home: second.or(main) }))
    }

    /// A first home is set at once, so that a conversation's parallel calls agree. It moves only when another
    /// account has served it. Counting leaves no state.
    pub(super) fn lodge(
        &mut self,
        Lodging { name, home, borrowed }: Lodging,
        ask: &Ask,
        ticket: &mut Ticket,
        now: Millis,
    ) {
        match home {
            _ if ask.lane.bucket == Bucket::CountTokens => {}
            Some(home) if home.account_id != ticket.account_id => ticket.moves = Some(name),
            Some(home) if !borrowed && now < home.seen.plus_secs(SEEN_EVERY_SECS) => {}
            _ => self.set_home(name, ticket, now),
        }
    }

    pub(super) fn settle(&mut self, outcome: &Outcome, now: Millis) {
        self.pool.settle(outcome, now);
        if let (Some(name), Verdict::Served | Verdict::ClientLeft) = (&outcome.ticket.moves, &outcome.verdict) {
            self.set_home(name.clone(), &outcome.ticket, now);
        }
    }

    fn set_home(&mut self, name: String, ticket: &Ticket, now: Millis) {
        let home = Home { account_id: ticket.account_id.clone(), seen: now, model: ticket.lane.model_checksum() };
        self.books.entries.homes.insert(name, home);
        self.books.unsaved = true;
    }
}
