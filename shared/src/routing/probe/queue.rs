//! What clients' refused requests have left to be probed on one account. It is bounded, and shared fairly among keys.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::access::keys::Caller;
use crate::base::eviction::remove_oldest_of_busiest;
use crate::base::time::Millis;
use crate::routing::exclusion::{Exclusions, Target};

const MAX_JOBS: usize = 32;
const MAX_JOBS_OF_A_KEY: usize = 8;
/// A key's requests may wait on this many searches in `RECENT_SECS`. Its further ones run with nobody waiting.
const AWAITED_SEARCHES: usize = 5;
const RECENT_SECS: u64 = 300;
const MAX_CLEARED: usize = 32;
const REST_SECS_FOR_EACH_PROBE: u64 = 1;
const MIN_REST_SECS: u64 = 5;

/// An account's last round of probes. It is stored, so that the Pool's sleep does not cut the rest short.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LastRound {
    pub(crate) at: Millis,
    pub(crate) probes: u64,
}

impl LastRound {
    /// The earliest start of the next round.
    pub(crate) fn rests_until(self, is_awaited: bool) -> Millis {
        let secs = self.probes.max(1) * REST_SECS_FOR_EACH_PROBE;
        self.at.plus_secs(if is_awaited { secs } else { secs.max(MIN_REST_SECS) })
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Suspicion {
    Model(String),
    Betas(Target, Vec<String>),
}

impl Suspicion {
    pub(crate) fn less_dropped(mut self, exclusions: &Exclusions) -> Self {
        if let Self::Betas(target, betas) = &mut self {
            betas.retain(|beta| !exclusions.drops(target, beta));
        }
        self
    }
}

pub(super) struct Job {
    pub(super) suspicion: Suspicion,
    pub(super) caller: Caller,
    /// A request has nowhere else to go until it is done.
    pub(super) is_awaited: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    jobs: Vec<Job>,
    /// The jobs begun lately: whose each was, whether it was awaited, and when.
    begun: Vec<(Caller, bool, Millis)>,
    /// What needs no probe until a time, having just had one.
    cleared: Vec<(Suspicion, Millis)>,
}

impl Queue {
    pub(super) fn has(&self, suspicion: &Suspicion) -> bool {
        self.jobs.iter().any(|job| job.suspicion == *suspicion)
    }

    /// Gives whether a request may wait for the job.
    pub(super) fn add(&mut self, suspicion: Suspicion, caller: Caller, wants_to_wait: bool, now: Millis) -> bool {
        if self.cleared.iter().any(|(cleared, until)| *until > now && *cleared == suspicion) {
            return false;
        }
        let queued = self.jobs.iter().filter(|job| job.caller == caller && job.is_awaited).count();
        let begun = self.recent(caller, now).filter(|was_awaited| *was_awaited).count();
        let job = Job { suspicion, caller, is_awaited: wants_to_wait && queued + begun < AWAITED_SEARCHES };
        if let Some(known) = self.jobs.iter_mut().find(|known| known.suspicion == job.suspicion) {
            if job.is_awaited && !known.is_awaited {
                *known = job;
            }
            return known.is_awaited;
        }
        let is_awaited = job.is_awaited;
        if is_awaited || self.jobs.iter().filter(|job| job.caller == caller).count() < MAX_JOBS_OF_A_KEY {
            self.jobs.push(job);
        }
        if self.jobs.len() > MAX_JOBS {
            remove_oldest_of_busiest(&mut self.jobs, |job| job.caller);
        }
        is_awaited
    }

    pub(super) fn due_at(&self, last: LastRound) -> Option<Millis> {
        self.jobs.iter().map(|job| last.rests_until(job.is_awaited)).min()
    }

    /// What a request waits for goes first, and then the job of the key that has had fewest.
    pub(super) fn take_due(&mut self, last: LastRound, now: Millis) -> Option<Job> {
        let due = self.jobs.iter().enumerate().filter(|(_, job)| last.rests_until(job.is_awaited) <= now);
        let (position, _) = due.min_by_key(|(_, job)| (!job.is_awaited, self.recent(job.caller, now).count()))?;
        let job = self.jobs.remove(position);
        self.begun.retain(|(.., at)| at.plus_secs(RECENT_SECS) > now);
        self.begun.push((job.caller, job.is_awaited, now));
        Some(job)
    }

    pub(super) fn retain(&mut self, keeps: impl Fn(&Suspicion) -> bool) {
        self.jobs.retain(|job| keeps(&job.suspicion));
    }

    pub(super) fn clear_until(&mut self, suspicion: Suspicion, until: Millis) {
        self.retain(|queued| *queued != suspicion);
        self.cleared.insert(0, (suspicion, until));
        self.cleared.truncate(MAX_CLEARED);
    }

    fn recent(&self, caller: Caller, now: Millis) -> impl Iterator<Item = bool> {
        let recent =
            self.begun.iter().filter(move |(whose, _, at)| *whose == caller && at.plus_secs(RECENT_SECS) > now);
        recent.map(|(_, was_awaited, _)| *was_awaited)
    }
}
