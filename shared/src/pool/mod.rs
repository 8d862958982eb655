//! Picks an account for each attempt and applies the outcome.

mod candidates;
mod choose;
mod exhausted;
mod headroom;
mod lane;
mod member;
mod settle;
pub(crate) mod ticket;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

pub use self::candidates::MAX_REFUSALS;
use self::candidates::{Candidate, Demand, best_tier};
pub use self::choose::Placement;
use self::headroom::Gauges;
pub use self::headroom::Reading;
pub use self::lane::{Bucket, Lane};
pub use self::member::Member;
pub use self::ticket::{Lease, Leased, Outcome, Ticket, Tried};
use crate::config::{Config, Strategy};
use crate::error::ApiError;
use crate::health::Role;
use crate::pace::Pace;
use crate::routing::probe::Prober;
use crate::time::Millis;

/// How long, and how often, one request waits for an account that is resting for only a moment.
const LONGEST_WAIT_MS: u64 = 2500;
const MOST_WAITS: u32 = 5;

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

impl Rotation {
    fn pace(&mut self, member: &Member, lane: &Lane, now: Millis) {
        if let Some(rpm) = member.account.settings.rpm.filter(|_| lane.is_message()) {
            self.paces.entry(member.id().clone()).or_default().take(rpm, now);
        }
    }

    fn paced_until(&self, member: &Member, lane: &Lane, now: Millis) -> Option<Millis> {
        let rpm = member.account.settings.rpm.filter(|_| lane.is_message())?;
        self.paces.get(member.id())?.back_at(rpm, now)
    }
}

pub struct Pool {
    pub config: Config,
    pub members: BTreeMap<String, Member>,
    pub rotation: Rotation,
    gauges: Gauges,
    pub(crate) probers: BTreeMap<String, Prober>,
    pub(crate) changed: BTreeSet<String>,
    /// In ways for which no answer should wait on storage.
    changed_slightly: BTreeSet<String>,
}

impl Pool {
    pub fn new(config: Config, members: impl IntoIterator<Item = Member>, rotation: Rotation) -> Self {
        let members = members.into_iter().map(|member| (member.id().clone(), member)).collect();
        Self {
            config,
            members,
            rotation,
            gauges: Gauges::default(),
            probers: BTreeMap::new(),
            changed: BTreeSet::new(),
            changed_slightly: BTreeSet::new(),
        }
    }

    pub fn lease(
        &mut self,
        lane: &Lane,
        placement: &Placement,
        tried: &Tried,
        now: Millis,
    ) -> Result<Leased, ApiError> {
        let demand = Demand::new(lane, placement, tried, now);
        let candidates = self.candidates(&demand);
        let (untried, seen): (Vec<&Candidate>, Vec<&Candidate>) = (candidates.iter())
            .filter(|candidate| candidate.back_at.is_none() && !tried.spent)
            .partition(|candidate| candidate.is_untried);
        let repeat = untried.is_empty() && tried.may_repeat;
        let again = seen.iter().find(|candidate| tried.again.as_ref() == Some(candidate.member.id()));
        let Some((chosen, short_ms)) = again
            .map(|candidate| (candidate.member, 0))
            .or_else(|| self.choose(&best_tier(if repeat { &seen } else { &untried }), &demand.name, placement, now))
        else {
            let soonest = candidates.iter().filter_map(|candidate| candidate.back_at).min();
            // While any account is free, there is no time to name.
            let all_rest = candidates.iter().all(|candidate| candidate.back_at.is_some());
            let brief_wait = soonest.map(|at| at.0 - now.0).filter(|ms| tried.may_wait(*ms));
            return brief_wait.or_else(|| self.await_probes(&demand)).map(Leased::Wait).ok_or_else(|| {
                self.note_cut_short(&demand);
                self.refusal(&demand, soonest.filter(|_| all_rest))
            });
        };
        // A shortage is only a forecast, so a call that cannot wait it out goes anyway.
        if short_ms > 0 && tried.may_wait(short_ms) {
            return Ok(Leased::Wait(short_ms));
        }
        let Some(credential) = chosen.account.auth.credential().filter(|_| !chosen.refreshes_before_use(now)) else {
            return Ok(Leased::AfterRefresh(chosen.id().clone()));
        };
        let refusers = tried.refusals.iter().map(|refusal| &refusal.account_id);
        let mut lease = Lease {
            ticket: Ticket {
                role: if repeat || lane.bucket == Bucket::Lookups { Role::Uncounted } else { Role::Ordinary },
                caller: placement.caller,
                shape: demand.shape,
                refused_by: refusers.filter(|id| *id != chosen.id()).cloned().collect(),
                dropped_betas: self.betas_dropped(chosen, &demand),
                ..Ticket::new(chosen, lane.clone())
            },
            settings: chosen.account.settings.clone(),
            credential,
            has_alternative: untried.len() > usize::from(again.is_none()),
        };
        lease.settings.drop_betas.extend(lease.ticket.dropped_betas.iter().cloned());
        self.reserve(&mut lease.ticket, &demand);
        Ok(Leased::Ready(lease.into()))
    }

