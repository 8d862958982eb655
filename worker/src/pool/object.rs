//! The Durable Object itself: dispatch and the alarm.

use std::rc::Rc;

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use tidegate_core::desk::{Ask, Note};
use tidegate_core::error::ApiError;
use tidegate_core::failover::MAX_ATTEMPTS;
use tidegate_core::pool::{Lane, Leased, Placement, Tried};
use worker::{DurableObject, Env, Request, Response, Result, State, durable_object};

use super::ledger::Ledger;
use super::tasks::Shared;
use super::{Admin, Command, Envelope, Grant, unavailable};
use crate::js;

type Answer = Result<Box<RawValue>, ApiError>;

#[durable_object(alarm)]
pub struct Pool {
    shared: Rc<Shared>,
}

impl DurableObject for Pool {
    fn new(state: State, env: Env) -> Self {
        Self { shared: Rc::new(Shared::new(state, env)) }
    }

    async fn fetch(&self, mut request: Request) -> Result<Response> {
        let answer = match serde_json::from_str(&request.text().await?) {
            Ok(Envelope { notes, command }) => match self.hear(notes).await {
                Ok(()) => Ok(self.execute(command).await),
                Err(error) => Err(error),
            },
            Err(_) => Err(ApiError::new(400, "the body is nested too deeply, or the Pool runs an older version")),
        };
        self.shared.save_books_soon();
        self.shared.probe_soon();
        Ok(Response::builder().fixed(serde_json::to_vec(&answer)?))
    }

    async fn alarm(&self) -> Result<Response> {
        self.tend().await.map_err(|error| error.message)?;
        Response::empty()
    }
}

fn answer(value: &impl Serialize) -> Answer {
    to_raw_value(value).map_err(|error| unavailable("the Pool", &error))
}

impl Pool {
    async fn hear(&self, notes: Vec<Note>) -> Result<(), ApiError> {
        self.shared.wake().await?;
        self.shared.with(|ledger| {
            ledger.desk.books.stats.pool_calls += 1;
            notes.into_iter().try_for_each(|note| ledger.hear(note))
        })
    }

    async fn execute(&self, command: Command) -> Answer {
        let (shared, now) = (&self.shared, js::now());
        match command {
            Command::Nothing => answer(&()),
            Command::Authorize { key_hash } => {
                shared.with(|ledger| answer(&(&ledger.key(&key_hash)?.id, ledger.desk.pool.config.mode)))
            }
            Command::Lease { key_hash, ask, config_version } => {
                answer(&self.lease(&key_hash, &ask, config_version).await?)
            }
            Command::LeaseOf { account_id, lane } => self.lease_of(account_id, &lane).await,
            Command::Balance { key_hash } => shared.with(|ledger| {
                let key = ledger.key(&key_hash)?;
                answer(&ledger.key_view(&key.id, now)?)
            }),
            Command::Own { key_hash, account_id, resources } => shared.with(|ledger| {
                let key = ledger.key(&key_hash)?;
                resources.iter().try_for_each(|resource| ledger.store.own(&key.id, &account_id, resource, now))?;
                answer(&())
            }),
            Command::List { key_hash, ask, query } => shared.with(|ledger| {
                let key = ledger.key(&key_hash)?;
                ledger.desk.admit_at_once(&key, &ask, &ledger.store, now)?;
                answer(&ledger.store.page(&key.id, &query)?)
            }),
            Command::Roster => shared.with(|ledger| answer(ledger.roster()?)),
            Command::Report => shared.with(|ledger| answer(&ledger.report()?)),
            Command::Metrics => shared.with(|Ledger { desk, .. }| {
                answer(&desk.books.stats.prometheus(&desk.pool.view(now), desk.books.requests_in_flight(now)))
            }),
            Command::CloudModels => shared.with(|ledger| answer(&ledger.desk.pool.cloud_models())),
            Command::CallableModels { key_hash, listed } => shared.with(|ledger| {
                let key = ledger.key(&key_hash)?;
                answer(&ledger.desk.callable_models(&key.limits, listed))
            }),
            Command::Federation(request) => answer(&shared.federation(request).await?),
            Command::CompleteOauth(request) => {
                let account = shared.complete_sign_in(&request).await?;
                shared.mirror().await.and_then(|()| answer(&account))
            }
            Command::Admin(command) => {
                use Admin::{AddAccount, ChangeAccount, ChangeConfig, RemoveAccount, Restore};
                let concerns_kv_or_alarm = matches!(
                    command,
                    AddAccount(_) | ChangeAccount { .. } | RemoveAccount { .. } | ChangeConfig(_) | Restore(_)
                );
                let result = shared.with(|ledger| ledger.manage(command, now))?;
                if concerns_kv_or_alarm {
                    shared.mirror().await?;
                }
                answer(&result)
            }
        }
    }

    async fn lease(&self, key_hash: &str, ask: &Ask, config_version: Option<u64>) -> Result<Grant, ApiError> {
        for _ in 0..=MAX_ATTEMPTS {
            match self.shared.with(|ledger| ledger.grant(key_hash, ask, config_version))? {
                Grant { leased: Ok(Leased::AfterRefresh(id)), .. } => self.shared.refresh(id).await,
                grant => return Ok(grant),
            }
        }
        Err(unavailable("token refresh", &"too many accounts needed one"))
    }

    async fn lease_of(&self, account_id: String, lane: &Lane) -> Answer {
        self.shared.with(|ledger| ledger.member(&account_id).map(drop))?;
        let placement = Placement { pin: Some(account_id), ..Placement::default() };
        let lease =
            || self.shared.with(|ledger| ledger.desk.pool.lease(lane, &placement, &Tried::default(), js::now()));
        let mut leased = lease()?;
        if let Leased::AfterRefresh(id) = leased {
            self.shared.refresh(id).await;
            leased = lease()?;
        }
        match leased {
            Leased::Ready(lease) => self.shared.with(|ledger| answer(&(lease, &ledger.desk.pool.config))),
            _ => Err(ApiError::new(503, "the account is resting, or could not get a token")),
        }
    }

    async fn tend(&self) -> Result<(), ApiError> {
        self.shared.wake().await?;
        let due = self.shared.alarm_rang()?;
        self.shared.probe_soon();
        futures_util::future::join_all(due.into_iter().map(|id| self.shared.refresh(id))).await;
        self.shared.mirror().await
    }
}
