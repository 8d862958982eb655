//! The Pool's work that waits on the network. Other events run during each await, so state is read
//! again after it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use js_sys::Promise;
use tidegate_core::desk::Desk;
use tidegate_core::error::ApiError;
use tidegate_core::time::Millis;
use tidegate_core::vault::{MASTER_KEY, PREVIOUS_MASTER_KEY, Vault, VaultError};
use wasm_bindgen::JsValue;
use worker::wasm_bindgen_futures::{JsFuture, future_to_promise};
use worker::{Env, State};

use super::ledger::Ledger;
use super::store::Store;
use super::{mirror, unavailable};
use crate::{js, log, token_server};

const MIRROR_RETRY_SECS: u64 = 5;

pub(super) struct Shared {
    state: State,
    env: Env,
    ledger: RefCell<Option<Ledger>>,
    mirroring: Cell<bool>,
    /// A write of the books is waiting for its turn.
    saving: Cell<bool>,
    /// When the alarm is known to ring.
    alarm: Cell<Option<Millis>>,
    /// When the alarm last looked at the tokens. It rings for probes too, which must not hasten refreshes.
    tokens_checked: Cell<Option<Millis>>,
    /// The one refresh in flight for each account.
    refreshing: RefCell<BTreeMap<String, Promise>>,
}

impl Shared {
    pub(super) fn new(state: State, env: Env) -> Self {
        Self {
            state,
            env,
            ledger: RefCell::default(),
            mirroring: Cell::default(),
            saving: Cell::default(),
            alarm: Cell::default(),
            tokens_checked: Cell::default(),
            refreshing: RefCell::default(),
        }
    }

    /// Runs one atomic step, and stores the health that it changed.
    pub(super) fn with<T>(&self, step: impl FnOnce(&mut Ledger) -> Result<T, ApiError>) -> Result<T, ApiError> {
        let mut ledger = self.ledger.borrow_mut();
        let ledger = ledger.as_mut().ok_or_else(|| unavailable("the Pool", &"not loaded"))?;
        let result = step(ledger);
        ledger.store_health()?;
        result
    }

    pub(super) async fn wake(&self) -> Result<(), ApiError> {
        if self.ledger.borrow().is_some() {
            return Ok(());
        }
        let master_key = js::secret(&self.env, MASTER_KEY).ok_or(VaultError::BadKey(MASTER_KEY))?;
        let vault = Vault::new(&master_key, js::secret(&self.env, PREVIOUS_MASTER_KEY).as_ref())?;
        let store = Store::open(self.state.storage().sql())?;
        if store.is_new()? {
            mirror::restore(&self.env, &vault, &store).await?;
        }
        if self.ledger.borrow().is_none() {
            self.ledger.replace(Some(Ledger::load(store, vault)?));
        }
        self.arm().await
    }

    /// Runs `work` on after the answer has gone.
    pub(super) fn spawn(self: &Rc<Self>, work: impl AsyncFnOnce(Rc<Self>) + 'static) {
        let shared = Rc::clone(self);
        self.state.wait_until(async move { work(shared).await });
    }

    /// Writes the books after the answer has gone, so that no lease waits for storage.
    pub(super) fn save_books_soon(self: &Rc<Self>) {
        let wait = self.ledger.borrow().as_ref().and_then(Ledger::ms_until_save);
        let Some(ms) = wait.filter(|_| !self.saving.get()) else { return };
        self.saving.set(true);
        self.spawn(async move |shared| {
            js::pause(ms).await;
            shared.saving.set(false);
            let _already_logged = shared.with(Ledger::save_books);
        });
    }

    /// Joins the account's refresh, starting it if need be. It runs on even if every caller leaves.
    pub(super) async fn refresh(self: &Rc<Self>, id: String) {
        let flight = self.refreshing.borrow_mut().entry(id.clone()).or_insert_with(|| self.start_refresh(id)).clone();
        let _never_rejected = JsFuture::from(flight).await;
    }

    fn start_refresh(self: &Rc<Self>, id: String) -> Promise {
        let shared = Rc::clone(self);
        future_to_promise(async move {
            if let Err(error) = shared.renew(&id).await {
                log::failure("storing a refreshed token", &error);
            }
            shared.refreshing.borrow_mut().remove(&id);
            shared.save_books_soon();
            shared.spawn(async |shared| {
                let _already_logged = shared.mirror().await;
            });
            Ok(JsValue::UNDEFINED)
        })
    }

    async fn renew(&self, id: &str) -> Result<(), ApiError> {
        let account = self.with(|ledger| Ok(ledger.desk.pool.members.get(id).map(|member| member.account.clone())))?;
        let jti = js::random()?;
        let Some((renewal, auth)) = account.and_then(|account| Some((account.renewal(jti, js::now())?, account.auth)))
        else {
            return Ok(());
        };
        let result = token_server::renew(renewal).await;
        log::refresh(id, result.as_ref().err());
        self.with(|ledger| ledger.refreshed(id, &auth, result))
    }

    /// A failed KV write does not fail the change, which is already committed; the alarm tries again.
    pub(super) async fn mirror(&self) -> Result<(), ApiError> {
        // Armed first, so that a crash during the write is covered too.
        self.arm().await?;
        let store = self.with(|ledger| Ok(ledger.store.clone()))?;
        if !self.mirroring.replace(true) {
            let _already_logged = mirror::flush(&self.env, &store).await;
            self.mirroring.set(false);
        }
        Ok(())
    }

    /// Gives the accounts whose tokens are to be renewed now.
    pub(super) fn alarm_rang(&self) -> Result<Vec<String>, ApiError> {
        let now = js::now();
        self.alarm.set(None);
        self.with(|Ledger { desk, store, .. }| {
            store.expire_sign_ins(now)?;
            let interval = desk.pool.config.refresh_interval_secs;
            if self.tokens_checked.get().is_some_and(|checked| now < checked.plus_secs(interval)) {
                return Ok(Vec::new());
            }
            self.tokens_checked.set(Some(now));
            Ok(desk.pool.due_for_refresh(now))
        })
    }

    pub(super) fn is_armed_by(&self, due: Millis) -> bool {
        self.alarm.get().is_some_and(|alarm| alarm <= due)
    }

    /// Brings the alarm forward if KV, a token or a probe needs it sooner. A healthy pool of API keys sets none.
    pub(super) async fn arm(&self) -> Result<(), ApiError> {
        let now = js::now();
        let due = self.with(|Ledger { desk: Desk { pool, .. }, store, .. }| {
            let for_kv = (!store.unmirrored()?.is_empty()).then_some(now.plus_secs(MIRROR_RETRY_SECS));
            let checked = self.tokens_checked.get().unwrap_or(now);
            let for_tokens = pool.needs_alarm().then_some(checked.plus_secs(pool.config.refresh_interval_secs));
            Ok([for_kv, for_tokens, pool.next_probe_at()].into_iter().flatten().min())
        })?;
        let Some(due) = due else { return Ok(()) };
        let storage = self.state.storage();
        let arming = async {
            if storage.get_alarm().await?.is_none_or(|set| set.unsigned_abs() > due.0) {
                storage.set_alarm(Duration::from_millis(due.0.saturating_sub(js::now().0).max(1))).await?;
            }
            self.alarm.set(Some(due));
            Ok(())
        };
        arming.await.map_err(|error: worker::Error| unavailable("the Pool's alarm", &error))
    }
}
