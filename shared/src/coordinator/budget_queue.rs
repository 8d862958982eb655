//! The calls that wait for others' reservations to be freed. Each asks the Pool again and again, and keeps its place
//! meanwhile: or else an agent whose next call follows its last at once would always be first.

use alloc::string::String;
use alloc::vec::Vec;

use crate::access::keys::Caller;
use crate::base::money::NanoUsd;
use crate::base::time::Millis;
use crate::routing::request::RequestId;

pub const MAX_WAIT_SECS: u64 = 30;
/// Of one key or trust rule, with its task keys.
const MAX_WAITERS: usize = 256;
/// The longer the queue ahead, the less often a call asks, so that a long one does not flood the Pool.
const FIRST_PAUSE_MS: u64 = 100;
const PAUSE_PER_PLACE_MS: u64 = 30;
const MAX_PAUSE_MS: u64 = 3000;
/// A call that is so late stands in no other's way until it asks again.
const LATE_SECS: u64 = 1;

#[derive(Clone)]
pub(super) struct Waiter {
    pub(super) id: RequestId,
    pub(super) caller: Caller,
    /// It queues for this budget alone, so a key that waits for its own does not hold up its group.
    pub(super) level_id: String,
    pub(super) wanted: NanoUsd,
}

/// Oldest first, each with when it is to ask again.
#[derive(Clone, Default)]
pub(super) struct BudgetQueue(Vec<(Waiter, Millis)>);

impl BudgetQueue {
    pub(super) fn waiting(&self, now: Millis) -> impl Iterator<Item = &Waiter> {
        self.0.iter().filter(move |(_, due)| now < due.plus_secs(LATE_SECS)).map(|(waiter, _)| waiter)
    }

    fn ahead_of(&self, id: RequestId, level_id: &str, now: Millis) -> impl Iterator<Item = &Waiter> {
        let earlier = self.0.iter().take_while(move |(waiter, _)| waiter.id != id);
        earlier
            .filter(move |(waiter, due)| waiter.level_id == level_id && now < due.plus_secs(LATE_SECS))
            .map(|(waiter, _)| waiter)
    }

    /// What the calls before this one will reserve.
    pub(super) fn wanted_ahead(&self, id: RequestId, level_id: &str, now: Millis) -> NanoUsd {
        self.ahead_of(id, level_id, now).map(|waiter| waiter.wanted).fold(NanoUsd(0), NanoUsd::plus)
    }

    /// Gives the milliseconds until it is to ask again, or `None` if the queue is full.
    pub(super) fn join(&mut self, waiter: Waiter, now: Millis) -> Option<u64> {
        self.0.retain(|(_, due)| now < due.plus_secs(MAX_WAIT_SECS));
        let place = self.ahead_of(waiter.id, &waiter.level_id, now).count() as u64;
        let pause_ms = (FIRST_PAUSE_MS + place * PAUSE_PER_PLACE_MS).min(MAX_PAUSE_MS);
        let due = Millis(now.0 + pause_ms);
        if let Some(entry) = self.0.iter_mut().find(|(known, _)| known.id == waiter.id) {
            *entry = (waiter, due);
        } else if self.waiting(now).filter(|other| other.caller == waiter.caller).count() < MAX_WAITERS {
            self.0.push((waiter, due));
        } else {
            return None;
        }
        Some(pause_ms)
    }

    pub(super) fn leave(&mut self, id: RequestId) {
        self.0.retain(|(waiter, _)| waiter.id != id);
    }
}
