//! The pool in memory, kept in step with storage. Nothing here awaits, so each command is atomic.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};
use std::rc::Rc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tidegate_core::auth::Auth;
use tidegate_core::config::Config;
use tidegate_core::desk::{Ask, Desk};
use tidegate_core::error::ApiError;
use tidegate_core::keys::{self, KeyRecord};
use tidegate_core::oauth::{TokenError, Tokens};
use tidegate_core::pool::{Member, Pool};
use tidegate_core::time::Millis;
use tidegate_core::vault::Vault;

use super::books::{Saved, Upkeep};
use super::federation::IDENTITY;
use super::mirror::record_name;
use super::store::{Selection, Store};
use super::{Grant, Report};
use crate::js;

pub(super) const CONFIG: &str = "config";
const MOST_CACHED_KEYS: usize = 20_000;

pub(super) struct Ledger {
    pub(super) desk: Desk,
    pub(super) store: Store,
    pub(super) vault: Vault,
    pub(super) upkeep: Upkeep,
    pub(super) config_version: u64,
    pub(super) keys: KeyCache,
    /// When a batch that the alarm does not know of yet is first due.
    pub(super) new_audit: Option<Millis>,
}

/// Any change of a key clears it.
#[derive(Default)]
pub(super) struct KeyCache {
    by_hash: BTreeMap<String, Rc<KeyRecord>>,
    roster: Option<Vec<u32>>,
}

/// From the content, so that it means the same to a Pool that has restarted or been rebuilt.
pub(super) fn version_of(config: &Config) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(json!(config).to_string().as_bytes());
    hasher.finish()
}

impl Ledger {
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
        let Saved { books, rotation, upkeep } = Saved::load(&store)?;
        let config_version = version_of(&config);
        let desk = Desk { pool: Pool::new(config, members, rotation), books };
        let ledger = Self { desk, store, vault, upkeep, config_version, keys: KeyCache::default(), new_audit: None };
        ledger.reseal().map(|()| ledger)
    }

    /// Moves every record that the previous master key sealed to the current one. The alarm then updates KV.
    fn reseal(&self) -> Result<(), ApiError> {
        if !self.vault.is_rotating() {
            return Ok(());
        }
        for row in self.store.accounts()? {
            let is_stale = row.sealed.is_some_and(|sealed| self.vault.is_stale(&record_name(&row.id), &sealed));
            if let Some(member) = self.desk.pool.members.get(&row.id).filter(|_| is_stale) {
                self.commit(&member.account, &member.health)?;
            }
        }
        for name in [CONFIG, IDENTITY] {
            if self.store.meta::<String>(name)?.is_some_and(|sealed| self.vault.is_stale(name, &sealed)) {
                self.seal(name, &self.unseal::<Value>(name)?)?;
            }
        }
        Ok(())
    }

    pub(super) fn store_health(&mut self) -> Result<(), ApiError> {
        self.desk
            .pool
            .take_changed()
            .try_for_each(|member| self.store.put_health(&member.account.settings.id, &member.health))
    }

    /// The key, if it is good for a request now.
    pub(super) fn key(&mut self, hash: &str) -> Result<Rc<KeyRecord>, ApiError> {
        let key = match self.keys.by_hash.get(hash) {
            Some(key) => Rc::clone(key),
            None => {
                let record = self.store.keys(Selection::Hash(hash))?.pop().ok_or_else(keys::refused)?.record;
                if self.keys.by_hash.len() >= MOST_CACHED_KEYS {
                    self.keys.by_hash.clear();
                }
                Rc::clone(self.keys.by_hash.entry(hash.into()).or_insert(record.into()))
            }
        };
        key.limits.check_expiry(js::now()).map(|()| key)
    }

    pub(super) fn roster(&mut self) -> Result<&Vec<u32>, ApiError> {
        let roster = match self.keys.roster.take() {
            Some(roster) => roster,
            None => self
                .store
                .key_hashes()?
                .iter()
                .map(|hash| keys::mark(hash))
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect(),
        };
        Ok(self.keys.roster.insert(roster))
    }

    pub(super) fn grant(&mut self, key_hash: &str, ask: &Ask, config_version: Option<u64>) -> Result<Grant, ApiError> {
        let key = self.key(key_hash)?;
        Ok(Grant {
            leased: self.desk.lease(&key, ask, &self.store, js::now()),
            holding: self.desk.holding(&key),
            config: (config_version != Some(self.config_version))
                .then(|| (self.config_version, self.desk.pool.config.clone())),
            awaits_refresh: false,
        })
    }

    /// Stores a value in `meta`, sealed.
    pub(super) fn seal(&self, name: &str, value: &impl Serialize) -> Result<(), ApiError> {
        self.store.set_meta(name, &self.vault.seal(name, 0, value, js::random()?)?)
    }

    pub(super) fn unseal<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, ApiError> {
        self.store.meta::<String>(name)?.map(|sealed| Ok(self.vault.open(name, &sealed)?.0)).transpose()
    }

    pub(super) fn report(&self) -> Result<Report, ApiError> {
        let Desk { pool, books } = &self.desk;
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

    /// The output gate holds every reply until this write is durable, so a rotated token is stored before use.
    pub(super) fn refreshed(
        &mut self,
        id: &str,
        asked: &Auth,
        result: Result<Tokens, TokenError>,
    ) -> Result<(), ApiError> {
        self.desk.books.stats.count_refresh(id, result.is_ok());
        self.desk.books.unsaved = true;
        match self.desk.pool.refreshed(id, asked, result, js::now()).cloned() {
            Some(member) => self.commit(&member.account, &member.health).map(drop),
            None => Ok(()),
        }
    }
}
