//! The pool in memory, kept in step with storage. Nothing here awaits, so each command is atomic.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tidegate_core::auth::Auth;
use tidegate_core::config::{Config, Mode};
use tidegate_core::error::ApiError;
use tidegate_core::oauth::{TokenError, Tokens};
use tidegate_core::pool::{Bucket, Lane, Member, Outcome, Placement, Pool};
use tidegate_core::vault::Vault;
use tidegate_core::{keys, passthrough, resources};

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

    pub(super) fn passthrough(&self) -> Option<&Config> {
        Some(&self.pool.config).filter(|config| config.mode == Mode::Passthrough)
    }

    pub(super) fn placement(&self, key_id: &str, lane: &Lane, names: &BTreeSet<String>) -> Result<Placement, ApiError> {
        if self.passthrough().is_some() {
            return Err(passthrough::wrong_header());
        }
        if lane.bucket == Bucket::Uploads {
            return Ok(Placement::for_upload(key_id, self.store.holder_of_newest_file(key_id)?));
        }
        Ok(Placement { pin: resources::holder(names, |id| self.store.holder(key_id, id))?, ..Placement::default() })
    }

    pub(super) fn settle(&mut self, outcomes: &[Outcome]) {
        for outcome in outcomes {
            self.pool.settle(outcome, js::now());
        }
    }

    /// Stores a value in `meta`, sealed.
    pub(super) fn seal(&self, name: &str, value: &impl Serialize) -> Result<(), ApiError> {
        self.store.set_meta(name, &self.vault.seal(name, 0, value, js::random()?)?)
    }

    pub(super) fn unseal<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, ApiError> {
        self.store.meta::<String>(name)?.map(|sealed| Ok(self.vault.open(name, &sealed)?.0)).transpose()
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
