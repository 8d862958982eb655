//! The Pool's work that waits on the network. Other events run during each await, so state is read
//! again after it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{FutureExt, OptionFuture};
use js_sys::Promise;
use tidegate_core::desk::Desk;
use tidegate_core::error::ApiError;
use tidegate_core::pool::{Lane, Lease, Leased, Placement, Tried};
use tidegate_core::time::Millis;
use tidegate_core::vault::{MASTER_KEY, PREVIOUS_MASTER_KEY, Vault, VaultError};
use worker::wasm_bindgen_futures::{JsFuture, future_to_promise};
use worker::{Env, SetAlarmOptions, State};

use super::ledger::Ledger;
use super::parked::COLLECT_EVERY_SECS;
use super::store::Store;
use super::{mirror, unavailable};
use crate::{js, log, token_server};

const MIRROR_RETRY_SECS: u64 = 5;

/// Work of which one runs at a time, for all that need it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Flight {
    /// Of this account's token.
    Refresh(String),
    Collection,
    DueAudits,
    /// Of a batch that is about to be deleted.
    UrgentAudit,
}

pub(super) struct Shared {
    state: State,
    pub(super) env: Env,
    ledger: RefCell<Option<Ledger>>,
    mirroring: Cell<bool>,
    /// A write of the books is waiting for its turn.
    saving: RefCell<Option<Promise>>,
    /// When KV was last searched for parked bills.
    pub(super) collected: Cell<Millis>,
    /// That search found more than it could take.
    pub(super) has_backlog: Cell<bool>,
    /// When the alarm is known to ring.
    alarm: Cell<Option<Millis>>,
    /// When the alarm last looked at the tokens. It rings for probes too, which must not hasten refreshes.
    tokens_checked: Cell<Option<Millis>>,
    flights: RefCell<BTreeMap<Flight, Promise>>,
}

