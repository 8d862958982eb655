//! What requests change. It is stored as one row, a few times a second at most, and now and then its
//! entries move to tables: a row for each of them on every request would be most of the gateway's cost.

use alloc::collections::BTreeMap;
use alloc::string::String;
use serde::{Deserialize, Serialize};

use super::RequestId;
use crate::coordinator::closed::{Run, Runs};
use crate::error::ApiError;
use crate::limits::{InFlight, Standing};
use crate::money::NanoUsd;
use crate::spending::{Heading, Tally};
use crate::stats::Stats;
use crate::time::Millis;

/// Beside one for each request in flight, which is a gap between two.
const RUNS_IN_BOOKS: usize = 64;
const LAPSED_KEPT_SECS: u64 = 3600;

/// The tables behind the books. Its calls are synchronous, so each step of the desk is atomic.
pub trait Archive {
    fn standing(&self, key_id: &str) -> Result<Standing, ApiError>;
    fn home(&self, conversation: &str) -> Result<Option<Home>, ApiError>;
    /// The account that holds one of a key's files, batches or containers.
    fn holder(&self, key_id: &str, id: &str) -> Result<Option<String>, ApiError>;
    fn holder_of_newest_upload(&self, key_id: &str) -> Result<Option<String>, ApiError>;
    /// Sets a batch's advance and gives the one before. A batch has one until its usage is recorded.
    fn swap_advance(&self, key_id: &str, id: &str, advance: Option<Advance>) -> Result<Option<Advance>, ApiError>;

    /// Whether a batch is known, and its usage recorded.
    fn is_booked(&self, _key_id: &str, _id: &str) -> Result<bool, ApiError> {
        Ok(false)
    }

    /// Whether the request is in a run that [`Books::archive_runs`] gave up.
    fn was_closed(&self, _id: RequestId) -> Result<bool, ApiError> {
        Ok(false)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Home {
    pub account_id: String,
    pub seen: Millis,
    /// A checksum of the model that the conversation began with.
    pub model: u32,
}

/// What a batch's key was charged before its cost was known.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Advance {
    pub(super) amount: NanoUsd,
    pub(super) at: Millis,
}

impl Advance {
    pub fn nothing(at: Millis) -> Self {
        Self { amount: NanoUsd(0), at }
    }

    /// When to look again at whether its batch has ended. A batch takes seconds or a day, so the pauses grow with it.
    pub fn next_audit(&self, now: Millis) -> Millis {
        now.plus_secs((self.at.secs_until(now) / 4).clamp(10, 900))
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Reservation {
    pub(super) total: NanoUsd,
    pub(super) for_input: NanoUsd,
}

/// A request in flight.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Hold {
    pub(super) key_id: String,
    pub(super) account_id: Option<String>,
    /// Present if the key has a budget.
    pub(super) reserved: Option<Reservation>,
    pub(super) expires: Millis,
}

impl Hold {
    /// A lapsed reservation stands in no request's way, but a bill that comes late may be reckoned from it.
    pub(super) fn is_needed(&self, now: Millis) -> bool {
        now < self.expires.plus_secs(self.reserved.map_or(0, |_| LAPSED_KEPT_SECS))
    }
}

/// What is newer than the tables, or has yet to be added to them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Entries {
    pub usage: BTreeMap<String, (Heading, Tally)>,
    pub standings: BTreeMap<String, Standing>,
    pub homes: BTreeMap<String, Home>,
}

impl Entries {
    pub fn count(&self) -> usize {
        self.usage.len() + self.standings.len() + self.homes.len()
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Books {
    pub entries: Entries,
    pub stats: Stats,
    pub(super) holds: BTreeMap<u64, Hold>,
    pub(super) closed: Runs,
    /// No request in an archived run arrived after this.
    archived_until: Millis,
    /// Something has happened that must outlive the Pool's sleep.
    #[serde(skip)]
    pub unsaved: bool,
}

impl Books {
    pub fn requests_in_flight(&self, now: Millis) -> usize {
        self.live_holds(now).count()
    }

    pub(super) fn is_held(&self, id: RequestId, now: Millis) -> bool {
        self.holds.get(&id.0).is_some_and(|hold| hold.expires > now)
    }

    pub(super) fn live_holds(&self, now: Millis) -> impl Iterator<Item = &Hold> {
        self.holds.values().filter(move |hold| hold.expires > now)
    }

    pub(super) fn in_flight(&self, key_id: &str, now: Millis) -> InFlight {
        self.live_holds(now).filter(|hold| hold.key_id == key_id).fold(InFlight::default(), |sum, hold| InFlight {
            requests: sum.requests + 1,
            reserved: sum.reserved.plus(hold.reserved.unwrap_or_default().total),
        })
    }

    pub(super) fn standing(&self, key_id: &str, archive: &impl Archive) -> Result<Standing, ApiError> {
        self.entries.standings.get(key_id).map_or_else(|| archive.standing(key_id), |standing| Ok(*standing))
    }

    pub(super) fn change_standing(
        &mut self,
        key_id: &str,
        archive: &impl Archive,
        change: impl FnOnce(&mut Standing),
    ) -> Result<(), ApiError> {
        let mut standing = self.standing(key_id, archive)?;
        change(&mut standing);
        self.entries.standings.insert(key_id.into(), standing);
        Ok(())
    }

    pub(super) fn was_closed(&self, id: RequestId, arrived: Millis, archive: &impl Archive) -> Result<bool, ApiError> {
        Ok(self.closed.contains(id) || (arrived <= self.archived_until && archive.was_closed(id)?))
    }

    pub fn has_many_runs(&self) -> bool {
        self.closed.len() > 2 * (RUNS_IN_BOOKS + self.holds.len())
    }

    /// Moves the oldest runs of closed requests out of the books, each once `store` has it.
    pub fn archive_runs(&mut self, store: impl Fn(&Run) -> Result<(), ApiError>) -> Result<(), ApiError> {
        for run in self.closed.oldest(self.closed.len().saturating_sub(RUNS_IN_BOOKS + self.holds.len())) {
            store(&run)?;
            self.closed.remove(&run);
            self.archived_until = self.archived_until.max(run.newest);
        }
        Ok(())
    }
}
