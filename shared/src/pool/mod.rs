//! Picks an account for each attempt and applies the outcome.

mod choose;
mod headroom;
mod lane;
mod member;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

pub use self::choose::Placement;
pub use self::headroom::Reading;
use self::headroom::{Gauges, Mark};
pub use self::lane::{Bucket, Lane};
pub use self::member::Member;
use crate::account::Settings;
use crate::auth::Credential;
use crate::classify::Verdict;
use crate::config::{Config, Strategy};
use crate::error::ApiError;
use crate::headers::Headers;
use crate::health::Role;
use crate::keys::Caller;
use crate::pace::Pace;
use crate::secret::Secret;
use crate::time::Millis;

/// How long, and how often, one request waits for an account that is resting for only a moment.
const LONGEST_WAIT_MS: u64 = 2500;
const MOST_WAITS: u32 = 5;

/// Names an attempt when its outcome comes back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ticket {
    pub account_id: String,
    version: u64,
    pub(crate) lane: Lane,
    role: Role,
    caller: Option<Caller>,
    /// Tells which access token a 401 was about.
    token_obtained: Option<Millis>,
    mark: Option<Mark>,
    /// The conversation that makes this account its home, if the attempt is served.
    pub(crate) moves: Option<String>,
}

impl Ticket {
    pub fn outcome(self, verdict: Verdict, headers: &Headers, now: Millis) -> Outcome {
        Outcome { reading: self.mark.and_then(|_| Reading::of(headers, now)), ticket: self, verdict }
    }

    /// What the Pool should hear when a stream begins, if anything: a probe has succeeded, a conversation has moved,
    /// or limits were read. The verdict is one that changes nothing else.
    pub fn opening(&self, headers: &Headers, now: Millis) -> Option<Outcome> {
        let verdict = if self.tests_breaker() { Verdict::Served } else { Verdict::ClientLeft };
        self.is_watched().then(|| self.clone().outcome(verdict, headers, now))
    }

    fn is_watched(&self) -> bool {
        self.tests_breaker() || self.moves.is_some() || self.mark.is_some()
    }

