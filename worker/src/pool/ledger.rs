//! The pool in memory, kept in step with storage. Nothing here awaits, so each command is atomic.

use serde::{Deserialize, Serialize};
use serde_json::json;
use tidegate_core::auth::Auth;
use tidegate_core::config::Config;
use tidegate_core::error::ApiError;
use tidegate_core::keys;
use tidegate_core::oauth::{TokenError, Tokens};
use tidegate_core::pool::{Member, Outcome, Pool};
use tidegate_core::vault::Vault;

use super::Report;
use super::mirror::record_name;
use super::store::Store;
use crate::js;

pub(super) const CONFIG: &str = "config";
const COUNTERS: &str = "counters";

/// One row, written once a request: the Pool loses its memory after ten idle seconds.
#[derive(Default, Serialize, Deserialize)]
struct Counters {
    requests_served: u64,
    errors_total: u64,
    turn: u64,
}

pub(super) struct Ledger {
    pub(super) pool: Pool,
    pub(super) store: Store,
    pub(super) vault: Vault,
    counters: Counters,
}

impl Ledger {
    pub(super) fn load(store: Store, vault: Vault) -> Result<Self, ApiError> {
        let mut members = Vec::new();
        for row in store.accounts()? {
            if let Some(sealed) = &row.sealed {
                let (account, version) = vault.open(&record_name(&row.id), sealed)?;
                members.push(Member { account, version, health: row.health()? });
            }
        }
        let settings = match store.meta::<String>(CONFIG)? {
            Some(sealed) => vault.open(CONFIG, &sealed)?.0,
            None => json!({}),
        };
        let counters: Counters = store.meta(COUNTERS)?.unwrap_or_default();
        Ok(Self { pool: Pool::new(Config::parse(settings)?, members, counters.turn), store, vault, counters })
    }

    pub(super) fn store_health(&mut self) -> Result<(), ApiError> {
        self.pool
            .take_changed()
            .try_for_each(|member| self.store.put_health(&member.account.settings.id, &member.health))
    }

    pub(super) fn key_id(&self, key_hash: &str) -> Result<String, ApiError> {
        self.store.key_id(key_hash)?.ok_or_else(keys::refused)
    }

    pub(super) fn settle(&mut self, outcome: Option<&Outcome>) {
        if let Some(outcome) = outcome {
            self.pool.settle(outcome, js::now());
        }
    }

    pub(super) fn count_request(&mut self, failed: bool) -> Result<(), ApiError> {
        self.counters.requests_served += 1;
        self.counters.errors_total += u64::from(failed);
        self.counters.turn = self.pool.turn;
        self.store.set_meta(COUNTERS, &self.counters)
    }

    pub(super) fn report(&self) -> Report {
        Report {
            mode: self.pool.config.mode,
            pool: self.pool.view(js::now()),
            requests_served: self.counters.requests_served,
            errors_total: self.counters.errors_total,
        }
    }

    /// The output gate holds every reply until this write is durable, so a rotated token is stored before use.
    pub(super) fn refreshed(
        &mut self,
        id: &str,
        asked: &Auth,
        result: Result<Tokens, TokenError>,
    ) -> Result<(), ApiError> {
        match self.pool.refreshed(id, asked, result, js::now()).cloned() {
            Some(member) => self.commit(&member.account, &member.health).map(drop),
            None => Ok(()),
        }
    }
}
