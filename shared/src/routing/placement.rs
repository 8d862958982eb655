//! What a request brings to the choice of an account, beside its lane.

use alloc::collections::BTreeMap;
use alloc::string::String;

use super::breaker::Agent;
use super::member::Member;
use crate::access::keys::Caller;
use crate::wire::shape::Shape;

/// Cache reads are not metered, and most of a later turn is one.
const CACHED_SHARE: u64 = 10;

/// Where a request should go, apart from the strategy.
#[derive(Default)]
pub struct Placement {
    pub caller: Option<Caller>,
    /// Which of the caller's task keys or subjects it is, if any.
    pub dependent: Option<Caller>,
    pub shape: Shape,
    /// The account that holds what the request names. No other will do.
    pub pin: Option<String>,
    /// The pin is the key's `account` instead.
    pub is_pinned_by_key: bool,
    /// The account to stay on while it can serve.
    pub home: Option<String>,
    /// Stands in for the round-robin position, so that calls with one seed agree.
    pub seed: Option<u64>,
    /// For `headroom`: a guess at the request's input, and each account's calls in flight.
    pub input_tokens: u64,
    pub in_flight: BTreeMap<String, u64>,
}

impl Placement {
    pub(super) fn agent(&self) -> Agent {
        Agent { caller: self.caller, dependent: self.dependent }
    }

    pub(super) fn admits(&self, member: &Member) -> bool {
        self.pin.as_ref().is_none_or(|pin| pin == member.id())
    }

    pub(super) fn has_affinity(&self, member: &Member) -> bool {
        self.home.as_ref() == Some(member.id())
    }

    pub(super) fn tokens_on(&self, member: &Member) -> u64 {
        if self.has_affinity(member) { self.input_tokens / CACHED_SHARE } else { self.input_tokens }
    }
}
