//! Which requests have been settled, so that a bill that comes again counts once, however late.
//!
//! An isolate numbers its requests in a row, so all that it has ever closed is a few ranges of ids.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::base::time::Millis;
use crate::routing::request::RequestId;

/// How long a range is kept in its table.
pub const RANGE_TTL_SECS: u64 = 35 * 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IdRange {
    pub first: u64,
    pub last: u64,
    /// When the newest of its requests arrived.
    pub newest: Millis,
}

/// By their first ids.
#[derive(Clone, Default)]
pub(crate) struct IdRanges(BTreeMap<u64, IdRange>);

impl IdRanges {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn contains(&self, RequestId(id): RequestId) -> bool {
        self.at_or_before(id).is_some_and(|range| id <= range.last)
    }

    /// For an id that it does not contain.
    pub(crate) fn insert(&mut self, RequestId(id): RequestId, arrived: Millis) {
        let before = self.at_or_before(id).filter(|range| range.last.checked_add(1) == Some(id));
        let after = id.checked_add(1).and_then(|next| self.0.remove(&next));
        let range = IdRange {
            first: before.map_or(id, |range| range.first),
            last: after.map_or(id, |range| range.last),
            newest: before.iter().chain(&after).map(|range| range.newest).fold(arrived, Millis::max),
        };
        self.0.insert(range.first, range);
    }

    pub(crate) fn oldest(&self, count: usize) -> Vec<IdRange> {
        let mut ranges: Vec<IdRange> = self.0.values().copied().collect();
        ranges.sort_by_key(|range| range.newest);
        ranges.truncate(count);
        ranges
    }

    pub(crate) fn remove(&mut self, range: &IdRange) {
        self.0.remove(&range.first);
    }

    fn at_or_before(&self, id: u64) -> Option<IdRange> {
        self.0.range(..=id).next_back().map(|(_, range)| *range)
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

impl Serialize for IdRanges {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer
            .collect_seq(self.0.values().map(|range| Stored::Run(range.first, range.last - range.first, range.newest)))
    }
}

impl<'de> Deserialize<'de> for IdRanges {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut ranges = Self::default();
        for stored in Vec::deserialize(deserializer)? {
            match stored {
                Stored::Run(first, more, newest) => {
                    ranges.0.insert(first, IdRange { first, last: first.saturating_add(more), newest });
                }
                Stored::Id(id) => ranges.insert(RequestId(id), Millis(0)),
            }
        }
        Ok(ranges)
    }
}