    fn tests_breaker(&self) -> bool {
        matches!(self.role, Role::Probe | Role::SecondOpinion)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Leased {
    Ready(alloc::boxed::Box<Lease>),
    /// Refresh this account's token, then ask again.
    AfterRefresh(String),
    /// Ask again after so many milliseconds.
    Wait(u64),
    /// Go ahead with the client's own credential.
    PassThrough,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Lease {
    pub ticket: Ticket,
    pub settings: Settings,
    pub credential: Credential,
    /// Whether an untried account could take over, which makes holding a stream's opening worthwhile.
    pub has_alternative: bool,
}

impl Lease {
    /// What an upstream's error must not be allowed to repeat.
    pub fn private_words(&self) -> Vec<Secret> {
        let project = self.settings.project.as_ref().map(|project| format!("projects/{project}"));
        let host = self.settings.resource.as_ref().map(|resource| format!("{resource}.services"));
        self.credential.secrets().map(String::from).chain(project).chain(host).map(Secret::new).collect()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub ticket: Ticket,
    pub verdict: Verdict,
    pub reading: Option<Reading>,
}

impl Outcome {
    /// Whether the next lease would be the same without it.
    pub fn is_routine(&self) -> bool {
        !self.verdict.fails_over() && !self.ticket.is_watched()
    }
}

/// The accounts that a request has been to, and whether it may go anywhere else.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tried {
    pub(crate) accounts: Vec<String>,
    pub(crate) may_repeat: bool,
    pub(crate) spent: bool,
    /// The account that answered 401 to a token, and gets one more try with the next.
    pub(crate) again: Option<String>,
    pub(crate) waits: u32,
    pub(crate) waited_ms: u64,
}

impl Tried {
    fn may_wait(&self, ms: u64) -> bool {
        !self.spent && self.waits < MOST_WAITS && self.waited_ms.saturating_add(ms) <= LONGEST_WAIT_MS
    }
}

/// What leasing itself changes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rotation {
    /// The round-robin position.
    pub turn: u64,
    /// Of the accounts that have an `rpm`.
    paces: BTreeMap<String, Pace>,
}

pub struct Pool {
    pub config: Config,
    pub members: BTreeMap<String, Member>,
    pub rotation: Rotation,
    gauges: Gauges,
    pub(crate) changed: BTreeSet<String>,
}

impl Pool {
    pub fn new(config: Config, members: impl IntoIterator<Item = Member>, rotation: Rotation) -> Self {
        let members = members.into_iter().map(|member| (member.id().clone(), member)).collect();
        Self { config, members, rotation, gauges: Gauges::default(), changed: BTreeSet::new() }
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
            .map(|member| {
                (
                    member,
                    member.back_at(lane, &lane_name, placement.caller, now).max(self.paced_until(member, lane, now)),
                )
            })
            .collect();
        let (seen, fresh): (Vec<&Member>, Vec<&Member>) = (waits.iter())
            .filter(|(_, wait)| wait.is_none() && !tried.spent)
            .map(|(member, _)| *member)
            .partition(|member| tried.accounts.contains(member.id()));
        let repeat = fresh.is_empty() && tried.may_repeat;
        let again = seen.iter().find(|member| tried.again.as_ref() == Some(member.id())).map(|member| (*member, 0));
        let Some((chosen, short_ms)) =
            again.or_else(|| self.choose(if repeat { &seen } else { &fresh }, &lane_name, placement, now))
        else {
            let soonest = waits.iter().filter_map(|(_, wait)| *wait).min();
            return match soonest.map(|at| at.0 - now.0).filter(|ms| tried.may_wait(*ms)) {
                Some(ms) => Ok(Leased::Wait(ms)),
                // While any account is free, there is no time to name.
                None => Err(self.refusal(
                    lane,
                    placement,
                    soonest.filter(|_| waits.iter().all(|(_, wait)| wait.is_some())),
                    now,
                )),
            };
        };
        // A shortage is only a forecast, so a call that cannot wait it out goes anyway.
        if short_ms > 0 && tried.may_wait(short_ms) {
            return Ok(Leased::Wait(short_ms));
        }
        let Some(credential) = chosen.account.auth.credential().filter(|_| !chosen.refreshes_before_use(now)) else {
            return Ok(Leased::AfterRefresh(chosen.id().clone()));
        };
        let gauged = self.config.strategy == Strategy::Headroom;
        let mut lease = Lease {
            ticket: Ticket {
                account_id: chosen.id().clone(),
                version: chosen.version,
                lane: lane.clone(),
                role: if repeat || lane.bucket == Bucket::Lookups { Role::Uncounted } else { Role::Ordinary },
                caller: placement.caller,
                token_obtained: chosen.account.auth.token().and_then(|token| token.obtained),
                moves: None,
                mark: gauged.then(|| self.gauges.take(chosen, &lane_name, placement.tokens_on(chosen), now)),
            },
            settings: chosen.account.settings.clone(),
            credential,
            has_alternative: fresh.len() > usize::from(again.is_none()),
        };
        // Only billed calls that the strategy placed take a turn, or an agent that counts before each call would
        // always land on one account.
        let placed = tried.accounts.is_empty() && placement.pin.is_none() && !placement.is_home(chosen);
        if placed && (lane.is_message() || lane.bucket == Bucket::Batches) {
            self.rotation.turn = self.rotation.turn.wrapping_add(1);
        }
        let id = &lease.ticket.account_id;
        if let Some(rpm) = lease.settings.rpm.filter(|_| lane.is_message()) {
            self.rotation.paces.entry(id.clone()).or_default().take(rpm, now);
        }
        if let Some(Member { health, .. }) = self.members.get_mut(id).filter(|_| lane.bucket != Bucket::Lookups) {
            if health.wants_second_opinion(placement.caller) {
                lease.ticket.role = Role::SecondOpinion;
            } else if health.begin_probe(now) {
                self.changed.insert(id.clone());
                lease.ticket.role = Role::Probe;
            }
        }
        Ok(Leased::Ready(lease.into()))
    }

    pub fn remove(&mut self, id: &str) {
        self.members.remove(id);
        self.rotation.paces.remove(id);
    }

    /// Whether an account is in use but lacks what this lane needs.
    pub(crate) fn is_unsuited(&self, id: &str, lane: &Lane, now: Millis) -> bool {
        self.members.get(id).is_some_and(|member| !member.is_disabled() && !member.offers(lane, &lane.name(), now))
    }

    fn paced_until(&self, member: &Member, lane: &Lane, now: Millis) -> Option<Millis> {
        let rpm = member.account.settings.rpm.filter(|_| lane.is_message())?;
        self.rotation.paces.get(member.id())?.back_at(rpm, now)
    }

    pub fn settle(&mut self, Outcome { ticket, verdict, reading }: &Outcome, now: Millis) {
        let Some(member) = self.members.get_mut(&ticket.account_id).filter(|member| member.version == ticket.version)
        else {
            return;
        };
        if let Some((mark, reading)) = ticket.mark.zip(reading.as_ref()) {
            self.gauges.observe(member, &ticket.lane.name(), mark, reading, now);
        }
        let before = member.health.clone();
        member.health.observe(verdict, ticket.role, ticket.caller, self.config.cooldown_secs, now);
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
