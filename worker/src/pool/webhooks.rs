//! The operator's commands on webhooks.

use serde_json::{Value, json};
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::telemetry::alerts::{MAX_WEBHOOKS, Watch, Webhook, WebhookStatus};

use super::state::{PoolState, WEBHOOKS};
use crate::js;

impl PoolState {
    pub(super) fn list_webhooks(&self) -> Result<Value, ApiError> {
        let view = |webhook: &Webhook| Ok(webhook.view(self.store.pending_deliveries(&webhook.id)?));
        Ok(json!({"webhooks": self.webhooks.iter().map(view).collect::<Result<Vec<_>, ApiError>>()?}))
    }

    pub(super) fn add_webhook(&mut self, request: Value, now: Millis) -> Result<Value, ApiError> {
        let webhook = Webhook::new(request, js::random()?, now)?;
        if self.webhook(&webhook.id).is_ok() {
            return Err(ApiError::new(409, format!("id: a webhook named {} already exists", webhook.id)));
        }
        if self.webhooks.len() >= MAX_WEBHOOKS {
            return Err(ApiError::new(400, format!("a gateway has at most {MAX_WEBHOOKS} webhooks")));
        }
        let answer = json!(webhook.introduction());
        self.change_webhooks(|all| all.push(webhook)).map(|()| answer)
    }

    pub(super) fn remove_webhook(&mut self, id: &str) -> Result<Value, ApiError> {
        self.webhook(id)?;
        self.change_webhooks(|all| all.retain(|webhook| webhook.id != id))?;
        self.store.drop_deliveries(id, 0)?;
        Ok(json!({"id": id, "removed": true}))
    }

    /// One of the same id that is here stays, unless it may be replaced.
    pub(super) fn restore_webhooks(&mut self, saved: Vec<Webhook>, replace: bool) -> Result<(), ApiError> {
        self.change_webhooks(|all| {
            for webhook in saved {
                match all.iter_mut().find(|here| here.id == webhook.id) {
                    Some(here) if replace => *here = webhook,
                    Some(_) => {}
                    None => all.push(webhook),
                }
            }
        })
    }

    pub(super) fn webhook(&self, id: &str) -> Result<&Webhook, ApiError> {
        let found = self.webhooks.iter().find(|webhook| webhook.id == id);
        found.ok_or_else(|| ApiError::new(404, format!("no webhook is named {id}")))
    }

    pub(super) fn change_webhook_status(
        &mut self,
        id: &str,
        change: impl FnOnce(&mut WebhookStatus),
    ) -> Result<(), ApiError> {
        self.change_webhooks(|all| {
            if let Some(webhook) = all.iter_mut().find(|webhook| webhook.id == id) {
                change(&mut webhook.status);
            }
        })
    }

    fn change_webhooks(&mut self, change: impl FnOnce(&mut Vec<Webhook>)) -> Result<(), ApiError> {
        let mut webhooks = self.webhooks.clone();
        change(&mut webhooks);
        self.seal(WEBHOOKS, &webhooks)?;
        let books = &mut self.coordinator.books;
        // Nothing is watched without a webhook, so what was known would go stale.
        if webhooks.is_empty() {
            (books.alerts, books.unsaved) = (Watch::default(), true);
        }
        books.alerts.is_on = !webhooks.is_empty();
        self.webhooks = webhooks;
        Ok(())
    }
}
