//! The Durable Object itself: dispatch and the alarm.

use std::rc::Rc;

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use tidegate_core::coordinator::link::POOL_WAIT_MS;
use tidegate_core::coordinator::message::Message;
use tidegate_core::coordinator::outbox::Acknowledgement;
use tidegate_core::desk::Ask;
use tidegate_core::error::ApiError;
use tidegate_core::failover::MAX_ATTEMPTS;
use tidegate_core::pool::Leased;
use worker::{DurableObject, Env, Request, Response, Result, State, durable_object};

use super::ledger::Ledger;
use super::tasks::Shared;
use super::{Admin, Command, Envelope, Grant, unavailable, upgrading};
use crate::{js, log};

type Answer = Result<Box<RawValue>, ApiError>;

#[durable_object(alarm)]
pub struct Pool {
    shared: Rc<Shared>,
    incarnation: u64,
}

impl DurableObject for Pool {
    fn new(state: State, env: Env) -> Self {
        let incarnation = js::random().map_or(js::now().0, u64::from_be_bytes);
        Self { shared: Rc::new(Shared::new(state, env)), incarnation }
    }

    async fn fetch(&self, mut request: Request) -> Result<Response> {
        let text = request.text().await?;
        let Envelope::<Vec<&RawValue>, &RawValue> { notes, command, takes_acknowledgement } =
            serde_json::from_str(&text)?;
        let mut unread = Vec::new();
        let answer: Result<Answer, ApiError> = async {
            unread = self.hear(&notes).await?;
            match serde_json::from_str(command.get()) {
                Ok(Command::Nothing) => self.shared.books_stored().await.map(|()| answer(&())),
                Ok(command) => Ok(self.execute(command).await),
                Err(error) if error.to_string().starts_with("recursion limit") => {
                    Ok(Err(ApiError::new(400, "the body is nested too deeply")))
                }
                Err(_) => Ok(Err(upgrading())),
            }
        }
        .await;
        self.shared.save_books_soon();
        self.shared.probe_soon();
        self.shared.audit_soon();
        let mut body = serde_json::to_vec(&answer)?;
        if takes_acknowledgement {
            body.push(b'\n');
            serde_json::to_writer(&mut body, &Acknowledgement::new(self.incarnation, unread))?;
        }
        Ok(Response::builder().fixed(body))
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
    /// Gives the positions of the notes that it could not take. They fail nothing else.
    async fn hear(&self, notes: &[&RawValue]) -> Result<Vec<usize>, ApiError> {
        self.shared.wake().await?;
        self.shared.collect_soon();
        let unread: Vec<usize> = self.shared.with(|ledger| {
            ledger.desk.books.stats.pool_calls += 1;
            let mut takes = |note: &RawValue| Message::read(note.get()).is_some_and(|note| ledger.hear(note).is_ok());
            Ok(notes.iter().enumerate().filter(|(_, note)| !takes(note)).map(|(position, _)| position).collect())
        })?;
        if !unread.is_empty() {
            log::failure("reading notes", &format!("{} of {} were passed over", unread.len(), notes.len()));
        }
        Ok(unread)
    }

    async fn execute(&self, command: Command) -> Answer {
        use Admin::{BackUp, ListKeys, Overview, Usage};
        if matches!(command, Command::Balance { .. } | Command::Admin(Usage(_) | Overview | ListKeys | BackUp(_))) {
            self.shared.collection().await;
        }
        let (shared, now) = (&self.shared, js::now());
        match command {
            Command::Nothing => answer(&()),
            Command::Authorize { key_hash } => {
                shared.with(|ledger| answer(&(&ledger.key(&key_hash)?.id, ledger.desk.pool.config.mode)))
            }
            Command::Lease { key_hash, ask, config_version } => {
                answer(&self.lease(&key_hash, &ask, config_version).await?)
            }
            Command::LeaseOf { account_id, lane } => {
                let lease = shared.lease_of(&account_id, &lane).await?;
                shared.with(|ledger| answer(&(lease, &ledger.desk.pool.config)))
            }
            Command::AuditBatch { key_hash, id } => {
                let key = shared.with(|ledger| ledger.key(&key_hash))?;
                answer(&shared.audit_now(&key.id, &id).await?)
            }
            Command::Balance { key_hash } => shared.with(|ledger| {
                let key = ledger.key(&key_hash)?;
                answer(&ledger.key_view(&key.id, now)?)
            }),
            Command::Own { key_hash, account_id, resources } => shared.with(|ledger| {
                let key_id = ledger.key(&key_hash)?.id.clone();
                answer(&ledger.hear(Message::Made { key_id, account_id, resources })?)
            }),
            Command::List { key_hash, ask, query } => shared.with(|ledger| {
                let key = ledger.key(&key_hash)?;
                ledger.desk.admit_at_once(&key, &ask, &ledger.store, now)?;
                shared.watch_for_parking(ledger.desk.holding(&key), now);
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
        let began = js::now();
        for _ in 0..=MAX_ATTEMPTS {
            let grant = self.shared.with(|ledger| ledger.grant(key_hash, ask, config_version))?;
            let Ok(Leased::AfterRefresh(id)) = &grant.leased else {
                self.shared.watch_for_parking(grant.holding, began);
                return Ok(grant);
            };
            // A slow token server must not look like a Pool that has stalled.
            let left = (began.0 + POOL_WAIT_MS).saturating_sub(js::now().0).max(1);
            if js::within(left, self.shared.refresh(id.clone())).await.is_none() {
                return Ok(Grant { leased: Ok(Leased::Wait(0)), awaits_refresh: true, ..grant });
            }
        }
        Err(unavailable("token refresh", &"too many accounts needed one"))
    }

    async fn tend(&self) -> Result<(), ApiError> {
        self.shared.wake().await?;
        let due = self.shared.alarm_rang()?;
        self.shared.probe_soon();
        self.shared.collect_soon();
        self.shared.audit_those_due();
        futures_util::future::join_all(due.into_iter().map(|id| self.shared.refresh(id))).await;
        self.shared.mirror().await
    }
}
