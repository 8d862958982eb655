//! Admin commands. Each validates, then stores, then changes memory, so a refusal changes nothing.

use serde_json::{Value, json};
use tidegate_core::account::Account;
use tidegate_core::admin::Overview;
use tidegate_core::config::Config;
use tidegate_core::desk::Desk;
use tidegate_core::error::ApiError;
use tidegate_core::health::Health;
use tidegate_core::keys::{self, KeyView, NewKey};
use tidegate_core::limits::Standing;
use tidegate_core::pool::Member;
use tidegate_core::time::Millis;

use super::Admin;
use super::ledger::{CONFIG, KeyCache, Ledger, version_of};
use super::mirror::record_name;
use super::store::Selection;
use crate::js;

impl Ledger {
    pub(super) fn manage(&mut self, command: Admin, now: Millis) -> Result<Value, ApiError> {
        match command {
            Admin::ShowPool => Ok(json!(self.desk.pool.view(now))),
            Admin::ListAccounts => Ok(json!({"accounts": self.desk.pool.view(now).accounts})),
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
                self.desk.pool.remove(&id);
                self.desk.books.stats.forget_account(&id);
                Ok(json!({"id": id, "removed": true}))
            }
            Admin::InitOauth(body) => self.begin_sign_in(body, now),
            Admin::ListKeys => Ok(json!({"keys": self.key_views(Selection::All, now)?})),
            Admin::Usage(query) => {
                self.fold(now)?;
                Ok(json!(self.store.usage(&query)?))
            }
            Admin::Overview => self.overview(now).map(|overview| json!(overview)),
            Admin::ChangeKey { id, patch } => {
                let changed = self.key_view(&id, now)?.record.patched(patch)?;
                self.store.change_key(&changed)?;
                self.keys = KeyCache::default();
                Ok(json!(self.key_view(&id, now)?))
            }
            Admin::CreateKey(body) => {
                let new = NewKey::mint(body, js::random()?, js::random()?, now)?;
                self.store.add_key(&keys::hash(new.key.expose()), &new.record, &Standing::default())?;
                self.keys = KeyCache::default();
                Ok(json!(new))
            }
            Admin::RevokeKey { id } => {
                self.key_view(&id, now)?;
                self.store.revoke_key(&id, now)?;
                self.keys = KeyCache::default();
                Ok(json!({"id": id, "revoked": true}))
            }
            Admin::ShowConfig => Ok(json!(self.desk.pool.config)),
            Admin::ChangeConfig(patch) => {
                self.configure(self.desk.pool.config.patched(patch)?)?;
                Ok(json!(self.desk.pool.config))
            }
            Admin::BackUp(request) => self.back_up(request, now),
            Admin::Restore(request) => self.restore(request, now),
        }
    }

    pub(super) fn configure(&mut self, config: Config) -> Result<(), ApiError> {
        self.seal(CONFIG, &config)?;
        self.prune_soon();
        self.config_version = version_of(&config);
        self.desk.pool.config = config;
        Ok(())
    }

    fn key_views(&self, selection: Selection<'_>, now: Millis) -> Result<Vec<KeyView>, ApiError> {
        Ok(self
            .store
            .keys(selection)?
            .into_iter()
            .map(|key| self.desk.key_view(key.record, &key.standing, now))
            .collect())
    }

    pub(super) fn key_view(&self, id: &str, now: Millis) -> Result<KeyView, ApiError> {
        self.key_views(Selection::Id(id), now)?
            .pop()
            .ok_or_else(|| ApiError::new(404, "no key has this id; `tidegate keys list` shows the ids"))
    }

    fn overview(&mut self, now: Millis) -> Result<Overview, ApiError> {
        self.fold(now)?;
        let Desk { pool, books } = &self.desk;
        Ok(Overview {
            time: now,
            mode: pool.config.mode,
            strategy: pool.config.strategy,
            pool: pool.view(now),
            in_flight: books.requests_in_flight(now),
            today: self.store.agents_total(now.date())?,
            keys: self.key_views(Selection::TopSpenders, now)?,
            minutes: books.stats.minutes.clone().into(),
            hours: books.stats.hours.clone().into(),
            recent: books.stats.recent.clone().into(),
        })
    }

    pub(super) fn member(&self, id: &str) -> Result<&Member, ApiError> {
        self.desk.pool.members.get(id).ok_or_else(|| ApiError::new(404, format!("no account is named {id}")))
    }

    pub(super) fn require_unused(&self, id: &str) -> Result<(), ApiError> {
        match self.desk.pool.members.contains_key(id) {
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
        self.desk.pool.members.insert(id, member);
        Ok(view)
    }
}
