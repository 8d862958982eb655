//! What a gateway key may do, and how much of that it has used.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::error::{ApiError, FieldError};
use crate::base::fields::{Fields, is_model};
use crate::base::money::NanoUsd;
use crate::base::time::Millis;
use crate::base::token_bucket::TokenBucket;
use crate::wire::lane::Lane;
use crate::wire::model::covers;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Period {
    Day,
    #[default]
    Month,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Limits {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rpm: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_concurrent: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub models: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Millis>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub budget_usd: Option<f64>,
    #[serde(default)]
    pub budget_period: Period,
}

/// A key's spend in the current day and month, by UTC, and what is left of its `rpm`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyCounters {
    day: Spend,
    month: Spend,
    #[serde(rename = "pace")]
    pub(crate) rpm_bucket: TokenBucket,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Spend {
    until: Millis,
    spent: NanoUsd,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Balance {
    pub spent_usd: f64,
    /// Set aside for calls in flight.
    pub reserved_usd: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remaining_usd: Option<f64>,
    pub resets_at: Millis,
}

/// What a request holds that other requests may want. It has to renew that while it runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum HoldKind {
    #[default]
    Nothing,
    /// A share of its account, which the `headroom` strategy counts.
    Headroom,
    Budget,
    Slot,
}

/// A key's requests in flight.
#[derive(Clone, Copy, Default)]
pub(crate) struct InFlight {
    pub(crate) requests: u64,
    pub(crate) reserved: NanoUsd,
}

pub(crate) enum LimitError {
    /// One of the key's other requests has to end first, and may be ending now.
    Busy(ApiError),
    Firm(ApiError),
}

impl From<LimitError> for ApiError {
    fn from(refusal: LimitError) -> Self {
        let (LimitError::Busy(error) | LimitError::Firm(error)) = refusal;
        error
    }
}

impl Period {
    fn end(self, now: Millis) -> Millis {
        match self {
            Self::Day => now.end_of_day(),
            Self::Month => now.end_of_month(),
        }
    }
}

impl KeyCounters {
    pub fn spent(&self, period: Period, now: Millis) -> NanoUsd {
        let spend = if period == Period::Day { self.day } else { self.month };
        if now < spend.until { spend.spent } else { NanoUsd(0) }
    }

    pub(crate) fn charge(&mut self, cost: NanoUsd, now: Millis) {
        for (spend, until) in [(&mut self.day, Period::Day.end(now)), (&mut self.month, Period::Month.end(now))] {
            if spend.until < until {
                *spend = Spend { until, spent: NanoUsd(0) };
            }
            spend.spent = spend.spent.plus(cost);
        }
    }

    /// Only the day and the month that were charged get it back.
    pub(crate) fn refund(&mut self, amount: NanoUsd, charged: Millis) {
        for (spend, until) in [(&mut self.day, Period::Day.end(charged)), (&mut self.month, Period::Month.end(charged))]
        {
            if spend.until == until {
                spend.spent = spend.spent.minus(amount);
            }
        }
    }
}

impl Limits {
    pub(crate) fn parse(fields: &mut Fields) -> Result<Self, FieldError> {
        const INSTANT: &str = "Unix milliseconds, or an RFC 3339 time";
        let expiry = fields.optional::<Value>("expires_at", INSTANT, |given| instant(given).is_some())?;
        Ok(Self {
            rpm: fields.optional_number("rpm", 1..=1_000_000)?,
            max_concurrent: fields.optional_number("max_concurrent", 1..=100_000)?,
            models: fields.optional::<Vec<String>>("models", "a list of 1 to 100 model names", |all| {
                (1..=100).contains(&all.len()) && all.iter().all(is_model)
            })?,
            expires_at: expiry.as_ref().and_then(instant),
            budget_usd: fields
                .optional("budget_usd", "dollars, from 0 to 9,000,000", |usd| (0.0..=9e6).contains(usd))?,
            budget_period: fields.optional("budget_period", "`day` or `month`", |_| true)?.unwrap_or_default(),
        })
    }

    pub(crate) fn hold_kind(&self) -> HoldKind {
        match (self.max_concurrent, self.budget_usd) {
            (Some(_), _) => HoldKind::Slot,
            (None, Some(_)) => HoldKind::Budget,
            (None, None) => HoldKind::Nothing,
        }
    }

    pub fn check_expiry(&self, now: Millis) -> Result<(), ApiError> {
        match self.expires_at {
            Some(expiry) if expiry <= now => Err(ApiError::new(401, "this gateway key has expired")),
            _ => Ok(()),
        }
    }

    pub(crate) fn allows(&self, model: &str) -> bool {
        self.models.as_ref().is_none_or(|allowed| allowed.iter().any(|entry| covers(entry, model)))
    }

    pub(crate) fn check_models(&self, lane: &Lane) -> Result<(), ApiError> {
        let Some(allowed) = &self.models else { return Ok(()) };
        match lane.models().find(|model| !self.allows(model)) {
            Some(model) => Err(ApiError::new(
                403,
                format!("model: {model} is not allowed; this gateway key may use {}", allowed.join(", ")),
            )),
            None => Ok(()),
        }
    }

    pub(crate) fn check_load(
        &self,
        counters: &KeyCounters,
        in_flight: InFlight,
        now: Millis,
    ) -> Result<(), LimitError> {
        if let Some((rpm, at)) = self.rpm.and_then(|rpm| Some((rpm, counters.rpm_bucket.available_at(rpm, now)?))) {
            let error = ApiError::new(429, format!("this gateway key is over its limit of {rpm} requests a minute"));
            return Err(LimitError::Firm(error.retry_after(now.secs_until(at))));
        }
        match self.max_concurrent.filter(|most| in_flight.requests >= *most) {
            Some(most) => Err(busy(format!("this gateway key is at its limit of {most} requests at once"))),
            None => Ok(()),
        }
    }

    /// A call may start while anything is left. A batch can be huge, so it gives what it `needs`, which must fit.
    pub(crate) fn check_budget(
        &self,
        counters: &KeyCounters,
        in_flight: InFlight,
        needs: NanoUsd,
        now: Millis,
    ) -> Result<(), LimitError> {
        let Some(budget) = self.budget_usd else { return Ok(()) };
        let left = NanoUsd::from_usd(budget).minus(counters.spent(self.budget_period, now));
        let needs = needs.max(NanoUsd(1));
        if left < needs {
            let end = self.budget_period.end(now);
            let state = match left.0 {
                0 => "is spent".into(),
                _ => format!("has ${:.2} left, and this batch could cost ${:.2}", left.usd(), needs.usd()),
            };
            let message =
                format!("this gateway key's budget of ${budget} {state}; it resets on {} at 00:00 UTC", end.date());
            return Err(LimitError::Firm(ApiError::budget_spent(message, now.secs_until(end))));
        }
        match left.minus(in_flight.reserved) < needs {
            true => Err(busy("the rest of this gateway key's budget is set aside for its calls in flight".into())),
            false => Ok(()),
        }
    }

    pub(crate) fn balance(&self, counters: &KeyCounters, reserved: NanoUsd, now: Millis) -> Balance {
        let spent = counters.spent(self.budget_period, now);
        Balance {
            spent_usd: spent.usd(),
            reserved_usd: reserved.usd(),
            remaining_usd: self.budget_usd.map(|budget| NanoUsd::from_usd(budget).minus(spent).usd()),
            resets_at: self.budget_period.end(now),
        }
    }
}

fn busy(message: String) -> LimitError {
    LimitError::Busy(ApiError::new(429, message).retry_after(1))
}

/// A number below the year 2001 is seconds, given by mistake.
fn instant(given: &Value) -> Option<Millis> {
    let written = || Millis::from_rfc3339(given.as_str()?);
    given.as_u64().filter(|ms| (1_000_000_000_000..1 << 48).contains(ms)).map(Millis).or_else(written)
}
