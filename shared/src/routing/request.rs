//! What a request asks of the Pool.

use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::lease::AttemptHistory;
use crate::wire::lane::Lane;
use crate::wire::shape::Shape;
use crate::wire::usage::Charge;

/// An isolate counts them up from a random start. It is the same in all of one request's messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId(pub u64);

/// A request for a lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaseRequest {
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
    pub tried: AttemptHistory,
    /// It would rather wait than be refused, if only other calls' reservations stand in its way.
    #[serde(default)]
    pub may_wait_for_budget: bool,
}
