//! Which requests have been booked, so that a bill that comes again counts once, however late.
//!
//! An isolate numbers its requests in a row, so all that it has ever closed is a few runs of ids.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::desk::RequestId;
use crate::time::Millis;

/// How long a run is kept in its table.
pub const RUN_KEPT_SECS: u64 = 35 * 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Run {
    pub first: u64,
    pub last: u64,
    /// When the newest of its requests arrived.
    pub newest: Millis,
}

/// By their first ids.
#[derive(Clone, Default)]
pub(crate) struct Runs(BTreeMap<u64, Run>);

impl Runs {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn contains(&self, RequestId(id): RequestId) -> bool {
        self.at_or_before(id).is_some_and(|run| id <= run.last)
    }

    /// For an id that it does not contain.
    pub(crate) fn insert(&mut self, RequestId(id): RequestId, arrived: Millis) {
        let before = self.at_or_before(id).filter(|run| run.last.checked_add(1) == Some(id));
        let after = id.checked_add(1).and_then(|next| self.0.remove(&next));
        let run = Run {
            first: before.map_or(id, |run| run.first),
            last: after.map_or(id, |run| run.last),
            newest: before.iter().chain(&after).map(|run| run.newest).fold(arrived, Millis::max),
        };
        self.0.insert(run.first, run);
    }

    pub(crate) fn oldest(&self, count: usize) -> Vec<Run> {
        let mut runs: Vec<Run> = self.0.values().copied().collect();
        runs.sort_by_key(|run| run.newest);
        runs.truncate(count);
        runs
    }

    pub(crate) fn remove(&mut self, run: &Run) {
        self.0.remove(&run.first);
    }

    fn at_or_before(&self, id: u64) -> Option<Run> {
        self.0.range(..=id).next_back().map(|(_, run)| *run)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Stored {
    /// The first id, how many follow it, and the newest arrival.
    Run(u64, u64, Millis),
    /// Before format 4.
    Id(u64),
}

impl Serialize for Runs {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.values().map(|run| Stored::Run(run.first, run.last - run.first, run.newest)))
    }
}

impl<'de> Deserialize<'de> for Runs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut runs = Self::default();
        for stored in Vec::deserialize(deserializer)? {
            match stored {
                Stored::Run(first, more, newest) => {
                    runs.0.insert(first, Run { first, last: first.saturating_add(more), newest });
                }
                Stored::Id(id) => runs.insert(RequestId(id), Millis(0)),
            }
        }
        Ok(runs)
    }
}
