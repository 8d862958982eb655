//! The Durable Object itself: waking, dispatch and the alarm.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use serde_json::Value;
use tidegate_core::error::ApiError;
use tidegate_core::vault::{Vault, VaultError};
use worker::{DurableObject, Env, Request, Response, Result, State, durable_object};

use super::ledger::Ledger;
use super::store::Store;
use super::{Command, mirror, unavailable};
use crate::js;

const MIRROR_RETRY: Duration = Duration::from_secs(5);

#[durable_object(alarm)]
pub struct Pool {
    state: State,
    env: Env,
    ledger: RefCell<Option<Ledger>>,
    mirroring: Cell<bool>,
}

impl DurableObject for Pool {
    fn new(state: State, env: Env) -> Self {
        Self { state, env, ledger: RefCell::new(None), mirroring: Cell::new(false) }
    }

    async fn fetch(&self, mut request: Request) -> Result<Response> {
        let answer = match serde_json::from_str(&request.text().await?) {
            Ok(command) => self.execute(command).await,
            Err(_) => Err(ApiError::new(400, "the body is nested too deeply, or the Pool runs an older version")),
        };
        Response::ok(serde_json::to_string(&answer)?)
    }

    async fn alarm(&self) -> Result<Response> {
        self.mirror().await.map_err(|error| error.message)?;
        Response::empty()
    }
}

impl Pool {
    async fn execute(&self, command: Command) -> Result<Value, ApiError> {
        if self.ledger.borrow().is_none() {
            self.wake().await?;
        }
        let is_admin = matches!(command, Command::Admin(_));
        let answer = match self.ledger.borrow_mut().as_mut() {
            Some(ledger) => ledger.apply(command),
            None => Err(unavailable("the Pool", &"not loaded")),
        };
        if is_admin {
            self.mirror().await?;
        }
        answer
    }

    async fn wake(&self) -> Result<(), ApiError> {
        let vault = Vault::new(&js::secret(&self.env, "TIDEGATE_MASTER_KEY").ok_or(VaultError::BadKey)?)?;
        let store = Store::open(self.state.storage().sql())?;
        if store.is_new()? {
            mirror::restore(&self.env, &vault, &store).await?;
        }
        let mut ledger = self.ledger.borrow_mut();
        if ledger.is_none() {
            *ledger = Some(Ledger::load(store, vault)?);
        }
        Ok(())
    }

    /// A failed KV write does not fail the change, which is already committed; the alarm tries again.
    async fn mirror(&self) -> Result<(), ApiError> {
        let store = Store::open(self.state.storage().sql())?;
        if store.unmirrored()?.is_empty() {
            return Ok(());
        }
        // Armed first, so that a crash during the write is covered too.
        self.state.storage().set_alarm(MIRROR_RETRY).await.map_err(|error| unavailable("the Pool's alarm", &error))?;
        if !self.mirroring.replace(true) {
            let _already_logged = mirror::flush(&self.env, &store).await;
            self.mirroring.set(false);
        }
        Ok(())
    }
}
