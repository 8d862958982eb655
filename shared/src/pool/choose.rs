//! The strategies: which of the accounts that can serve gets a request.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use super::headroom::Room;
use super::{Member, Pool};
use crate::config::Strategy;
use crate::keys::Caller;
use crate::time::Millis;
use crate::wire::shape::Shape;

/// A conversation waits this long for room at home, as moving costs its whole cache.
const WAIT_AT_HOME_MS: u64 = 1000;
/// Cache reads are not metered, and most of a later turn is one.
const CACHED_SHARE: u64 = 10;

/// Where a request should go, apart from the strategy.
#[derive(Default)]
pub struct Placement {
    pub caller: Option<Caller>,
    pub shape: Shape,
    /// The account that holds what the request names. No other will do.
    pub pin: Option<String>,
    /// The account to stay on while it can serve.
    pub home: Option<String>,
    /// Stands in for the round-robin position, so that calls with one seed agree.
    pub seed: Option<u64>,
    /// For `headroom`: a guess at the request's input, and each account's calls in flight.
    pub input_tokens: u64,
    pub in_flight: BTreeMap<String, u64>,
}

impl Placement {
    pub(super) fn admits(&self, member: &Member) -> bool {
        self.pin.as_ref().is_none_or(|pin| pin == member.id())
    }

    pub(super) fn is_home(&self, member: &Member) -> bool {
        self.home.as_ref() == Some(member.id())
    }

    pub(super) fn tokens_on(&self, member: &Member) -> u64 {
        if self.is_home(member) { self.input_tokens / CACHED_SHARE } else { self.input_tokens }
    }
}

impl Pool {
    /// Gives the account, and how many milliseconds it is expected to need before it has room.
    pub(super) fn choose<'a>(
        &self,
        candidates: &[&'a Member],
        lane: &str,
        placement: &Placement,
        now: Millis,
    ) -> Option<(&'a Member, u64)> {
        if self.config.strategy == Strategy::Headroom && placement.seed.is_none() {
            return self.roomiest(candidates, lane, placement, now);
        }
        let best = candidates.iter().map(|member| member.account.settings.priority).min()?;
        let mut tier = candidates.iter().copied().filter(|member| member.account.settings.priority == best);
        let home = candidates.iter().copied().find(|member| placement.is_home(member));
        let chosen = home.or_else(|| {
            if self.config.strategy == Strategy::FirstAvailable {
                return tier.next();
            }
            let turn = placement.seed.unwrap_or(self.rotation.turn);
            let position = turn.checked_rem(tier.clone().map(|member| member.account.settings.weight).sum())?;
            let mut covered = 0;
            tier.find(|member| {
                covered += member.account.settings.weight;
                position < covered
            })
        });
        chosen.map(|member| (member, 0))
    }

    fn roomiest<'a>(
        &self,
        candidates: &[&'a Member],
        lane: &str,
        placement: &Placement,
        now: Millis,
    ) -> Option<(&'a Member, u64)> {
        let room = |member: &&'a Member| (*member, self.gauges.room(member, lane, placement.tokens_on(member), now));
        let home = candidates.iter().find(|member| placement.is_home(member)).map(room);
        if let Some((member, room)) = home.filter(|(_, room)| room.wait_ms <= WAIT_AT_HOME_MS) {
            return Some((member, room.wait_ms));
        }
        let mut rooms: Vec<(&Member, Room)> = candidates.iter().map(room).collect();
        // Equals take turns.
        rooms.rotate_left(self.rotation.turn.checked_rem(candidates.len() as u64)? as usize);
        let share = |(member, room): &(&Member, Room)| {
            let (weight, in_flight) =
                (member.account.settings.weight, placement.in_flight.get(member.id()).unwrap_or(&0));
            room.share.unwrap_or(weight as f64 / (weight + in_flight) as f64)
        };
        let rank = |(member, room): &(&Member, Room)| (room.wait_ms, member.account.settings.priority);
        let best = rooms.iter().min_by(|a, b| rank(a).cmp(&rank(b)).then(share(b).total_cmp(&share(a))));
        best.map(|(member, room)| (*member, room.wait_ms))
    }
}
