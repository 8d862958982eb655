//! The record of one request, for the log and the counters.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::base::time::Millis;
use crate::wire::verdict::Verdict;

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

impl Summary {
    /// A stream that broke has status 200, so the last verdict counts too.
    pub(crate) fn failed(&self) -> bool {
        (self.status >= 400 && self.status != 499) || self.attempts.last().is_some_and(|last| last.verdict.fails_over())
    }
}
