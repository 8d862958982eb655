//! Backup and restore.

use serde_json::{Value, json};
use tidegate_core::accounts::account::Account;
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::backup::{Backup, SavedKey};
use tidegate_core::routing::health::Health;
use tidegate_core::settings::config::Config;

use super::state::{IDENTITY, KeyCache, PoolState};
use super::store::KeyFilter;
use crate::js;

impl PoolState {
    pub(super) fn back_up(&mut self, request: Value, now: Millis) -> Result<Value, ApiError> {
        self.flush_rows(now)?;
        let backup = Backup {
            accounts: self.coordinator.pool.members.values().map(|member| member.account.portable()).collect(),
            config: json!(self.coordinator.pool.config),
            keys: self.store.keys(KeyFilter::All)?,
            identity: self.identity()?,
        };
        Ok(
            json!({"accounts": backup.accounts.len(), "keys": backup.keys.len(), "sealed": backup.sealed_for(request, js::random()?)?}),
        )
    }

    /// Adds to what is here, and removes nothing. A key that is here already stays as it is, even if revoked.
    pub(super) fn restore(&mut self, request: Value, now: Millis) -> Result<Value, ApiError> {
        let (backup, replace) = Backup::opened(request)?;
        let accounts = backup.accounts.into_iter().map(Account::parse).collect::<Result<Vec<_>, _>>()?;
        let config = Config::parse(backup.config)?;
        if !replace {
            accounts.iter().try_for_each(|account| self.require_unused(&account.settings.id))?;
        }
        let config = (self.coordinator.pool.config.restored(config, replace))
            .ok_or_else(|| ApiError::new(409, "the gateway has settings of its own"))?;
        let restored_accounts = accounts.len();
        for account in accounts {
            self.save(account, Health::default(), now)?;
        }
        self.configure(config)?;
        if let Some(identity) =
            backup.identity.filter(|_| replace || matches!(self.unseal::<Value>(IDENTITY), Ok(None)))
        {
            self.seal(IDENTITY, &identity)?;
        }
        let added =
            backup.keys.iter().map(|SavedKey { hash, record, standing }| self.store.add_key(hash, record, standing));
        let restored_keys = added.map(|added| added.map(usize::from)).sum::<Result<usize, _>>()?;
        self.keys = KeyCache::default();
        Ok(json!({"accounts": restored_accounts, "keys": restored_keys}))
    }
}
