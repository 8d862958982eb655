//! Picks an account for each attempt and applies the outcome.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::account::{Account, Settings};
use crate::auth::Credential;
use crate::classify::Verdict;
use crate::config::{Config, Strategy};
use crate::error::{ApiError, FieldError};
use crate::features::Features;
use crate::health::{Health, Role, State};
use crate::time::Millis;

/// Anthropic meters these apart, so a throttle on one leaves the others in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    pub features: Features,
}

impl Lane {
    fn name(&self) -> String {
        // Escaped, so that no model name can spell another lane.
        let model = self.model.as_deref().unwrap_or_default().replace('(', "%28");
        match self.bucket {
            Bucket::Messages => model,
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

    pub(crate) fn resting_until(&self, now: Millis) -> Option<Millis> {
        self.health.resting_until(now).max(self.awaiting_token(now).map(|backoff| backoff.until))
    }

    fn has_model(&self, lane: &Lane, now: Millis) -> bool {
        lane.model.as_ref().is_none_or(|model| self.account.settings.allows(model))
            && self.health.not_offered.get(&lane.name(), now).is_none()
    }

    fn offers(&self, lane: &Lane, now: Millis) -> bool {
        let settings = &self.account.settings;
        self.has_model(lane, now)
            && settings.lacks.is_disjoint(&lane.features)
            && settings.provider.provider().serves(&self.account, lane)
    }
}

/// Names an attempt when its outcome comes back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ticket {
    pub account_id: String,
    version: u64,
    lane: Lane,
    role: Role,
    /// Tells which access token a 401 was about.
    token_obtained: Option<Millis>,
}

pub enum Leased {
    Ready(alloc::boxed::Box<Lease>),
    /// Refresh this account's token, then ask again.
    AfterRefresh(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Lease {
    pub ticket: Ticket,
    pub settings: Settings,
    pub credential: Credential,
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
    /// The account that answered 401 to a token, and gets one more try with the next.
    pub(crate) again: Option<String>,
}

pub struct Pool {
    pub config: Config,
    pub members: BTreeMap<String, Member>,
    /// The round-robin position.
    pub turn: u64,
    pub(crate) changed: BTreeSet<String>,
}

impl Pool {
    pub fn new(config: Config, members: impl IntoIterator<Item = Member>, turn: u64) -> Self {
        let members = members.into_iter().map(|member| (member.account.settings.id.clone(), member)).collect();
        Self { config, members, turn, changed: BTreeSet::new() }
    }

    pub fn lease(&mut self, lane: &Lane, tried: &Tried, now: Millis) -> Result<Leased, ApiError> {
        let lane_name = lane.name();
        let waits: Vec<(&Member, Option<Millis>)> = (self.members.values())
            .filter(|member| !member.is_disabled() && member.offers(lane, now))
            .map(|member| (member, member.resting_until(now).max(member.health.throttled.get(&lane_name, now))))
            .collect();
        let (seen, fresh): (Vec<&Member>, Vec<&Member>) = (waits.iter())
            .filter(|(_, wait)| wait.is_none() && !tried.spent)
            .map(|(member, _)| *member)
            .partition(|member| tried.accounts.contains(&member.account.settings.id));
        let repeat = fresh.is_empty() && tried.may_repeat;
        let again = seen.iter().copied().find(|member| tried.again.as_ref() == Some(&member.account.settings.id));
        let Some(chosen) = again.or_else(|| self.choose(if repeat { &seen } else { &fresh })) else {
            // `None` sorts first: while any account is free, there is no time to name.
            let soonest = waits.iter().map(|(_, wait)| *wait).min().flatten();
            return Err(self.refusal(lane, soonest, now));
        };
        let Some(credential) = chosen.account.auth.credential().filter(|_| !chosen.refreshes_before_use(now)) else {
            return Ok(Leased::AfterRefresh(chosen.account.settings.id.clone()));
        };
        let mut lease = Lease {
            ticket: Ticket {
                account_id: chosen.account.settings.id.clone(),
                version: chosen.version,
                lane: lane.clone(),
                role: if repeat { Role::Repeat } else { Role::Ordinary },
                token_obtained: chosen.account.auth.token().and_then(|token| token.obtained),
            },
            settings: chosen.account.settings.clone(),
            credential,
            has_alternative: fresh.len() > usize::from(again.is_none()),
        };
        // Only billed calls take a turn, or an agent that counts before each call would always land on one account.
        if tried.accounts.is_empty() && matches!(lane.bucket, Bucket::Messages | Bucket::Fast) {
            self.turn = self.turn.wrapping_add(1);
        }
        let id = &lease.ticket.account_id;
        if self.members.get_mut(id).is_some_and(|member| member.health.begin_probe(now)) {
            self.changed.insert(id.clone());
            lease.ticket.role = Role::Probe;
        }
        Ok(Leased::Ready(lease.into()))
    }

    pub fn settle(&mut self, Outcome { ticket, verdict }: &Outcome, now: Millis) {
        let Some(member) = self.members.get_mut(&ticket.account_id).filter(|member| member.version == ticket.version)
        else {
            return;
        };
        let before = member.health.clone();
        member.health.observe(verdict, ticket.role, self.config.cooldown_secs, now);
        if *verdict == Verdict::Unauthenticated && !member.retire_token(ticket.token_obtained, now) {
            member.health.fail_authentication();
        }
        // With optional features in play the refusal may be about them, or about a second model that they
        // name, and one client must not take a model away from the rest.
        if *verdict == Verdict::ModelNotOffered && ticket.lane.model.is_some() && ticket.lane.features.is_empty() {
            member.health.skip_lane(&ticket.lane.name(), now);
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
            Some(model)
                if !offered
                    && !lane.features.is_empty()
                    && self.members.values().any(|member| member.has_model(lane, now)) =>
            {
                ApiError::new(
                    400,
                    format!(
                        "no account with this model has the features that the request uses: {}",
                        serde_json::json!(lane.features)
                    ),
                )
            }
            Some(model) if !offered => {
                ApiError::new(404, format!("model: {model} is not offered for this call by any account in the pool"))
            }
            _ => ApiError::pool_exhausted(self.view(now).counts, soonest.map(|until| now.secs_until(until))),
        }
    }
}
