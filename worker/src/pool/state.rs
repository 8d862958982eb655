//! The pool in memory, kept in step with storage. Nothing here awaits, so each command is atomic.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};
use std::rc::Rc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tidegate_core::access::keys::{self, KeyRecord};
use tidegate_core::access::lineage::Lineage;
use tidegate_core::access::trust::workload::Workload;
use tidegate_core::accounts::auth::Auth;
use tidegate_core::accounts::oauth::{TokenError, Tokens};
use tidegate_core::accounts::vault::Vault;
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::Coordinator;
use tidegate_core::coordinator::storage::Storage;
use tidegate_core::coordinator::write_buffer::WriteBuffer;
use tidegate_core::routing::lease::Leased;
use tidegate_core::routing::member::Member;
use tidegate_core::routing::pool::{Pool, Rotation};
use tidegate_core::settings::config::Config;
use tidegate_core::telemetry::alerts::Webhook;

use super::mirror::record_name;
use super::protocol::{Decision, Grant, LeaseOrder, Report};
use super::store::{HashOwner, Store};
use crate::js;

/// The sealed values in `meta`.
pub(super) const CONFIG: &str = "config";
pub(super) const IDENTITY: &str = "identity";
pub(super) const TRACING: &str = "tracing";
pub(super) const WEBHOOKS: &str = "webhooks";
const MAX_CACHED_KEYS: usize = 20_000;

pub(super) struct PoolState {
    pub(super) coordinator: Coordinator,
    pub(super) store: Store,
    pub(super) vault: Vault,
    pub(super) maintenance: Maintenance,
    pub(super) config_version: u64,
    pub(super) keys: KeyCache,
    pub(super) webhooks: Vec<Webhook>,
    /// When a batch that the alarm does not know of yet is first due.
    pub(super) new_reconciliation: Option<Millis>,
}

/// Any change of a gateway key's hashes clears it.
#[derive(Default)]
pub(super) struct KeyCache {
    by_hash: BTreeMap<String, HashOwner>,
    checksums: Option<Vec<u32>>,
}

/// From the content, so that it means the same to a Pool that has restarted or been rebuilt.
pub(super) fn version_of(config: &Config) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(json!(config).to_string().as_bytes());
    hasher.finish()
}

impl PoolState {
    pub(super) fn load(store: Store, vault: Vault) -> Result<Self, ApiError> {
        let mut members = Vec::new();
        for row in store.accounts()? {
            if let Some(sealed) = &row.sealed {
                let (account, version) = vault.open(&record_name(&row.id), sealed)?;
                members.push(Member::stored(account, version, row.health()?));
            }
        }
        let config = Config::parse(match store.meta::<String>(CONFIG)? {
            Some(sealed) => vault.open(CONFIG, &sealed)?.0,
            None => json!({}),
        })?;
        let Snapshot { books, rotation, maintenance } = Snapshot::load(&store)?;
        let config_version = version_of(&config);
        let coordinator = Coordinator { pool: Pool::new(config, members, rotation), books };
        let mut state = Self {
            coordinator,
            store,
            vault,
            maintenance,
            config_version,
            keys: KeyCache::default(),
            webhooks: Vec::new(),
            new_reconciliation: None,
        };
        state.webhooks = state.unseal(WEBHOOKS)?.unwrap_or_default();
        state.coordinator.books.alerts.is_on = !state.webhooks.is_empty();
        state.coordinator.books.spans.tracing = state.unseal(TRACING)?.flatten();
        state.reseal().map(|()| state)
    }

    /// Moves every record that the previous master key sealed to the current one. The alarm then updates KV.
    fn reseal(&self) -> Result<(), ApiError> {
        if !self.vault.is_rotating() {
            return Ok(());
        }
        for row in self.store.accounts()? {
            let is_stale = row.sealed.is_some_and(|sealed| self.vault.is_stale(&record_name(&row.id), &sealed));
            if let Some(member) = self.coordinator.pool.members.get(&row.id).filter(|_| is_stale) {
                self.commit(&member.account, &member.health)?;
            }
        }
        for name in [CONFIG, IDENTITY, TRACING, WEBHOOKS] {
            if self.store.meta::<String>(name)?.is_some_and(|sealed| self.vault.is_stale(name, &sealed)) {
                self.seal(name, &self.unseal::<Value>(name)?)?;
            }
        }
        Ok(())
    }

    pub(super) fn store_health(&mut self) -> Result<(), ApiError> {
        self.coordinator
            .pool
            .take_changed()
            .try_for_each(|member| self.store.put_health(&member.account.settings.id, &member.health))
    }

    /// The caller, if it is good for a request now.
    pub(super) fn lineage(&mut self, hash: &str) -> Result<Lineage, ApiError> {
        let (now, workload) = (js::now(), Workload::decode(hash));
        let key = match &workload {
            Some(workload) => {
                workload.key(self.store.principal(&workload.id)?).map_err(|error| about(error, &workload.id))?
            }
            None => self.key(hash, now)?,
        };
        let mut lineage = self.store.lineage(key)?;
        lineage.check_in_force(now).map_err(|error| about(error, &lineage.key.id))?;
        // A token had to be good only when its request arrived, so that a long call can still fail over.
        if let Some(workload) = workload {
            lineage.end_by(workload.expires_at);
        }
        Ok(lineage)
    }

