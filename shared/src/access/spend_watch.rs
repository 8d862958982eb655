//! What a spender's counters remember, so that each turn in its spending is reported once.

use serde::{Deserialize, Serialize};

use crate::base::money::NanoUsd;
use crate::base::time::Millis;

const THRESHOLDS: [u64; 2] = [80, 100];
const SURGE_FACTOR: u64 = 5;
/// An hour that costs less is worth no alert, whatever is usual.
const LEAST_SURGE: NanoUsd = NanoUsd(5_000_000_000);
const HOURS_TO_LEARN: u64 = 3;
const HOURS_AVERAGED: u64 = 24;

/// The highest threshold that has been reported. A new period or another budget starts afresh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BudgetMark {
    budget: NanoUsd,
    until: Millis,
    percent: u64,
}

impl BudgetMark {
    /// The percentages of the budget that are reached for the first time.
    pub(crate) fn pass(&mut self, spent: NanoUsd, budget: NanoUsd, until: Millis) -> impl Iterator<Item = u64> + use<> {
        let before = if (self.budget, self.until) == (budget, until) { self.percent } else { 0 };
        let is_reached = move |percent: &u64| spent.0.saturating_mul(100) >= budget.0.saturating_mul(*percent);
        let reached = THRESHOLDS.into_iter().filter(is_reached);
        // It falls again when a batch's prepayment is refunded.
        *self = reached.clone().next_back().map(|percent| Self { budget, until, percent }).unwrap_or_default();
        reached.filter(move |percent| *percent > before)
    }
}

/// This hour's spend, beside a moving average of the earlier hours in which there was any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct HourlySpend {
    until: Millis,
    pub(crate) spent: NanoUsd,
    pub(crate) usual: NanoUsd,
    hours: u64,
    /// The end of the last hour that was a surge.
    surged: Millis,
}

impl HourlySpend {
    /// True if a surge begins. It lasts until a whole hour has passed without one.
    pub(crate) fn add(&mut self, cost: NanoUsd, now: Millis) -> bool {
        if self.until <= now {
            if self.spent.0 > 0 {
                self.hours = (self.hours + 1).min(HOURS_AVERAGED);
                self.usual = NanoUsd(self.usual.0 / self.hours * (self.hours - 1) + self.spent.0 / self.hours);
            }
            (self.until, self.spent) = (now.end_of_hour(), NanoUsd(0));
        }
        self.spent = self.spent.plus(cost);
        let bar = LEAST_SURGE.max(NanoUsd(self.usual.0.saturating_mul(SURGE_FACTOR)));
        let is_surge = self.hours >= HOURS_TO_LEARN && self.spent >= bar;
        is_surge && core::mem::replace(&mut self.surged, self.until).plus_secs(3600) < self.until
    }
}
