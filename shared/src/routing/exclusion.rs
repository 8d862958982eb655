//! What probes have taken out of an account's use, why, and when each is tried again.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use serde::{Deserialize, Serialize};

use crate::access::keys::Caller;
use crate::base::eviction::remove_oldest_of_busiest;
use crate::base::time::Millis;
use crate::wire::lane::{Lane, RateClass};

const FIRST_RETRY_SECS: u64 = 15;
const MAX_RETRY_SECS: u64 = 3600;
/// Clients choose beta flags, so those that are dropped are bounded in number, and forgotten after about a day.
const MAX_DROPPED_BETAS: usize = 64;
const MAX_BETA_RETRIES: u32 = 30;

/// When something that is out is next tried. The default is at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Retry {
    pub(crate) at: Millis,
    pub(crate) tries: u32,
}

impl Retry {
    pub(crate) fn first(now: Millis) -> Self {
        Self { at: now.plus_secs(FIRST_RETRY_SECS), tries: 0 }
    }

    /// Called as a try begins, so that one which never ends still backs off.
    pub(crate) fn begin(&mut self, now: Millis) {
        self.tries = self.tries.saturating_add(1);
        self.at = now.plus_secs((FIRST_RETRY_SECS << self.tries.min(10)).min(MAX_RETRY_SECS));
    }
}

/// What an upstream said to a probe, redacted. A probe holds no prompt, so these words cannot repeat one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Evidence {
    pub(crate) status: u16,
    pub(crate) words: String,
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (HTTP {})", self.words, self.status)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Exclusion {
    pub(crate) evidence: Evidence,
    pub(crate) retry: Retry,
}

/// A model, on the route that serves messages or the one that counts tokens. The two take different betas.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) model: String,
    pub(crate) counting: bool,
}

impl Target {
    pub(crate) fn lane(&self) -> Lane {
        Lane::plain(if self.counting { RateClass::CountTokens } else { RateClass::Messages }, &self.model)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DroppedBeta {
    pub(crate) target: Target,
    pub(crate) beta: String,
    /// Whose request led to it.
    caller: Caller,
    pub(crate) exclusion: Exclusion,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Exclusions {
    pub(crate) models: BTreeMap<String, Exclusion>,
    pub(crate) betas: Vec<DroppedBeta>,
}

impl Exclusions {
    pub(crate) fn skip_model(&mut self, model: String, evidence: Evidence, now: Millis) {
        self.models.entry(model).or_insert(Exclusion { evidence, retry: Retry::first(now) });
    }

    pub(crate) fn drops(&self, target: &Target, beta: &str) -> bool {
        self.betas.iter().any(|dropped| dropped.beta == beta && dropped.target == *target)
    }

    /// When there is no room, the key with the most flags loses its oldest, so that no key can push out another's.
    pub(crate) fn drop_beta(&mut self, target: Target, beta: String, caller: Caller, evidence: Evidence, now: Millis) {
        self.keep_beta(&target, &beta);
        self.betas.push(DroppedBeta {
            target,
            beta,
            caller,
            exclusion: Exclusion { evidence, retry: Retry::first(now) },
        });
        if self.betas.len() > MAX_DROPPED_BETAS {
            remove_oldest_of_busiest(&mut self.betas, |dropped| dropped.caller);
        }
    }

    pub(crate) fn keep_beta(&mut self, target: &Target, beta: &str) {
        self.betas.retain(|dropped| dropped.beta != beta || dropped.target != *target);
    }

    pub(crate) fn next_retry(&self) -> Option<Millis> {
        let all = self.models.values().chain(self.betas.iter().map(|dropped| &dropped.exclusion));
        all.map(|exclusion| exclusion.retry.at).min()
    }

    /// Forgets what is due and will get no probe; a request then finds it out again, if need be.
    pub(crate) fn lapse(&mut self, probes: bool, is_known_model: impl Fn(&str) -> bool, now: Millis) {
        self.models.retain(|model, Exclusion { retry, .. }| retry.at > now || (probes && is_known_model(model)));
        self.betas.retain(|DroppedBeta { exclusion: Exclusion { retry, .. }, .. }| {
            retry.at > now || (probes && retry.tries < MAX_BETA_RETRIES)
        });
    }
}
