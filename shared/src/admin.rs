//! What the admin API shows of the pool.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

use crate::account::Settings;
use crate::config::{Mode, Strategy};
use crate::health::{Deadlines, State};
use crate::keys::KeyView;
use crate::pool::{Member, Pool};
use crate::spending::Row;
use crate::stats::{Point, Recent};
use crate::time::Millis;

pub const SWITCHED_OFF: &str = "disabled by the operator";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Available,
    CoolingDown,
    Disabled,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Available => "available",
            Self::CoolingDown => "cooling_down",
            Self::Disabled => "disabled",
        }
    }
}

/// All that the dashboard and `status --watch` show.
#[derive(Debug, Serialize, Deserialize)]
pub struct Overview {
    pub time: Millis,
    pub mode: Mode,
    pub strategy: Strategy,
    pub pool: PoolView,
    pub in_flight: usize,
    pub today: Row,
    /// The keys that have spent most this month.
    pub keys: Vec<KeyView>,
    pub minutes: Vec<Point>,
    pub hours: Vec<Point>,
    pub recent: Vec<Recent>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AccountView {
    #[serde(flatten)]
    pub settings: Settings,
    pub status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cooldown_remaining_secs: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_error: Option<String>,
    /// Seconds left, by model. The account still serves other models.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub throttled_models: BTreeMap<String, u64>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub skipped_models: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Counts {
    pub accounts_total: usize,
    pub accounts_available: usize,
    pub accounts_cooling: usize,
    pub accounts_disabled: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PoolView {
    pub status: PoolStatus,
    #[serde(flatten)]
    pub counts: Counts,
    pub accounts: Vec<AccountView>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PoolStatus {
    Healthy,
    Degraded,
    /// No account can serve any model.
    Unhealthy,
}

impl Member {
    pub fn view(&self, now: Millis) -> AccountView {
        let remaining = |deadlines: &Deadlines| -> BTreeMap<String, u64> {
            deadlines.live(now).map(|(name, until)| (name.clone(), now.secs_until(until))).collect()
        };
        let throttled_models = remaining(&self.health.throttled);
        let resting = self.resting_until(now).map(|until| now.secs_until(until));
        let refresh_error = self.health.refresh.as_ref().map(|backoff| backoff.reason.clone());
        let (status, cooldown_remaining_secs, last_error) = match &self.health.state {
            _ if !self.account.enabled => (Status::Disabled, None, Some(SWITCHED_OFF.into())),
            State::Disabled { reason } => (
                Status::Disabled,
                None,
                Some(self.remedy().map_or_else(|| reason.clone(), |remedy| format!("{reason}; {remedy}"))),
            ),
            _ if self.awaiting_token(now).is_some() => (Status::CoolingDown, resting, refresh_error),
            State::Cooling { reason, .. } if resting.is_some() => (Status::CoolingDown, resting, Some(reason.clone())),
            State::Broken { reason, .. } if resting.is_some() => {
                (Status::CoolingDown, resting, Some(format!("breaker open: {reason}")))
            }
            _ if !throttled_models.is_empty() => {
                let names: Vec<&str> = throttled_models.keys().map(String::as_str).collect();
                let reason = format!("rate limited on {} (HTTP 429)", names.join(", "));
                (Status::CoolingDown, throttled_models.values().max().copied(), Some(reason))
            }
            _ => (Status::Available, None, refresh_error),
        };
        AccountView {
            settings: self.account.settings.clone(),
            status,
            cooldown_remaining_secs,
            last_error,
            throttled_models,
            skipped_models: remaining(&self.health.not_offered),
        }
    }
}

impl Pool {
    pub fn view(&self, now: Millis) -> PoolView {
        let accounts: Vec<AccountView> = self.members.values().map(|member| member.view(now)).collect();
        let count = |status| accounts.iter().filter(|account| account.status == status).count();
        let counts = Counts {
            accounts_total: accounts.len(),
            accounts_available: count(Status::Available),
            accounts_cooling: count(Status::CoolingDown),
            accounts_disabled: count(Status::Disabled),
        };
        let serves = |member: &Member| !member.is_disabled() && member.resting_until(now).is_none();
        let status = if self.config.mode == Mode::Passthrough {
            PoolStatus::Healthy
        } else if !self.members.values().any(serves) {
            PoolStatus::Unhealthy
        } else if counts.accounts_available == counts.accounts_total {
            PoolStatus::Healthy
        } else {
            PoolStatus::Degraded
        };
        PoolView { status, counts, accounts }
    }
}
