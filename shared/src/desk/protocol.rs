//! What a request tells the Pool.

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

use crate::classify::Verdict;
use crate::pool::{Lane, Outcome, Tried};
use crate::time::Millis;
use crate::usage::{Charge, Usage};
use crate::wire::shape::Shape;

/// An isolate counts them up from a random start. It is the same in all of one request's messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId(pub u64);

/// A request for a lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ask {
    pub id: RequestId,
    pub lane: Lane,
    #[serde(default, skip_serializing_if = "Shape::is_plain")]
    pub shape: Shape,
    /// The files, batches and containers that it names.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub names: BTreeSet<String>,
    pub conversation: Option<String>,
    /// The most that it is likely to be charged.
    pub estimate: Vec<Charge>,
    /// It brings its own credential, for passthrough mode.
    pub passes_through: bool,
    pub tried: Tried,
}

/// News that needs no answer. It rides along with the next call to the Pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Note {
    /// An attempt failed, or its stream has begun.
    Attempted(Box<Outcome>),
    /// The request is still running, and keeps its slot.
    Alive(RequestId),
    /// It may arrive twice, and counts once.
    Closed(Box<Closing>),
    /// So many requests with this method had no valid key.
    Refused { method: String, count: u64 },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Closing {
    pub id: RequestId,
    pub summary: Summary,
    pub outcomes: Vec<Outcome>,
    pub bill: Option<Bill>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub time: Millis,
    pub method: String,
    pub route: String,
    pub status: u16,
    pub duration_ms: u64,
    /// Until a stream's first bytes were on their way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_byte_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attempts: Vec<Attempt>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    pub account: String,
    pub request_id: Option<String>,
    #[serde(flatten)]
    pub verdict: Verdict,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Bill {
    Call {
        charges: Vec<Charge>,
        /// For a call that ended before the upstream's last count: the output that it had sent, at the least.
        cut_after_tokens: Option<u64>,
    },
    BatchMade {
        id: String,
    },
    BatchRead {
        id: String,
        charges: Vec<Charge>,
        to_the_end: bool,
    },
}

impl Bill {
    /// For a Messages call that an upstream took up. `deltas` counts the pieces of content that it had sent.
    /// An upstream that failed before it had counted or sent anything has nothing to charge for.
    pub fn for_call(usage: &Usage, asked: Option<&str>, verdict: &Verdict, deltas: u64) -> Option<Self> {
        let is_billed = matches!(verdict, Verdict::Served | Verdict::ClientLeft) || !usage.is_empty() || deltas > 0;
        let cut_after_tokens = (*verdict != Verdict::Served).then_some(deltas);
        is_billed.then(|| Self::Call { charges: usage.charges(asked), cut_after_tokens })
    }
}

impl Summary {
    /// A stream that broke has status 200, so the last verdict counts too.
    pub(crate) fn failed(&self) -> bool {
        (self.status >= 400 && self.status != 499) || self.attempts.last().is_some_and(|last| last.verdict.fails_over())
    }
}
