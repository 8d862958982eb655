//! Picks an account for each attempt and applies the outcome.

mod lane;
mod member;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

pub use self::lane::{Bucket, Lane};
pub use self::member::Member;
use crate::account::Settings;
use crate::auth::Credential;
use crate::classify::Verdict;
use crate::config::{Config, Strategy};
use crate::error::ApiError;
use crate::health::Role;
use crate::time::Millis;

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

/// Where a request should go, apart from the strategy.
#[derive(Default)]
pub struct Placement {
    /// The account that holds what the request names. No other will do.
    pub pin: Option<String>,
    /// The account to stay on while it can serve.
    pub home: Option<String>,
    /// Stands in for the round-robin position, so that calls with one seed agree.
    pub seed: Option<u64>,
}

impl Placement {
    /// A key's files gather on one account, so that a message can name several.
    pub fn for_upload(key_id: &str, newest_file_on: Option<String>) -> Self {
        Self { pin: None, home: newest_file_on, seed: Some(crc32fast::hash(key_id.as_bytes()).into()) }
    }

    fn admits(&self, member: &Member) -> bool {
        self.pin.as_ref().is_none_or(|pin| pin == member.id())
    }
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

    pub fn lease(
        &mut self,
        lane: &Lane,
        placement: &Placement,
        tried: &Tried,
        now: Millis,
    ) -> Result<Leased, ApiError> {
        let lane_name = lane.name();
        let waits: Vec<(&Member, Option<Millis>)> = (self.members.values())
            .filter(|member| placement.admits(member) && !member.is_disabled() && member.offers(lane, &lane_name, now))
            .map(|member| (member, member.back_at(lane, &lane_name, now)))
            .collect();
        let (seen, fresh): (Vec<&Member>, Vec<&Member>) = (waits.iter())
            .filter(|(_, wait)| wait.is_none() && !tried.spent)
            .map(|(member, _)| *member)
            .partition(|member| tried.accounts.contains(&member.account.settings.id));
        let repeat = fresh.is_empty() && tried.may_repeat;
        let again = seen.iter().copied().find(|member| tried.again.as_ref() == Some(&member.account.settings.id));
        let Some(chosen) = again.or_else(|| self.choose(if repeat { &seen } else { &fresh }, placement)) else {
            // `None` sorts first: while any account is free, there is no time to name.
            let soonest = waits.iter().map(|(_, wait)| *wait).min().flatten();
            return Err(self.refusal(lane, placement, soonest, now));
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
        if tried.accounts.is_empty()
            && placement.pin.is_none()
            && matches!(lane.bucket, Bucket::Messages | Bucket::Fast | Bucket::Batches)
        {
            self.turn = self.turn.wrapping_add(1);
        }
        let id = &lease.ticket.account_id;
        if lane.bucket != Bucket::Lookups
            && self.members.get_mut(id).is_some_and(|member| member.health.begin_probe(now))
        {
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

    fn choose<'a>(&self, candidates: &[&'a Member], placement: &Placement) -> Option<&'a Member> {
        if let Some(home) = candidates.iter().find(|member| placement.home.as_ref() == Some(member.id())) {
            return Some(home);
        }
        let best = candidates.iter().map(|member| member.account.settings.priority).min()?;
        let mut tier = candidates.iter().copied().filter(|member| member.account.settings.priority == best);
        match self.config.strategy {
            Strategy::FirstAvailable => tier.next(),
            Strategy::RoundRobin => {
                let position = placement
                    .seed
                    .unwrap_or(self.turn)
                    .checked_rem(tier.clone().map(|member| member.account.settings.weight).sum())?;
                let mut covered = 0;
                tier.find(|member| {
                    covered += member.account.settings.weight;
                    position < covered
                })
            }
        }
    }

    fn refusal(&self, lane: &Lane, placement: &Placement, soonest: Option<Millis>, now: Millis) -> ApiError {
        let name = lane.name();
        let members = || self.members.values().filter(|member| placement.admits(member));
        let whose = if placement.pin.is_some() {
            "the account that holds the named file, batch or container"
        } else {
            "any account in the pool"
        };
        let models = lane.models().map(String::as_str).collect::<Vec<_>>().join(", ");
        if placement.pin.is_some() && members().next().is_none() {
            ApiError::new(404, format!("{whose} has been removed"))
        } else if self.members.is_empty()
            || lane.bucket == Bucket::Models
            || members().any(|member| member.offers(lane, &name, now))
        {
            ApiError::pool_exhausted(self.view(now).counts, soonest.map(|until| now.secs_until(until)))
        } else if !members().any(|member| member.has_model(lane, &name, now))
            || (lane.model.is_some() && lane.features.is_empty())
        {
            ApiError::new(404, format!("model: {models} is not offered for this call by {whose}"))
        } else if lane.model.is_some() {
            let features = serde_json::json!(lane.features);
            ApiError::new(400, format!("no account with this model has the features that the request uses: {features}"))
        } else {
            ApiError::new(
                400,
                "files and batches need an `anthropic` account with the models and features that the call uses",
            )
        }
    }
}
