//! Backup and restore.

use serde_json::{Value, json};
use tidegate_core::account::Account;
use tidegate_core::backup::{Backup, SavedKey};
use tidegate_core::config::Config;
use tidegate_core::error::ApiError;
use tidegate_core::health::Health;
use tidegate_core::time::Millis;

use super::federation::IDENTITY;
use super::ledger::{KeyCache, Ledger};
use super::store::Selection;
use crate::js;

impl Ledger {
    pub(super) fn back_up(&mut self, request: Value, now: Millis) -> Result<Value, ApiError> {
        self.fold(now)?;
        let backup = Backup {
            accounts: self.desk.pool.members.values().map(|member| member.account.portable()).collect(),
            config: json!(self.desk.pool.config),
            keys: self.store.keys(Selection::All)?,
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
        let config = (self.desk.pool.config.restored(config, replace))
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
