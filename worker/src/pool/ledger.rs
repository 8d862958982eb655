//! The pool in memory, kept in step with storage. Nothing here awaits, so each command is atomic.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tidegate_core::config::Config;
use tidegate_core::error::ApiError;
use tidegate_core::keys;
use tidegate_core::pool::{Member, Pool};
use tidegate_core::vault::Vault;

use super::mirror::record_name;
use super::store::Store;
use super::{Command, Grant, Report};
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

    pub(super) fn apply(&mut self, command: Command) -> Result<Value, ApiError> {
        let answer = self.answer(command);
        for member in self.pool.take_changed() {
            self.store.put_health(&member.account.settings.id, &member.health)?;
        }
        answer
    }

    fn answer(&mut self, command: Command) -> Result<Value, ApiError> {
        let now = js::now();
        match command {
            Command::Authorize { key_hash } => self.key_id(&key_hash).map(|_| Value::Null),
            Command::Lease { key_hash, lane, tried, previous } => {
                if let Some(outcome) = &previous {
                    self.pool.settle(outcome, now);
                }
                let key_id = self.key_id(&key_hash)?;
                let grant =
                    self.pool.lease(&lane, &tried, now).map(|lease| Grant { lease, config: self.pool.config.clone() });
                Ok(json!((key_id, grant)))
            }
            Command::Settle { outcome, failed } => {
                if let Some(outcome) = &outcome {
                    self.pool.settle(outcome, now);
                }
                self.counters.requests_served += 1;
                self.counters.errors_total += u64::from(failed);
                self.counters.turn = self.pool.turn;
                self.store.set_meta(COUNTERS, &self.counters).map(|()| Value::Null)
            }
            Command::Report => Ok(json!(Report {
                mode: self.pool.config.mode,
                pool: self.pool.view(now),
                requests_served: self.counters.requests_served,
                errors_total: self.counters.errors_total,
            })),
            Command::Admin(command) => self.manage(command, now),
        }
    }

    fn key_id(&self, key_hash: &str) -> Result<String, ApiError> {
        self.store.key_id(key_hash)?.ok_or_else(keys::refused)
    }
}
