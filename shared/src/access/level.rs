//! One set of limits that a call has to pass, and the refusals that say whose it is.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use core::fmt;

use super::keys::KeyRecord;
use super::limits::{Balance, KeyCounters};
use super::principal::{Principal, counted_as};
use crate::base::error::ApiError;
use crate::base::money::NanoUsd;
use crate::base::time::Millis;
use crate::wire::lane::Lane;

/// It displays as the subject of a refusal.
#[derive(Clone, Copy)]
pub(crate) struct Level<'a> {
    pub(crate) record: &'a KeyRecord,
    /// It is the caller's own, and no parent's or group's.
    pub(crate) is_own: bool,
}

/// A level's requests in flight.
#[derive(Clone, Copy, Default)]
pub(crate) struct InFlight {
    pub(crate) requests: u64,
    pub(crate) reserved: NanoUsd,
}

pub(crate) enum LimitError {
    /// The budget of `level_id` has enough left, but for the reservations of other calls.
    Reserved {
        level_id: String,
        wanted: NanoUsd,
        error: Box<ApiError>,
    },
    /// Another request has to end first, and may be ending now.
    Busy(ApiError),
    Firm(ApiError),
}

impl LimitError {
    /// The more, the likelier it is that waiting helps.
    pub(crate) fn hope(&self) -> u8 {
        match self {
            Self::Firm(error) => u8::from(!error.budget_spent),
            Self::Busy(_) => 2,
            Self::Reserved { .. } => 3,
        }
    }
}

impl From<LimitError> for ApiError {
    fn from(refusal: LimitError) -> Self {
        match refusal {
            LimitError::Reserved { error, .. } => *error,
            LimitError::Busy(error) | LimitError::Firm(error) => error,
        }
    }
}

impl fmt::Display for Level<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Principal::of(&self.record.id) {
            Principal::Key(_) if self.is_own => f.write_str("this gateway key"),
            Principal::Key(id) => write!(f, "the parent key {} ({id})", self.record.name),
            Principal::Task(_) => f.write_str("this task key"),
            Principal::Group(group) => write!(f, "the group {group}"),
            Principal::Rule(rule) | Principal::Workload { rule, .. } => write!(f, "the trust rule {rule}"),
        }
    }
}

impl<'a> Level<'a> {
    /// Of its counters.
    pub(crate) fn id(self) -> &'a str {
        counted_as(&self.record.id)
    }

    pub(crate) fn is_task(self) -> bool {
        matches!(Principal::of(&self.record.id), Principal::Task(_))
    }

    /// The time by which its spend is reckoned. A task's budget is for its whole life, so its clock stands still.
    pub(crate) fn budget_time(self, now: Millis) -> Millis {
        if self.is_task() { self.record.created_at } else { now }
    }

    pub(crate) fn budget_end(self, now: Millis) -> Millis {
        let limits = &self.record.limits;
        limits.expires_at.filter(|_| self.is_task()).unwrap_or_else(|| limits.budget_period.end(now))
    }

    pub(crate) fn spent(self, counters: &KeyCounters, now: Millis) -> NanoUsd {
        counters.spent(self.record.limits.budget_period, self.budget_time(now))
    }

    pub(crate) fn check_expiry(self, now: Millis) -> Result<(), ApiError> {
        self.record.limits.check_expiry(now).map_err(|expired| match Principal::of(&self.record.id) {
            Principal::Key(_) if self.is_own => expired,
            Principal::Group(_) => ApiError::new(401, format!("{self} has expired")),
            _ => ApiError::new(401, format!("{self} has expired or been revoked")),
        })
    }

    pub(crate) fn check_models(self, lane: &Lane) -> Result<(), ApiError> {
        let limits = &self.record.limits;
        let Some(allowed) = &limits.models else { return Ok(()) };
        match lane.models().find(|model| !limits.allows(model)) {
            Some(model) => {
                Err(ApiError::new(403, format!("model: {model} is not allowed; {self} may use {}", allowed.join(", "))))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn check_load(self, counters: &KeyCounters, in_flight: InFlight, now: Millis) -> Result<(), LimitError> {
        let limits = &self.record.limits;
        if let Some((rpm, at)) = limits.rpm.and_then(|rpm| Some((rpm, counters.rpm_bucket.available_at(rpm, now)?))) {
            let error = ApiError::new(429, format!("{self} is over its limit of {rpm} requests a minute"));
            return Err(LimitError::Firm(error.retry_after(now.secs_until(at))));
        }
        match limits.max_concurrent.filter(|most| in_flight.requests >= *most) {
            Some(most) => Err(LimitError::Busy(busy(format!("{self} is at its limit of {most} requests at once")))),
            None => Ok(()),
        }
    }

    /// A call may start while anything is left. A batch can be huge, so all that it has `wanted` must fit.
    pub(crate) fn check_budget(
        self,
        counters: &KeyCounters,
        reserved: NanoUsd,
        (wanted, must_fit): (NanoUsd, bool),
        now: Millis,
    ) -> Result<(), LimitError> {
        let Some(budget) = self.record.limits.budget_usd else { return Ok(()) };
        let left = NanoUsd::from_usd(budget).minus(self.spent(counters, now));
        let needs = if must_fit { wanted.max(NanoUsd(1)) } else { NanoUsd(1) };
        if left < needs {
            let end = self.budget_end(now);
            let state = match left.0 {
                0 => "is spent".into(),
                _ => format!("has ${:.2} left, and this batch could cost ${:.2}", left.usd(), needs.usd()),
            };
            let reset =
                if self.is_task() { String::new() } else { format!("; it resets on {} at 00:00 UTC", end.date()) };
            let message = format!("{self}'s budget of ${budget} {state}{reset}");
            return Err(LimitError::Firm(ApiError::budget_spent(message, now.secs_until(end))));
        }
        if left.minus(reserved) < needs {
            let error = busy(format!("the rest of {self}'s budget is set aside for its calls in flight"));
            return Err(LimitError::Reserved { level_id: self.id().into(), wanted, error: error.into() });
        }
        Ok(())
    }

    pub(crate) fn balance(self, counters: &KeyCounters, reserved: NanoUsd, now: Millis) -> Balance {
        let spent = self.spent(counters, now);
        Balance {
            spent_usd: spent.usd(),
            reserved_usd: reserved.usd(),
            remaining_usd: self.record.limits.budget_usd.map(|budget| NanoUsd::from_usd(budget).minus(spent).usd()),
            resets_at: self.budget_end(now),
        }
    }
}

fn busy(message: String) -> ApiError {
    ApiError::new(429, message).retry_after(1)
}
