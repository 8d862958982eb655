//! Which accounts may take a request now, and which of those go first.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::ticket::{Blame, Refusal};
use super::{Bucket, Lane, Member, Placement, Pool, Tried};
use crate::health::{Reach, State};
use crate::keys::Caller;
use crate::routing::breaker::Hold;
use crate::routing::exclusion::Target;
use crate::routing::preference::Ground;
use crate::routing::queue::Suspicion;
use crate::time::Millis;

/// A request that this many accounts have refused goes to no other.
pub const MAX_REFUSALS: usize = 4;

/// One request for a lease.
pub(super) struct Demand<'a> {
    pub(super) lane: &'a Lane,
    pub(super) name: String,
    pub(super) shape: u32,
    pub(super) placement: &'a Placement,
    pub(super) tried: &'a Tried,
    pub(super) now: Millis,
}

impl<'a> Demand<'a> {
    pub(super) fn new(lane: &'a Lane, placement: &'a Placement, tried: &'a Tried, now: Millis) -> Self {
        let name = lane.name();
        Self { shape: lane.checksum_with(&name, &placement.shape), lane, name, placement, tried, now }
    }

    /// The model and route on which betas are probed and dropped. Batches and files have none.
    pub(super) fn target_on(&self, member: &Member) -> Option<Target> {
        let model = member.account.settings.model_key(self.lane.model.as_ref()?).into();
        Some(Target { model, counting: self.lane.bucket == Bucket::CountTokens })
    }

    fn refusal_by(&self, member: &Member) -> Option<&Refusal> {
        self.tried.refusals.iter().rfind(|refusal| refusal.account_id == *member.id())
    }
}

/// The name under which requests of one shape rest: every key's, or one key's.
pub(super) fn shape_name(shape: u32, caller: Option<Caller>) -> String {
    caller.map_or_else(|| format!("{shape:08x}"), |caller| format!("{shape:08x} {:08x}", caller.0))
}

/// The reasons to pass an account over, the strongest first. The strategy picks among those with the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tier {
    refused_probe: bool,
    refused_this_key: bool,
    drops_betas: bool,
    is_last_resort: bool,
    refused_this_shape: bool,
    is_doubted: bool,
    provider_refused: bool,
}

pub(super) struct Candidate<'a> {
    pub(super) member: &'a Member,
    /// When it can take the request, if not now.
    pub(super) back_at: Option<Millis>,
    /// It has not had the request, or not without the betas that it refuses.
    pub(super) is_untried: bool,
    pub(super) tier: Tier,
}

pub(super) fn best_tier<'a>(candidates: &[&Candidate<'a>]) -> Vec<&'a Member> {
    let best = candidates.iter().map(|candidate| candidate.tier).min();
    candidates.iter().filter(|candidate| Some(candidate.tier) == best).map(|candidate| candidate.member).collect()
}

