//! What the pool has learnt about one account.

use alloc::collections::BTreeMap;
use alloc::string::String;
use serde::{Deserialize, Serialize};

use crate::classify::Verdict;
use crate::keys::Caller;
use crate::time::Millis;

const FAULTS_TO_OPEN: u32 = 5;
const FIRST_OPEN_SECS: u64 = 15;
const LONGEST_OPEN_SECS: u64 = 300;
/// A probe whose outcome is never reported stops blocking the next one after this long.
const PROBE_SECS: u64 = 60;
const MODEL_SKIP_SECS: u64 = 300;
/// Clients choose model names, so what is remembered by name is bounded.
const MOST_DEADLINES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub(crate) enum State {
    Active {
        faults: u32,
        /// Present while every fault of the run is this key's.
        #[serde(skip_serializing_if = "Option::is_none")]
        sole_caller: Option<Caller>,
    },
    Cooling {
        until: Millis,
        reason: String,
    },
    /// The breaker is open. After `until`, one call at a time probes the account.
    Broken {
        until: Millis,
        open_secs: u64,
        reason: String,
        /// Its own requests may be the cause, so the breaker holds for this key alone until another fails too.
        #[serde(skip_serializing_if = "Option::is_none")]
        sole_caller: Option<Caller>,
    },
    Disabled {
        reason: String,
    },
}

impl Default for State {
    fn default() -> Self {
        Self::Active { faults: 0, sole_caller: None }
    }
}

/// Names that are out of use until a time.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Deadlines(BTreeMap<String, Millis>);

impl Deadlines {
    pub(crate) fn extend(&mut self, name: &str, until: Millis, now: Millis) {
        self.0.retain(|_, until| *until > now);
        // When full, the new name is the one forgotten, so that no rest gets shorter.
        if self.0.len() < MOST_DEADLINES || self.0.contains_key(name) {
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
pub struct Health {
    pub(crate) state: State,
    /// By lane.
    pub(crate) throttled: Deadlines,
    /// By lane.
    pub(crate) not_offered: Deadlines,
    #[serde(default)]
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

/// What an attempt's outcome may do to the breaker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Ordinary,
    /// A repeat on the same account, whose fault was counted already; or a look-up, of which one list makes many.
    Uncounted,
    Probe,
    /// Another key's call, past a breaker that one key opened.
    SecondOpinion,
}

impl Health {
    /// After a 401 that no refresh can cure.
    pub(crate) fn fail_authentication(&mut self) {
        self.state = State::Disabled {
            reason: "authentication failed: the credential is revoked, expired or wrong (HTTP 401)".into(),
        };
    }

    /// When the account as a whole returns, if it is resting.
    pub(crate) fn resting_until(&self, now: Millis) -> Option<Millis> {
        match self.state {
            State::Cooling { until, .. } | State::Broken { until, .. } if until > now => Some(until),
            _ => None,
        }
    }

    /// Whether the breaker is open on the word of one other key.
    pub(crate) fn wants_second_opinion(&self, caller: Option<Caller>) -> bool {
        matches!(self.state, State::Broken { sole_caller: Some(sole), .. } if caller != Some(sole))
    }

    /// Claims the single probe, if the breaker is open.
    pub(crate) fn begin_probe(&mut self, now: Millis) -> bool {
        let State::Broken { until, .. } = &mut self.state else { return false };
        *until = now.plus_secs(PROBE_SECS);
        true
    }

    pub(crate) fn skip_lane(&mut self, lane: &str, now: Millis) {
        self.not_offered.extend(lane, now.plus_secs(MODEL_SKIP_SECS), now);
    }

    pub(crate) fn observe(
        &mut self,
        verdict: &Verdict,
        role: Role,
        caller: Option<Caller>,
        cooldown_secs: u64,
        now: Millis,
    ) {
        match (&self.state, verdict) {
            (State::Disabled { .. }, _) => {}
            (_, Verdict::CredentialRefused { reason }) => self.state = State::Disabled { reason: reason.clone() },
            (state, Verdict::OutOfCredit { until, reason }) => {
                let until = until.unwrap_or(now.plus_secs(cooldown_secs));
                if !matches!(state, State::Cooling { until: longer, .. } if *longer >= until) {
                    self.state = State::Cooling { until, reason: reason.clone() };
                }
            }
            _ if role == Role::Uncounted => {}
            _ => self.move_breaker(verdict, role, caller, now),
        }
    }

    fn move_breaker(&mut self, verdict: &Verdict, role: Role, caller: Option<Caller>, now: Millis) {
        if matches!(self.state, State::Cooling { until, .. } if until <= now) {
            self.state = State::default();
        }
        match (&mut self.state, verdict, role) {
            (State::Active { .. }, Verdict::Served, _)
            | (State::Broken { .. }, Verdict::Served, Role::Probe)
            | (State::Broken { sole_caller: Some(_), .. }, Verdict::Served, Role::SecondOpinion) => {
                self.state = State::default();
            }
            (State::Active { faults, sole_caller }, Verdict::Fault { reason }, _) => {
                let sole_caller = caller.filter(|_| *faults == 0 || caller == *sole_caller);
                self.state = match *faults + 1 {
                    FAULTS_TO_OPEN.. => State::Broken {
                        until: now.plus_secs(FIRST_OPEN_SECS),
                        open_secs: FIRST_OPEN_SECS,
                        reason: reason.clone(),
                        sole_caller,
                    },
                    faults => State::Active { faults, sole_caller },
                };
            }
            (State::Broken { until, open_secs, reason, sole_caller }, Verdict::Fault { reason: latest }, _) => {
                if sole_caller.take_if(|sole| caller != Some(*sole)).is_some() {
                    // The others do not inherit the wait that one key's failed probes have run up.
                    (*until, *open_secs) = (now.plus_secs(FIRST_OPEN_SECS), FIRST_OPEN_SECS);
                } else if role == Role::Probe {
                    *open_secs = open_secs.saturating_mul(2).min(LONGEST_OPEN_SECS);
                    (*until, *reason) = (now.plus_secs(*open_secs), latest.clone());
                }
            }
            // The probe proved nothing either way, so the next call may try.
            (State::Broken { until, .. }, _, Role::Probe) => *until = now,
            _ => {}
        }
    }
}
