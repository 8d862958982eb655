//! The shapes of request for which an account goes last. A preference never excludes it.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::access::keys::Caller;
use crate::base::eviction::remove_oldest_of_busiest;
use crate::base::time::Millis;

const MAX_PREFERENCES: usize = 64;
const MAX_CALLERS: usize = 16;
/// One refusal may be chance. Each that follows a lapse doubles the time.
const FIRST_SECS: u64 = 120;
const MAX_SECS: u64 = 3600;
/// Long enough for a client's own retries.
const PERSONAL_SECS: u64 = 60;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Preference {
    shape: u32,
    /// The keys whose requests were refused, the latest last.
    callers: Vec<Caller>,
    pub(crate) until: Millis,
    #[serde(rename = "ground")]
    pub(crate) reason: Reason,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reason {
    /// Another account served what this one refused, so it holds for every key.
    ServedElsewhere { lane: String, secs: u64 },
    /// The request could go no further, so it holds for its key alone, whose retry then starts elsewhere.
    CutShort,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Preferences(Vec<Preference>);

impl Preference {
    /// Whether this key has met the refusal itself.
    pub(crate) fn is_own(&self, caller: Option<Caller>) -> bool {
        caller.is_some_and(|caller| self.callers.contains(&caller))
    }
}

impl Preferences {
    pub(crate) fn in_force(&self, now: Millis) -> impl Iterator<Item = &Preference> {
        self.0.iter().filter(move |preference| preference.until > now)
    }

    pub(crate) fn against(&self, shape: u32, caller: Option<Caller>, now: Millis) -> impl Iterator<Item = &Preference> {
        self.in_force(now).filter(move |preference| {
            preference.shape == shape && (preference.reason != Reason::CutShort || preference.is_own(caller))
        })
    }

    pub(crate) fn record_served_elsewhere(&mut self, shape: u32, lane: &str, caller: Option<Caller>, now: Millis) {
        let known = self.0.iter_mut().find(|known| known.shape == shape && known.reason != Reason::CutShort);
        match known {
            Some(Preference { callers, until, reason: Reason::ServedElsewhere { secs, .. }, .. }) => {
                if *until <= now {
                    *secs = if now < until.plus_secs(MAX_SECS) { (*secs * 2).min(MAX_SECS) } else { FIRST_SECS };
                    *until = now.plus_secs(*secs);
                }
                callers.extend(caller.filter(|caller| !callers.contains(caller)));
                callers.drain(..callers.len().saturating_sub(MAX_CALLERS));
            }
            _ => {
                let reason = Reason::ServedElsewhere { lane: lane.into(), secs: FIRST_SECS };
                self.add(
                    Preference { shape, callers: Vec::from_iter(caller), until: now.plus_secs(FIRST_SECS), reason },
                    now,
                );
            }
        }
    }

    pub(crate) fn record_cut_short(&mut self, shape: u32, caller: Option<Caller>, now: Millis) {
        if self.against(shape, caller, now).all(|known| known.reason != Reason::CutShort) {
            self.add(
                Preference {
                    shape,
                    callers: Vec::from_iter(caller),
                    until: now.plus_secs(PERSONAL_SECS),
                    reason: Reason::CutShort,
                },
                now,
            );
        }
    }

    pub(crate) fn forget_shape(&mut self, shape: u32) {
        self.0.retain(|preference| preference.shape != shape);
    }

    /// For when the cause of a model's refusals is known to be gone. Its lanes all start with its name.
    pub(crate) fn forget_model(&mut self, model: &str) {
        self.0
            .retain(|known| matches!(&known.reason, Reason::ServedElsewhere { lane, .. } if !lane.starts_with(model)));
    }

    fn add(&mut self, preference: Preference, now: Millis) {
        self.0.retain(|known| match known.reason {
            Reason::ServedElsewhere { .. } => known.until.plus_secs(MAX_SECS) > now,
            Reason::CutShort => known.until > now,
        });
        self.0.push(preference);
        if self.0.len() > MAX_PREFERENCES {
            remove_oldest_of_busiest(&mut self.0, |known| known.callers.first().copied());
        }
    }
}
