//! The state of one account's probes.

use alloc::collections::VecDeque;

use super::diagnosis::Diagnosis;
use super::queue::{Job, Queue, Suspicion};
use crate::routing::member::Member;

/// One account's probes.
#[derive(Default)]
pub(crate) struct Prober {
    pub(super) queue: Queue,
    pub(super) round: Option<Round>,
    /// Refusals in the words of a content policy, since the account last served anything.
    pub(crate) policy_refusals: u32,
}

pub(super) struct Round {
    /// Of the member, so that an admin change ends the round.
    pub(super) version: u64,
    /// Present until the first diagnosis, which is about it, has ended.
    pub(super) job: Option<Job>,
    pub(super) diagnoses: VecDeque<Diagnosis>,
    pub(super) probes: u64,
    pub(super) asked_for_refresh: bool,
}

impl Prober {
    pub(crate) fn is_running(&self) -> bool {
        self.round.is_some()
    }

    /// A search is still the same one when it has dropped some of its flags.
    pub(super) fn is_running_on(&self, suspicion: &Suspicion, member: &Member) -> bool {
        let job = self.round.as_ref().and_then(|round| round.job.as_ref());
        job.is_some_and(|job| job.suspicion.clone().less_dropped(&member.health.exclusions) == *suspicion)
    }
}
