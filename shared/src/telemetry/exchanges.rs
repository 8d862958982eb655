//! How token exchanges have gone. Strangers cause most failures, so all of this is bounded.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::access::trust::check::{Check, Failure};
use crate::base::eviction::remove_oldest_of_busiest;
use crate::base::time::Millis;

const MAX_REFUSALS: usize = 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Refusal {
    pub time: Millis,
    /// As the request named it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule_id: Option<String>,
    #[serde(flatten)]
    pub failure: Failure,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Exchanges {
    pub(super) issued: u64,
    pub(super) refused: BTreeMap<Check, u64>,
    /// The latest for each rule and check, newest first.
    pub refusals: Vec<Refusal>,
}

impl Exchanges {
    pub fn is_empty(&self) -> bool {
        self.issued == 0 && self.refused.is_empty()
    }

    pub fn count_issued(&mut self) {
        self.issued += 1;
    }

    pub fn count_refused(&mut self, rule_id: Option<String>, failure: Failure, time: Millis) {
        *self.refused.entry(failure.check).or_default() += 1;
        self.remember(Refusal { time, rule_id, failure });
    }

    /// Takes in what an isolate has counted.
    pub fn add(&mut self, other: Self) {
        self.issued += other.issued;
        for (check, count) in other.refused {
            *self.refused.entry(check).or_default() += count;
        }
        other.refusals.into_iter().rev().for_each(|refusal| self.remember(refusal));
    }

    /// A flood of one kind of failure pushes out only its own kind.
    fn remember(&mut self, refusal: Refusal) {
        self.refusals
            .retain(|known| (&known.rule_id, known.failure.check) != (&refusal.rule_id, refusal.failure.check));
        self.refusals.insert(0, refusal);
        if self.refusals.len() > MAX_REFUSALS {
            self.refusals.reverse();
            remove_oldest_of_busiest(&mut self.refusals, |known| known.failure.check);
            self.refusals.reverse();
        }
    }
}