impl Shared {
    pub(super) fn new(state: State, env: Env) -> Self {
        Self {
            state,
            env,
            ledger: RefCell::default(),
            mirroring: Cell::default(),
            saving: RefCell::default(),
            collected: Cell::default(),
            has_backlog: Cell::default(),
            alarm: Cell::default(),
            tokens_checked: Cell::default(),
            flights: RefCell::default(),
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
        let store = Store::open(&self.state.storage())?;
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

    /// Starts `work` unless the flight is under way. It runs on even if every caller leaves.
    pub(super) fn start(self: &Rc<Self>, flight: Flight, work: impl AsyncFnOnce(Rc<Self>) -> bool + 'static) {
        let shared = Rc::clone(self);
        self.flights.borrow_mut().entry(flight.clone()).or_insert_with(|| {
            self.kept_alive(async move {
                let succeeded = work(Rc::clone(&shared)).await;
                shared.flights.borrow_mut().remove(&flight);
                succeeded
            })
        });
    }

    /// Gives whether the flight succeeds, if it is under way.
    pub(super) fn joined(&self, flight: &Flight) -> Option<impl Future<Output = bool> + use<>> {
        self.flights.borrow().get(flight).cloned().map(succeeds)
    }

    pub(super) async fn run(
        self: &Rc<Self>,
        flight: Flight,
        work: impl AsyncFnOnce(Rc<Self>) -> bool + 'static,
    ) -> bool {
        self.start(flight.clone(), work);
        OptionFuture::from(self.joined(&flight)).await.unwrap_or_default()
    }

    fn kept_alive(&self, work: impl Future<Output = bool> + 'static) -> Promise {
        let promise = future_to_promise(async move { Ok(work.await.into()) });
        let ending = succeeds(promise.clone());
        self.state.wait_until(ending.map(drop));
        promise
    }

    /// Writes the books a little later, and in such a way that no lease waits for storage.
    pub(super) fn save_books_soon(self: &Rc<Self>) {
        let Some(ms) = self.ledger.borrow().as_ref().and_then(Ledger::ms_until_save) else { return };
        let shared = Rc::clone(self);
        self.saving.borrow_mut().get_or_insert_with(|| {
            self.kept_alive(async move {
                js::pause(ms).await;
                shared.saving.take();
                let written = async { shared.with(Ledger::save_books)?.await }.await;
                written.inspect_err(|_| drop(shared.with(Ledger::note_unsaved))).is_ok()
            })
        });
    }

    /// Waits until all that the Pool has heard would outlast a reset.
    pub(super) async fn books_stored(self: &Rc<Self>) -> Result<(), ApiError> {
        self.save_books_soon();
        let saving = self.saving.borrow().clone().map(succeeds);
        if OptionFuture::from(saving).await == Some(false) {
            return Err(unavailable("the Pool's storage", &"the books were not written"));
        }
        self.state.storage().sync().await.map_err(|error| unavailable("the Pool's storage", &error))
    }

    /// Joins the account's refresh, starting it if need be.
    pub(super) async fn refresh(self: &Rc<Self>, id: String) {
        self.run(Flight::Refresh(id.clone()), async move |shared| {
            let stored = shared.renew(&id).await.inspect_err(|error| log::failure("storing a refreshed token", error));
            shared.save_books_soon();
            shared.spawn(async |shared| {
                let _already_logged = shared.mirror().await;
            });
            stored.is_ok()
        })
        .await;
    }

    /// A lease for Tidegate's own use of one account.
    pub(super) async fn lease_of(self: &Rc<Self>, account_id: &str, lane: &Lane) -> Result<Box<Lease>, ApiError> {
        self.with(|ledger| ledger.member(account_id).map(drop))?;
        let placement = Placement { pin: Some(account_id.into()), ..Placement::default() };
        let lease = || self.with(|ledger| ledger.desk.pool.lease(lane, &placement, &Tried::default(), js::now()));
        let mut leased = lease()?;
        if let Leased::AfterRefresh(id) = leased {
            self.refresh(id).await;
            leased = lease()?;
        }
        match leased {
            Leased::Ready(lease) => Ok(lease),
            _ => Err(ApiError::new(503, "the account is resting, or could not get a token")),
        }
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

    pub(super) fn new_audit(&self) -> Option<Millis> {
        self.ledger.borrow_mut().as_mut()?.new_audit.take()
    }

    pub(super) fn is_armed_by(&self, due: Millis) -> bool {
        self.alarm.get().is_some_and(|alarm| alarm <= due)
    }

    /// Has the alarm ring by then, without holding up the answer.
    pub(super) fn arm_soon(self: &Rc<Self>, due: Millis) {
        if !self.is_armed_by(due) {
            self.spawn(async |shared| drop(shared.arm().await));
        }
    }

    /// Brings the alarm forward if anything needs it sooner. An idle, healthy pool of API keys sets none.
    pub(super) async fn arm(&self) -> Result<(), ApiError> {
        let now = js::now();
        let due = self.with(|Ledger { desk: Desk { pool, books }, store, .. }| {
            let for_kv = (!store.unmirrored()?.is_empty()).then_some(now.plus_secs(MIRROR_RETRY_SECS));
            let checked = self.tokens_checked.get().unwrap_or(now);
            let for_tokens = pool.needs_alarm().then_some(checked.plus_secs(pool.config.refresh_interval_secs));
            let for_bills = (books.requests_in_flight(now) > 0 || self.has_backlog.get())
                .then_some(self.collected.get().plus_secs(COLLECT_EVERY_SECS).max(now.plus_secs(1)));
            let is_auditing = self.flights.borrow().contains_key(&Flight::DueAudits);
            let for_batches = store.next_audit()?.filter(|_| !is_auditing);
            Ok([for_kv, for_tokens, for_bills, for_batches, pool.next_probe_at()].into_iter().flatten().min())
        })?;
        let Some(due) = due else { return Ok(()) };
        let storage = self.state.storage();
        let arming = async {
            if storage.get_alarm().await?.is_none_or(|set| set.unsigned_abs() > due.0) {
                // An alarm that a reset loses is set again when the Pool wakes.
                let options = SetAlarmOptions { allow_concurrency: None, allow_unconfirmed: Some(true) };
                let after = Duration::from_millis(due.0.saturating_sub(js::now().0).max(1));
                storage.set_alarm_with_options(after, options).await?;
            }
            self.alarm.set(Some(due));
            Ok(())
        };
        arming.await.map_err(|error: worker::Error| unavailable("the Pool's alarm", &error))
    }
}

async fn succeeds(promise: Promise) -> bool {
    JsFuture::from(promise).await.is_ok_and(|value| value.is_truthy())
}
