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
/// The more calls wait before it, and the longer the queue has stood still, the less often a call asks. So no caller's
/// queue floods the Pool.
const FIRST_PAUSE_MS: u64 = 100;
const PAUSE_PER_WAITER_MS: u64 = 50;
const STANDSTILL_PER_PAUSE: u64 = 8;
const MAX_PAUSE_MS: u64 = 4000;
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

#[derive(Clone)]
struct Entry {
    waiter: Waiter,
    /// How many were before it for the same budget, and since when.
    place: (usize, Millis),
    /// When it is to ask again.
    due: Millis,
}

/// Oldest first.
#[derive(Clone, Default)]
pub(super) struct BudgetQueue(Vec<Entry>);

fn punctual<'a>(entries: impl Iterator<Item = &'a Entry>, now: Millis) -> impl Iterator<Item = &'a Waiter> {
    entries.filter(move |entry| now < entry.due.plus_secs(LATE_SECS)).map(|entry| &entry.waiter)
}

impl BudgetQueue {
    pub(super) fn waiting(&self, now: Millis) -> impl Iterator<Item = &Waiter> {
        punctual(self.0.iter(), now)
    }

    fn before(&self, id: RequestId, now: Millis) -> impl Iterator<Item = &Waiter> {
        punctual(self.0.iter().take_while(move |entry| entry.waiter.id != id), now)
    }

    /// What the calls before this one will reserve.
    pub(super) fn wanted_ahead(&self, id: RequestId, level_id: &str, now: Millis) -> NanoUsd {
        let ahead = self.before(id, now).filter(|waiter| waiter.level_id == level_id);
        ahead.map(|waiter| waiter.wanted).fold(NanoUsd(0), NanoUsd::plus)
    }

    /// Gives the milliseconds until it is to ask again, or `None` if the queue is full.
    pub(super) fn join(&mut self, waiter: Waiter, now: Millis) -> Option<u64> {
        self.0.retain(|entry| now < entry.due.plus_secs(MAX_WAIT_SECS));
        let earlier = || self.before(waiter.id, now);
        let ahead = earlier().filter(|other| other.level_id == waiter.level_id).count();
        let of_caller = earlier().filter(|other| other.caller == waiter.caller).count();
        if of_caller >= MAX_WAITERS {
            return None;
        }
        let known = self.0.iter_mut().find(|entry| entry.waiter.id == waiter.id);
        let place @ (_, since) =
            known.as_ref().map(|entry| entry.place).filter(|(before, _)| *before == ahead).unwrap_or((ahead, now));
        let for_others = ahead.max(of_caller) as u64 * PAUSE_PER_WAITER_MS;
        let pause_ms =
            (FIRST_PAUSE_MS + for_others + now.0.saturating_sub(since.0) / STANDSTILL_PER_PAUSE).min(MAX_PAUSE_MS);
        let entry = Entry { waiter, place, due: Millis(now.0 + pause_ms) };
        match known {
            Some(known) => *known = entry,
            None => self.0.push(entry),
        }
        Some(pause_ms)
    }

    pub(super) fn leave(&mut self, id: RequestId) {
        self.0.retain(|entry| entry.waiter.id != id);
    }
}
