//! Picks an account for each attempt and applies the outcome.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::account::Account;
use crate::classify::Verdict;
use crate::config::{Config, Strategy};
use crate::error::{ApiError, FieldError};
use crate::health::{Health, Role, State};
use crate::time::Millis;

/// Anthropic meters these apart, so a throttle on one leaves the others in use.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bucket {
    Messages,
    Fast,
    CountTokens,
    Models,
}

/// What a request needs of an account.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lane {
    pub bucket: Bucket,
    pub model: Option<String>,
}

impl Lane {
    fn name(&self) -> String {
        let model = self.model.as_deref().unwrap_or_default();
        match self.bucket {
            Bucket::Messages => model.into(),
            Bucket::Fast => format!("{model} (fast mode)"),
            Bucket::CountTokens => format!("{model} (token counting)"),
            Bucket::Models => "(model list)".into(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Member {
    pub account: Account,
    /// Rises with every admin change, so that an outcome from before one is ignored.
    pub version: u64,
    pub health: Health,
}

impl Member {
    /// Enabling the account or replacing its credential is the operator's word that the trouble is
    /// over, so it clears what the pool had learnt.
    pub fn patched(&self, patch: Value) -> Result<(Account, Health), FieldError> {
        let mended = patch.get("enabled") == Some(&Value::Bool(true))
            || patch.get("auth").is_some()
            || patch.get("workspace_id").is_some();
        Ok((self.account.patched(patch)?, if mended { Health::default() } else { self.health.clone() }))
    }

    pub(crate) fn is_disabled(&self) -> bool {
        !self.account.enabled || matches!(self.health.state, State::Disabled { .. })
    }

    fn offers(&self, lane: &Lane, now: Millis) -> bool {
        lane.model
            .as_ref()
            .is_none_or(|model| self.account.allows(model) && self.health.not_offered.get(model, now).is_none())
    }
}

/// Names an attempt when its outcome comes back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ticket {
    pub account_id: String,
    version: u64,
    lane: Lane,
    role: Role,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Lease {
    pub ticket: Ticket,
    pub account: Account,
    /// Whether an untried account could take over, which makes holding a stream's opening worthwhile.
    pub has_alternative: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub ticket: Ticket,
    pub verdict: Verdict,
}

/// The accounts that a request has been to, and whether it may go anywhere else.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tried {
    pub(crate) accounts: Vec<String>,
    pub(crate) may_repeat: bool,
    pub(crate) spent: bool,
}

pub struct Pool {
    pub config: Config,
    pub members: BTreeMap<String, Member>,
    /// The round-robin position.
    pub turn: u64,
    changed: BTreeSet<String>,
}

impl Pool {
    pub fn new(config: Config, members: impl IntoIterator<Item = Member>, turn: u64) -> Self {
        let members = members.into_iter().map(|member| (member.account.settings.id.clone(), member)).collect();
        Self { config, members, turn, changed: BTreeSet::new() }
    }

    pub fn lease(&mut self, lane: &Lane, tried: &Tried, now: Millis) -> Result<Lease, ApiError> {
        let lane_name = lane.name();
        let waits: Vec<(&Member, Option<Millis>)> = (self.members.values())
            .filter(|member| !member.is_disabled() && member.offers(lane, now))
            .map(|member| (member, member.health.resting_until(now).max(member.health.throttled.get(&lane_name, now))))
            .collect();
        let (seen, fresh): (Vec<&Member>, Vec<&Member>) = (waits.iter())
            .filter(|(_, wait)| wait.is_none() && !tried.spent)
            .map(|(member, _)| *member)
            .partition(|member| tried.accounts.contains(&member.account.settings.id));
        let repeat = fresh.is_empty() && tried.may_repeat;
        let Some(chosen) = self.choose(if repeat { &seen } else { &fresh }) else {
            // `None` sorts first: while any account is free, there is no time to name.
            let soonest = waits.iter().map(|(_, wait)| *wait).min().flatten();
            return Err(self.refusal(lane, soonest, now));
        };
        let mut lease = Lease {
            ticket: Ticket {
                account_id: chosen.account.settings.id.clone(),
                version: chosen.version,
                lane: lane.clone(),
                role: if repeat { Role::Repeat } else { Role::Ordinary },
            },
            account: chosen.account.clone(),
            has_alternative: fresh.len() > 1,
        };
        if tried.accounts.is_empty() {
            self.turn = self.turn.wrapping_add(1);
        }
        let id = &lease.ticket.account_id;
        if self.members.get_mut(id).is_some_and(|member| member.health.begin_probe(now)) {
            self.changed.insert(id.clone());
            lease.ticket.role = Role::Probe;
        }
        Ok(lease)
    }

    pub fn settle(&mut self, Outcome { ticket, verdict }: &Outcome, now: Millis) {
        let Some(member) = self.members.get_mut(&ticket.account_id).filter(|member| member.version == ticket.version)
        else {
            return;
        };
        let before = member.health.clone();
        member.health.observe(verdict, ticket.role, self.config.cooldown_secs, now);
        if let (Verdict::ModelNotOffered, Some(model)) = (verdict, &ticket.lane.model) {
            member.health.skip_model(model, now);
        }
        if member.health != before {
            self.changed.insert(ticket.account_id.clone());
        }
        if let Verdict::Throttled { until } = verdict {
            let group = member.account.settings.quota_group.clone();
            for (id, member) in &mut self.members {
                if *id == ticket.account_id || (group.is_some() && member.account.settings.quota_group == group) {
                    member.health.throttled.extend(&ticket.lane.name(), *until, now);
                    self.changed.insert(id.clone());
                }
            }
        }
    }

    /// The members whose health has to be stored since the last call.
    pub fn take_changed(&mut self) -> impl Iterator<Item = &Member> {
        core::mem::take(&mut self.changed).into_iter().filter_map(|id| self.members.get(&id))
    }

    fn choose<'a>(&self, candidates: &[&'a Member]) -> Option<&'a Member> {
        let best = candidates.iter().map(|member| member.account.settings.priority).min()?;
        let mut tier = candidates.iter().copied().filter(|member| member.account.settings.priority == best);
        match self.config.strategy {
            Strategy::FirstAvailable => tier.next(),
            Strategy::RoundRobin => {
                let position =
                    self.turn.checked_rem(tier.clone().map(|member| member.account.settings.weight).sum())?;
                let mut covered = 0;
                tier.find(|member| {
                    covered += member.account.settings.weight;
                    position < covered
                })
            }
        }
    }

    fn refusal(&self, lane: &Lane, soonest: Option<Millis>, now: Millis) -> ApiError {
        let offered = self.members.is_empty() || self.members.values().any(|member| member.offers(lane, now));
        match &lane.model {
            Some(model) if !offered => {
                ApiError::new(404, format!("model: {model} is not offered by any account in the pool"))
            }
            _ => ApiError::pool_exhausted(self.view(now).counts, soonest.map(|until| now.secs_until(until))),
        }
    }
}
