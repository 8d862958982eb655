//! What the pool has learnt about one account.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::breaker::Breakers;
use super::exclusion::{Evidence, Exclusions, Retry};
use super::preference::Preferences;
use super::probe::queue::LastRound;
use crate::access::keys::Caller;
use crate::base::time::Millis;
use crate::wire::verdict::Verdict;

/// Clients choose model names, so what is remembered by name is bounded.
const MAX_DEADLINES: usize = 64;
const MAX_SERVED_MODELS: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub(crate) enum State {
    /// Format 2 kept the account's breaker here.
    #[default]
    #[serde(alias = "broken")]
    Active,
    /// Out of credit. It is back at `until`, or when a try before then is served.
    Cooling {
        until: Millis,
        reason: String,
        #[serde(default)]
        retry: Retry,
    },
    /// Out until a try is served.
    Disabled {
        reason: String,
        #[serde(default)]
        retry: Retry,
        #[serde(default, rename = "reach")]
        scope: FailureScope,
    },
    /// The token server has ended the grant, which only the operator can renew.
    Revoked { reason: String },
}

/// How far the evidence against a disabled account reaches. Beyond that, it is still a last resort.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FailureScope {
    #[default]
    Everything,
    /// Only this key's requests have met the 401.
    Caller(Caller),
    /// Only these were probed.
    Models(Vec<String>),
}

/// Names that are out of use until a time.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Deadlines(BTreeMap<String, Millis>);

impl Deadlines {
    pub(crate) fn extend(&mut self, name: &str, until: Millis, now: Millis) {
        self.0.retain(|_, until| *until > now);
        // When full, the new name is the one forgotten, so that no rest gets shorter.
        if self.0.len() < MAX_DEADLINES || self.0.contains_key(name) {
            let deadline = self.0.entry(name.into()).or_default();
            *deadline = until.max(*deadline);
        }
    }

    pub(crate) fn get(&self, name: &str, now: Millis) -> Option<Millis> {
        self.0.get(name).copied().filter(|until| *until > now)
    }

    pub(crate) fn live(&self, now: Millis) -> impl Iterator<Item = (&String, Millis)> {
        self.0.iter().map(|(name, until)| (name, *until)).filter(move |(_, until)| *until > now)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Health {
    pub(crate) state: State,
    /// By lane.
    pub(crate) throttled: Deadlines,
    /// By lane, after a 429 that named no wait. The account is a last resort meanwhile.
    pub(crate) maybe_throttled: Deadlines,
    /// By the shape of a request, or by that and its key.
    pub(crate) throttled_shapes: Deadlines,
    pub(crate) breakers: Breakers,
    pub(crate) exclusions: Exclusions,
    pub(crate) preferences: Preferences,
    /// A few that it has served, for probes to compare a refused one with.
    pub(crate) served_models: Vec<String>,
    pub(crate) last_round: LastRound,
    pub(crate) refresh: Option<Backoff>,
    /// The member's version, once token refreshes have taken its stored record past that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) leased_as: Option<u64>,
}

/// The pause after a token refresh that failed for no definite reason.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Backoff {
    pub(crate) until: Millis,
    pub(crate) secs: u64,
    pub(crate) reason: String,
}

impl Health {
    pub(crate) fn is_revoked(&self) -> bool {
        matches!(self.state, State::Revoked { .. })
    }

    pub(crate) fn cooling_until(&self, now: Millis) -> Option<Millis> {
        match self.state {
            State::Cooling { until, .. } if until > now => Some(until),
            _ => None,
        }
    }

    /// When an account that is out is next tried, or is back untried.
    pub(crate) fn next_try(&self) -> Option<Millis> {
        match self.state {
            State::Cooling { until, retry, .. } => Some(retry.at.min(until)),
            State::Disabled { retry, .. } => Some(retry.at),
            State::Active | State::Revoked { .. } => None,
        }
    }

