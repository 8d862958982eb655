//! An account, with what the pool has learnt about it.

use alloc::string::String;
use serde_json::Value;

use super::{Bucket, Lane};
use crate::account::Account;
use crate::error::FieldError;
use crate::health::{Health, State};
use crate::keys::Caller;
use crate::time::Millis;

#[derive(Clone, Debug)]
pub struct Member {
    pub account: Account,
    /// Rises with every admin change, so that an outcome from before one is ignored.
    pub version: u64,
    pub health: Health,
}

impl Member {
    pub fn stored(account: Account, record_version: u64, health: Health) -> Self {
        Self { account, version: health.leased_as.unwrap_or(record_version), health }
    }

    /// Enabling the account or replacing its credential is the operator's word that the trouble is
    /// over, so it clears what the pool had learnt.
    pub fn patched(&self, patch: Value) -> Result<(Account, Health), FieldError> {
        let mended = patch.get("enabled") == Some(&Value::Bool(true))
            || patch.get("auth").is_some()
            || patch.get("workspace_id").is_some();
        Ok((
            self.account.patched(patch)?,
            if mended { Health::default() } else { Health { leased_as: None, ..self.health.clone() } },
        ))
    }

    pub(crate) fn is_disabled(&self) -> bool {
        !self.account.enabled || matches!(self.health.state, State::Disabled { .. })
    }

    pub(crate) fn resting_until(&self, now: Millis) -> Option<Millis> {
        self.health.resting_until(now).max(self.awaiting_token(now).map(|backoff| backoff.until))
    }

    /// When it can next take this lane, if not now. `name` is the lane's.
    pub(super) fn back_at(&self, lane: &Lane, name: &str, caller: Option<Caller>, now: Millis) -> Option<Millis> {
        // An account without credit still gives out the results that were paid for.
        let resting = if lane.bucket == Bucket::Lookups || self.health.wants_second_opinion(caller) {
            self.awaiting_token(now).map(|backoff| backoff.until)
        } else {
            self.resting_until(now)
        };
        resting.max(self.health.throttled.get(name, now))
    }

    pub(super) fn has_model(&self, lane: &Lane, name: &str, now: Millis) -> bool {
        lane.models().all(|model| self.account.settings.allows(model))
            && self.health.not_offered.get(name, now).is_none()
    }

    pub(super) fn offers(&self, lane: &Lane, name: &str, now: Millis) -> bool {
        let settings = &self.account.settings;
        self.has_model(lane, name, now)
            && settings.lacks.is_disjoint(&lane.features)
            && !(lane.bucket == Bucket::Uploads && settings.lacks.contains(&crate::features::Feature::Files))
            && settings.provider.provider().serves(&self.account, lane)
    }

    pub(super) fn id(&self) -> &String {
        &self.account.settings.id
    }
}