    /// Books an attempt against its account: its turn, its pace, its headroom, and any trial that it makes.
    fn reserve(&mut self, ticket: &mut Ticket, demand: &Demand<'_>) {
        let Demand { lane, ref name, placement, tried, now, .. } = *demand;
        let sends_probes = self.sends_probes();
        let Some(member) = self.members.get_mut(&ticket.account_id) else { return };
        if self.config.strategy == Strategy::Headroom {
            ticket.mark = Some(self.gauges.take(member, name, placement.tokens_on(member), now));
        }
        // Only billed calls that the strategy placed take a turn, or an agent that counts before each call would
        // always land on one account.
        let placed = tried.accounts.is_empty() && placement.pin.is_none() && !placement.is_home(member);
        if placed && (lane.is_message() || lane.bucket == Bucket::Batches) {
            self.rotation.turn = self.rotation.turn.wrapping_add(1);
        }
        self.rotation.pace(member, lane, now);
        if lane.bucket == Bucket::Lookups {
            return;
        }
        let (is_out, health) = (!member.is_in_use(now), &mut member.health);
        ticket.role = health.breakers.admit(lane, name, placement.caller, now).unwrap_or(ticket.role);
        // A free call shows nothing about an account's credit or its models.
        ticket.tests_account = lane.is_message() && is_out;
        let is_trial = ticket.tests_account && !sends_probes;
        if let Some(retry) = health.retry_mut().filter(|retry| is_trial && retry.at <= now) {
            retry.begin(now);
        }
        if ticket.role == Role::Probe || is_trial {
            self.changed.insert(ticket.account_id.clone());
        }
    }

    pub fn remove(&mut self, id: &str) {
        self.members.remove(id);
        self.rotation.paces.remove(id);
        // A round in flight ends by itself, and keeps a namesake's from starting beside it.
        self.probers.retain(|other, prober| other != id || prober.is_running());
    }

    /// Whether an account is in use but lacks, or is believed to lack, what this lane needs.
    pub(crate) fn is_unsuited(&self, id: &str, lane: &Lane) -> bool {
        let is_unsuited = |member: &Member| !member.offers(lane) || member.account.settings.is_doubted(lane);
        self.members.get(id).is_some_and(|member| !member.is_disabled() && is_unsuited(member))
    }

    /// Has [`Self::take_changed`] give the members whose changes could wait, too.
    pub fn include_slight_changes(&mut self) {
        self.changed.append(&mut self.changed_slightly);
    }

    /// The members whose health has to be stored since the last call.
    pub fn take_changed(&mut self) -> impl Iterator<Item = &Member> {
        core::mem::take(&mut self.changed).into_iter().filter_map(|id| self.members.get(&id))
    }
}