impl Pool {
    pub(super) fn candidates(&self, demand: &Demand<'_>) -> Vec<Candidate<'_>> {
        let refusals = self.refusals_counted(demand);
        let offering =
            self.members.values().filter(|member| demand.placement.admits(member) && member.is_able(demand.lane));
        offering.filter_map(|member| self.candidate(member, refusals, demand)).collect()
    }

    /// A refusal that blamed the account, which has since been taken out, was not about the request.
    pub(super) fn refusals_counted(&self, Demand { tried, now, .. }: &Demand<'_>) -> usize {
        let is_out = |id: &String| self.members.get(id).is_none_or(|member| !member.takes_requests(*now));
        tried.refusals.iter().filter(|refusal| refusal.blames != Blame::Account || !is_out(&refusal.account_id)).count()
    }

    /// The client's betas and the operator's.
    fn betas<'a>(&'a self, demand: &Demand<'a>) -> impl Iterator<Item = &'a String> {
        let own = &demand.placement.shape.betas;
        own.iter().chain(self.config.betas.iter().filter(|beta| !own.contains(*beta)))
    }

    pub(super) fn betas_dropped(&self, member: &Member, demand: &Demand<'_>) -> Vec<String> {
        let exclusions = &member.health.exclusions;
        let Some(target) = (!exclusions.betas.is_empty()).then(|| demand.target_on(member)).flatten() else {
            return Vec::new();
        };
        self.betas(demand).filter(|beta| exclusions.drops(&target, beta)).cloned().collect()
    }

    /// The flags that still go to this account, if there are any.
    pub(super) fn suspect_betas(&self, member: &Member, demand: &Demand<'_>) -> Option<Suspicion> {
        let (settings, target) = (&member.account.settings, demand.target_on(member)?);
        let is_sent =
            |beta: &&String| settings.beta_name(beta).is_some() && !member.health.exclusions.drops(&target, beta);
        let betas: Vec<String> = self.betas(demand).filter(is_sent).cloned().collect();
        (!betas.is_empty()).then_some(Suspicion::Betas(target, betas))
    }

    fn candidate<'a>(&self, member: &'a Member, refusals: usize, demand: &Demand<'_>) -> Option<Candidate<'a>> {
        let Demand { lane, tried, placement, now, .. } = *demand;
        let (back_at, is_last_resort) = self.availability(member, demand)?;
        // An account can insist on a field or a flag, which a probe never has.
        let refused_probe = member.skips(lane).is_some() || self.is_out_for_model(member, demand);
        if refused_probe && lane.features.is_empty() && placement.shape.is_plain() && self.config.betas.is_empty() {
            return None;
        }
        let (dropped, was_tried) = (self.betas_dropped(member, demand).len(), tried.accounts.contains(member.id()));
        let is_untried = match demand.refusal_by(member) {
            // Without the flags that it refuses the request is another, which gets one attempt more than the limit.
            Some(refusal) if dropped > refusal.dropped_betas && refusals <= MAX_REFUSALS => {
                let search = self.suspect_betas(member, demand);
                search.is_none_or(|search| !self.is_probing(member, &search, now)).then_some(true)?
            }
            Some(_) => return None,
            None if refusals >= MAX_REFUSALS || self.refused_location(member, tried) => return None,
            None => !was_tried,
        };
        let settings = &member.account.settings;
        // What one key has met must not cost another key its cache or its betas.
        let preferences = || member.health.preferences.against(demand.shape, placement.caller, now);
        let is_home = placement.is_home(member);
        let refused_this_key = preferences().any(|preference| {
            let may_move = !is_home || preference.ground != Ground::CutShort || lane.bucket == Bucket::Uploads;
            may_move && preference.is_own(placement.caller)
        });
        let tier = Tier {
            refused_probe,
            refused_this_key,
            drops_betas: dropped > 0,
            is_last_resort,
            refused_this_shape: !is_home && preferences().next().is_some(),
            is_doubted: settings.is_doubted(lane),
            provider_refused: tried.refusals.iter().any(|refusal| refusal.provider == settings.provider),
        };
        Some(Candidate { member, back_at, is_untried, tier })
    }

    /// When the account can take the request, if not now, and whether only as a last resort. `None` if it is out.
    fn availability(&self, member: &Member, demand: &Demand<'_>) -> Option<(Option<Millis>, bool)> {
        let Demand { lane, ref name, placement: &Placement { caller, .. }, shape, now, .. } = *demand;
        let health = &member.health;
        let is_on_trial = self.is_on_trial(member, now);
        // What one key has met moves no other key's conversation, which would lose its cache.
        let is_away = !demand.placement.is_home(member);
        let mut is_last_resort = match &health.state {
            _ if !member.account.enabled => return None,
            State::Active | State::Cooling { .. } => false,
            State::Disabled { .. } if is_on_trial => false,
            State::Disabled { reach: Reach::Caller(sole), .. } if caller.is_some_and(|caller| caller != *sole) => {
                is_away
            }
            State::Disabled { reach: Reach::Models(_), .. } => true,
            State::Disabled { .. } | State::Revoked { .. } => return None,
        };
        let mut back_at = member.awaiting_token(now).map(|backoff| backoff.until);
        back_at = back_at.max(health.throttled.get(name, now)).max(self.rotation.paced_until(member, lane, now));
        if health.throttled_shapes.live(now).next().is_some() {
            let names = [None, caller].map(|caller| shape_name(shape, caller));
            back_at = names.iter().map(|name| health.throttled_shapes.get(name, now)).fold(back_at, Option::max);
        }
        is_last_resort |= is_away && health.maybe_throttled.get(name, now).is_some();
        // An account without credit still gives out the results that were paid for.
        if lane.bucket != Bucket::Lookups {
            back_at = back_at.max(health.cooling_until(now).filter(|_| !is_on_trial));
            match health.breakers.hold(name, caller, now) {
                Hold::Clear => {}
                Hold::LastResort => is_last_resort = true,
                Hold::Until(until) => back_at = back_at.max(Some(until)),
            }
        }
        Some((back_at, is_last_resort))
    }

    /// With no probes, a client's request has to be the try of an account that is out.
    fn is_on_trial(&self, member: &Member, now: Millis) -> bool {
        !self.sends_probes() && member.health.next_try().is_some_and(|at| at <= now)
    }

    fn is_out_for_model(&self, member: &Member, demand: &Demand<'_>) -> bool {
        let probed = member.health.refused_models();
        !probed.is_empty()
            && !self.is_on_trial(member, demand.now)
            && demand.target_on(member).is_some_and(|target| probed.contains(&target.model))
    }

    /// A host that refuses the Worker's location does so for every account.
    fn refused_location(&self, member: &Member, tried: &Tried) -> bool {
        let host = |member: &'_ Member| {
            let settings = &member.account.settings;
            (settings.provider, settings.base_url.clone(), settings.resource.clone(), settings.region.clone())
        };
        let mut refusers = (tried.refusals.iter())
            .filter(|refusal| refusal.blames == Blame::Location)
            .filter_map(|refusal| self.members.get(&refusal.account_id));
        refusers.any(|refuser| host(refuser) == host(member))
    }
}