    fn key(&mut self, hash: &str, now: Millis) -> Result<Rc<KeyRecord>, ApiError> {
        let by_hash = &mut self.keys.by_hash;
        if !by_hash.contains_key(hash) {
            let owner = self.store.owner_of(hash)?.ok_or_else(keys::invalid_key)?;
            if by_hash.len() >= MAX_CACHED_KEYS {
                by_hash.clear();
            }
            by_hash.insert(hash.into(), owner);
        }
        let owner = by_hash.get(hash).ok_or_else(keys::invalid_key)?;
        match (owner.revoked_at, owner.until) {
            (Some(at), _) => {
                Err(keys::invalid_key().about_key(&owner.id, format!("the key was revoked at {}", at.rfc3339())))
            }
            (_, Some(until)) if until <= now => {
                let why = format!("the key has been rotated, and this secret ended at {}", until.rfc3339());
                Err(keys::invalid_key().about_key(&owner.id, why))
            }
            _ => self.store.principal(&owner.id)?.ok_or_else(keys::invalid_key),
        }
    }

    pub(super) fn checksums(&mut self) -> Result<&Vec<u32>, ApiError> {
        let checksums = match self.keys.checksums.take() {
            Some(checksums) => checksums,
            None => self
                .store
                .key_hashes(js::now())?
                .iter()
                .map(|hash| keys::checksum(hash))
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect(),
        };
        Ok(self.keys.checksums.insert(checksums))
    }

    /// Also gives the account whose token has to be refreshed first, if any. The grant then says to ask again.
    pub(super) fn grant(&mut self, order: &LeaseOrder) -> Result<(Grant, Option<String>), ApiError> {
        let LeaseOrder { key_hash, lease_request: request, config_version, rewrites_checksum } = order;
        let (lineage, mut to_refresh, now) = (self.lineage(key_hash)?, None, js::now());
        let is_outdated = rewrites_checksum.is_some_and(|used| self.coordinator.is_outdated(request, used, now));
        let leased = if is_outdated {
            Ok(Leased::Wait(0))
        } else {
            self.coordinator.lease_for(&lineage, request, &self.store, now)
        };
        let leased = leased.map(|leased| match leased {
            Leased::Ready(lease) => Decision::Ready(lease),
            Leased::Wait(ms) => Decision::Wait(ms),
            Leased::PassThrough => Decision::PassThrough,
            Leased::AfterRefresh(account_id) => {
                to_refresh = Some(account_id);
                Decision::Wait(0)
            }
        });
        let grant = Grant {
            leased,
            hold_kind: self.coordinator.hold_kind(&lineage),
            config: (*config_version != Some(self.config_version))
                .then(|| (self.config_version, self.coordinator.pool.config.clone())),
            awaits_refresh: to_refresh.is_some(),
            awaits_budget: self.coordinator.books.is_waiting(request.id, now),
            is_outdated,
        };
        Ok((grant, to_refresh))
    }

    /// Stores a value in `meta`, sealed.
    pub(super) fn seal(&self, name: &str, value: &impl Serialize) -> Result<(), ApiError> {
        self.store.set_meta(name, &self.vault.seal(name, 0, value, js::random()?)?)
    }

    pub(super) fn unseal<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, ApiError> {
        self.store.meta::<String>(name)?.map(|sealed| Ok(self.vault.open(name, &sealed)?.0)).transpose()
    }

    pub(super) fn report(&self) -> Result<Report, ApiError> {
        let Coordinator { pool, books } = &self.coordinator;
        let vault = json!({
            "master_key_fingerprint": self.vault.fingerprint, "has_previous_key": self.vault.is_rotating(),
            "awaiting_kv": self.store.unmirrored()?.len(),
        });
        Ok(Report {
            vault,
            mode: pool.config.mode,
            pool: pool.view(js::now()),
            requests_served: books.stats.requests_served,
            errors_total: books.stats.errors_total,
        })
    }

    pub(super) fn metrics(&self, now: Millis) -> Result<String, ApiError> {
        let Coordinator { pool, books } = &self.coordinator;
        let groups = self.store.groups()?.into_iter().map(|group| (group.record.principal(), group.counters));
        let rules = self.store.trust_rules()?.into_iter().map(|rule| (rule.record.principal(), rule.counters));
        let shared: Vec<_> =
            groups.chain(rules).map(|(record, counters)| self.coordinator.key_view(record, &counters, now)).collect();
        Ok(books.stats.prometheus(&pool.view(now), books.requests_in_flight(now))
            + &books.stats.prometheus_of_access(&shared, books.requests_waiting(now)))
    }

    /// The output gate holds every reply until this write is durable, so a rotated token is stored before use.
    pub(super) fn refreshed(
        &mut self,
        id: &str,
        asked: &Auth,
        result: Result<Tokens, TokenError>,
    ) -> Result<(), ApiError> {
        self.coordinator.books.stats.count_refresh(id, result.is_ok());
        self.coordinator.books.unsaved = true;
        match self.coordinator.pool.refreshed(id, asked, result, js::now()).cloned() {
            Some(member) => self.commit(&member.account, &member.health).map(drop),
            None => Ok(()),
        }
    }
}

fn about(error: ApiError, key_id: &str) -> ApiError {
    let why = error.message.clone();
    error.about_key(key_id, why)
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Snapshot<B = WriteBuffer, R = Rotation> {
    pub(super) books: B,
    pub(super) rotation: R,
    #[serde(rename = "upkeep")]
    pub(super) maintenance: Maintenance,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Maintenance {
    pub(super) saved: Millis,
    pub(super) pruned: Millis,
    #[serde(rename = "homes_since_prune")]
    pub(super) rows_since_prune: usize,
}

impl Snapshot {
    pub(super) fn load(store: &Store) -> Result<Self, ApiError> {
        Ok(store.snapshot()?.unwrap_or_default())
    }
}
