//! The operator's commands on trust rules.

use serde_json::{Value, json};
use tidegate_core::access::limits::{KeyCounters, WithBalance};
use tidegate_core::access::trust::rule::{self, MAX_RULES, TrustRule};
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::backup::Counted;

use super::state::PoolState;

impl PoolState {
    pub(super) fn list_trust_rules(&self, now: Millis) -> Result<Value, ApiError> {
        let views: Vec<Value> = self.store.trust_rules()?.into_iter().map(|rule| self.rule_view(rule, now)).collect();
        Ok(json!({"rules": views, "refusals": self.coordinator.books.stats.exchanges.refusals}))
    }

    pub(super) fn add_trust_rule(&mut self, request: Value, now: Millis) -> Result<Value, ApiError> {
        let rule = TrustRule::new(request, now)?;
        self.require_no_trust_rule(&rule.id)?;
        self.require_named(&rule.limits)?;
        if self.store.trust_rule_ids()?.len() >= MAX_RULES {
            return Err(ApiError::new(400, format!("a gateway has at most {MAX_RULES} trust rules")));
        }
        let stored = self.put_new_trust_rule(Counted::new(rule, KeyCounters::default()), now)?;
        Ok(self.rule_view(stored, now))
    }

    /// It takes nothing over from a removed rule of its name.
    pub(super) fn put_new_trust_rule(
        &mut self,
        mut rule: Counted<TrustRule>,
        now: Millis,
    ) -> Result<Counted<TrustRule>, ApiError> {
        if let Some(removed) = self.store.removed_trust_rule(&rule.record.id)? {
            rule.record = rule.record.voiding(&removed, now);
        }
        self.forget_counters(&rule.record.principal().id)?;
        self.store.put_trust_rule(&rule).map(|()| rule)
    }

    pub(super) fn change_trust_rule(&self, id: &str, patch: Value, now: Millis) -> Result<Value, ApiError> {
        let mut rule = self.trust_rule(id)?;
        rule.record = rule.record.patched(patch, now)?;
        self.require_named(&rule.record.limits)?;
        self.store.put_trust_rule(&rule)?;
        Ok(self.rule_view(rule, now))
    }

    pub(super) fn remove_trust_rule(&self, id: &str, now: Millis) -> Result<Value, ApiError> {
        self.trust_rule(id)?;
        self.store.remove_trust_rule(id, now).map(|()| json!({"id": id, "removed": true}))
    }

    pub(super) fn require_no_trust_rule(&self, id: &str) -> Result<(), ApiError> {
        let taken = |_| Err(ApiError::new(409, format!("id: a trust rule named {id} already exists")));
        self.store.trust_rule(id)?.map_or(Ok(()), taken)
    }

    fn trust_rule(&self, id: &str) -> Result<Counted<TrustRule>, ApiError> {
        self.store.trust_rule(id)?.ok_or_else(|| rule::not_found(id))
    }

    fn rule_view(&self, Counted { record, counters, .. }: Counted<TrustRule>, now: Millis) -> Value {
        let balance = self.coordinator.key_view(record.principal(), &counters, now).balance;
        json!(WithBalance::new(record, balance))
    }
}