    pub(crate) fn retry_mut(&mut self) -> Option<&mut Retry> {
        match &mut self.state {
            State::Cooling { retry, .. } | State::Disabled { retry, .. } => Some(retry),
            State::Active | State::Revoked { .. } => None,
        }
    }

    pub(crate) fn refused_models(&self) -> &[String] {
        match &self.state {
            State::Disabled { scope: FailureScope::Models(models), .. } => models,
            _ => &[],
        }
    }

    pub(crate) fn is_last_resort(&self) -> bool {
        matches!(&self.state, State::Disabled { scope, .. } if *scope != FailureScope::Everything)
    }

    pub(crate) fn end_cooldown(&mut self, now: Millis) {
        if matches!(self.state, State::Cooling { until, .. } if until <= now) {
            self.restore();
        }
    }

    /// The refusals that the preferences stand on were part of what is now over.
    pub(crate) fn restore(&mut self) {
        if self.next_try().is_some() {
            (self.state, self.preferences) = (State::Active, Preferences::default());
        }
    }

    /// True if it is news.
    pub(crate) fn record_served(&mut self, model: &str) -> bool {
        let is_news =
            self.served_models.len() < MAX_SERVED_MODELS && self.served_models.iter().all(|served| served != model);
        self.served_models.extend(is_news.then(|| model.into()));
        is_news
    }

    /// On a verdict about the credential or its billing. `caller` is the key whose request met it, if any.
    pub(crate) fn take_out(&mut self, verdict: &Verdict, caller: Option<Caller>, cooldown_secs: u64, now: Millis) {
        let mut retry = self.retry_or_first(now);
        self.state = match (&self.state, verdict) {
            (State::Revoked { .. }, _) => return,
            // A call that was in flight says nothing new.
            (State::Disabled { scope: FailureScope::Everything, .. }, _) if caller.is_some() => return,
            (_, Verdict::OutOfCredit { until: stated, reason }) => {
                let until = stated.unwrap_or(now.plus_secs(cooldown_secs));
                if self.cooling_until(now) >= Some(until) {
                    return;
                }
                retry.at = stated.unwrap_or(retry.at);
                State::Cooling { until, reason: reason.clone(), retry }
            }
            (_, Verdict::CredentialRefused { reason }) => {
                State::Disabled { reason: reason.clone(), retry, scope: FailureScope::Everything }
            }
            (state, _) => {
                let own = caller.map(FailureScope::Caller).unwrap_or_default();
                let is_confirmed = match state {
                    State::Disabled { scope, .. } => *scope != own,
                    state => *state != State::Active,
                };
                State::Disabled {
                    reason: "authentication failed: the credential is revoked, expired or wrong (HTTP 401)".into(),
                    retry,
                    scope: if is_confirmed { FailureScope::Everything } else { own },
                }
            }
        };
    }

    pub(crate) fn take_out_for_refusing(&mut self, models: Vec<String>, evidence: &Evidence, now: Millis) {
        let (reason, retry) = (format!("every model probed was refused: {evidence}"), self.retry_or_first(now));
        if !self.is_revoked() {
            self.state = State::Disabled { reason, retry, scope: FailureScope::Models(models) };
        }
    }

    /// For an account whose models or route the operator has changed.
    pub(crate) fn forget_refusals(&mut self) {
        if !self.refused_models().is_empty() {
            self.state = State::Active;
        }
        (self.exclusions, self.preferences, self.served_models) = Default::default();
    }

    /// An account that is out already keeps its place in the doubling.
    fn retry_or_first(&mut self, now: Millis) -> Retry {
        self.end_cooldown(now);
        self.retry_mut().map_or(Retry::first(now), |retry| *retry)
    }
}

/// The name under which requests of one shape rest: every key's, or one key's.
pub(super) fn shape_name(shape: u32, caller: Option<Caller>) -> String {
    caller.map_or_else(|| format!("{shape:08x}"), |caller| format!("{shape:08x} {:08x}", caller.0))
}
