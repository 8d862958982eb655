//! The operator's commands on groups.

use serde_json::{Value, json};
use tidegate_core::access::groups::{Group, MAX_GROUPS};
use tidegate_core::access::limits::{KeyCounters, Limits, WithBalance};
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::backup::Counted;

use super::state::PoolState;

impl PoolState {
    pub(super) fn list_groups(&self, now: Millis) -> Result<Value, ApiError> {
        let views: Vec<Value> = self.store.groups()?.into_iter().map(|group| self.group_view(group, now)).collect();
        Ok(json!({"groups": views}))
    }

    pub(super) fn add_group(&mut self, request: Value, now: Millis) -> Result<Value, ApiError> {
        let group = Counted::new(Group::new(request, now)?, KeyCounters::default());
        self.require_no_group(&group.record.id)?;
        if self.store.groups()?.len() >= MAX_GROUPS {
            return Err(ApiError::new(400, format!("a gateway has at most {MAX_GROUPS} groups")));
        }
        self.put_new_group(&group)?;
        Ok(self.group_view(group, now))
    }

    /// A late bill can have left counters of an earlier group of its name.
    pub(super) fn put_new_group(&mut self, group: &Counted<Group>) -> Result<(), ApiError> {
        self.forget_counters(&group.record.principal().id)?;
        self.store.put_group(group)
    }

    pub(super) fn change_group(&self, id: &str, patch: Value, now: Millis) -> Result<Value, ApiError> {
        let mut group = self.group(id)?;
        group.record = group.record.patched(patch)?;
        self.store.put_group(&group)?;
        Ok(self.group_view(group, now))
    }

    /// Its members would otherwise be freed of its limits.
    pub(super) fn remove_group(&self, id: &str) -> Result<Value, ApiError> {
        self.group(id)?;
        let members = self.store.some_members(id)?;
        if !members.is_empty() {
            let message =
                format!("the group {id} has members, such as {}; move or revoke them first", members.join(", "));
            return Err(ApiError::new(409, message));
        }
        self.store.remove_group(id).map(|()| json!({"id": id, "removed": true}))
    }

    /// The group and the account that a key or a trust rule names have to exist.
    pub(super) fn require_named(&self, limits: &Limits) -> Result<(), ApiError> {
        match (&limits.group, &limits.account) {
            (Some(id), _) if self.store.group(id)?.is_none() => {
                Err(ApiError::new(400, format!("group: no group is named {id}; make it with `tidegate groups add`")))
            }
            (_, Some(id)) if self.member(id).is_err() => {
                Err(ApiError::new(400, format!("account: no account is named {id}")))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn require_no_group(&self, id: &str) -> Result<(), ApiError> {
        let taken = |_| Err(ApiError::new(409, format!("id: a group named {id} already exists")));
        self.store.group(id)?.map_or(Ok(()), taken)
    }

    fn group(&self, id: &str) -> Result<Counted<Group>, ApiError> {
        self.store.group(id)?.ok_or_else(|| ApiError::new(404, format!("no group is named {id}")))
    }

    fn group_view(&self, Counted { record, counters, .. }: Counted<Group>, now: Millis) -> Value {
        let balance = self.coordinator.key_view(record.principal(), &counters, now).balance;
        json!(WithBalance::new(record, balance))
    }
}
