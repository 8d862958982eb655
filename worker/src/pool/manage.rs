//! Admin commands. Each validates, then stores, then changes memory, so a refusal changes nothing.

use serde_json::{Value, json};
use tidegate_core::account::Account;
use tidegate_core::error::ApiError;
use tidegate_core::health::Health;
use tidegate_core::keys::{self, NewKey};
use tidegate_core::pool::Member;
use tidegate_core::time::Millis;

use super::Admin;
use super::ledger::{CONFIG, Ledger};
use super::mirror::record_name;
use crate::js;

impl Ledger {
    pub(super) fn manage(&mut self, command: Admin, now: Millis) -> Result<Value, ApiError> {
        match command {
            Admin::ShowPool => Ok(json!(self.pool.view(now))),
            Admin::ListAccounts => Ok(json!({"accounts": self.pool.view(now).accounts})),
            Admin::AddAccount(body) => {
                let account = Account::parse(self.with_identity(body)?)?;
                self.require_unused(&account.settings.id)?;
                self.save(account, Health::default(), now)
            }
            Admin::ChangeAccount { id, patch } => {
                let (account, health) = self.member(&id)?.patched(self.with_identity(patch)?)?;
                self.save(account, health, now)
            }
            Admin::RemoveAccount { id } => {
                self.member(&id)?;
                self.store.put_account(&id, self.store.next_version(&id)?, None, &Health::default())?;
                self.pool.members.remove(&id);
                Ok(json!({"id": id, "removed": true}))
            }
            Admin::InitOauth(body) => self.begin_sign_in(body, now),
            Admin::ListKeys => Ok(json!({"keys": self.store.keys()?})),
            Admin::CreateKey(body) => {
                let new = NewKey::mint(body, js::random()?, js::random()?, now)?;
                self.store.add_key(&keys::hash(new.key.expose()), &new.record)?;
                Ok(json!(new))
            }
            Admin::RevokeKey { id } => match self.store.remove_key(&id)? {
                Some(_) => Ok(json!({"id": id, "revoked": true})),
                None => Err(ApiError::new(404, "no key has this id; `tidegate keys list` shows the ids")),
            },
            Admin::ShowConfig => Ok(json!(self.pool.config)),
            Admin::ChangeConfig(patch) => {
                let config = self.pool.config.patched(patch)?;
                self.seal(CONFIG, &config)?;
                self.pool.config = config;
                Ok(json!(self.pool.config))
            }
        }
    }

    fn member(&self, id: &str) -> Result<&Member, ApiError> {
        self.pool.members.get(id).ok_or_else(|| ApiError::new(404, format!("no account is named {id}")))
    }

    pub(super) fn require_unused(&self, id: &str) -> Result<(), ApiError> {
        match self.pool.members.contains_key(id) {
            true => Err(ApiError::new(409, format!("id: an account named {id} already exists"))),
            false => Ok(()),
        }
    }

    /// Seals and stores an account under its next version, which it gives.
    pub(super) fn commit(&self, account: &Account, health: &Health) -> Result<u64, ApiError> {
        let id = &account.settings.id;
        let version = self.store.next_version(id)?;
        let sealed = self.vault.seal(&record_name(id), version, account, js::random()?)?;
        self.store.put_account(id, version, Some(sealed), health).map(|()| version)
    }

    pub(super) fn save(&mut self, account: Account, health: Health, now: Millis) -> Result<Value, ApiError> {
        let id = account.settings.id.clone();
        let version = self.commit(&account, &health)?;
        let member = Member { account, version, health };
        let view = json!(member.view(now));
        self.pool.members.insert(id, member);
        Ok(view)
    }
}
