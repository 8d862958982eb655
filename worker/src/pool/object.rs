//! The Durable Object itself: dispatch and the alarm.

use std::rc::Rc;

use serde_json::{Value, json};
use tidegate_core::error::ApiError;
use tidegate_core::failover::MAX_ATTEMPTS;
use tidegate_core::pool::{Lane, Leased, Placement, Tried};
use worker::{DurableObject, Env, Request, Response, Result, State, durable_object};

use super::tasks::Shared;
use super::{Command, Grant, unavailable};
use crate::js;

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
            Ok(command) => self.execute(command).await,
            Err(_) => Err(ApiError::new(400, "the body is nested too deeply, or the Pool runs an older version")),
        };
        Response::ok(serde_json::to_string(&answer)?)
    }

    async fn alarm(&self) -> Result<Response> {
        self.tend().await.map_err(|error| error.message)?;
        Response::empty()
    }
}

impl Pool {
    async fn execute(&self, command: Command) -> Result<Value, ApiError> {
        let shared = &self.shared;
        shared.wake().await?;
        let changed = match command {
            Command::Authorize { key_hash } => {
                return shared.with(|ledger| Ok(json!((ledger.key_id(&key_hash)?, ledger.passthrough()))));
            }
            Command::Lease { key_hash, lane, names, tried, previous } => {
                let key_id = shared.with(|ledger| {
                    ledger.settle(&previous);
                    ledger.key_id(&key_hash)
                })?;
                let grant = async {
                    self.lease(&lane, &shared.with(|ledger| ledger.placement(&key_id, &lane, &names))?, &tried).await
                };
                return Ok(json!((&key_id, grant.await)));
            }
            Command::Settle { outcomes, failed } => {
                return shared.with(|ledger| {
                    ledger.settle(&outcomes);
                    ledger.count_request(failed).map(|()| Value::Null)
                });
            }
            Command::Own { key_hash, account_id, resources } => {
                return shared.with(|ledger| {
                    let key_id = ledger.key_id(&key_hash)?;
                    ledger.store.expire_resources(js::now())?;
                    resources
                        .iter()
                        .try_for_each(|resource| ledger.store.own(&key_id, &account_id, resource, js::now()))
                        .map(|()| Value::Null)
                });
            }
            Command::List { key_hash, query } => {
                return shared.with(|ledger| Ok(json!(ledger.store.page(&ledger.key_id(&key_hash)?, &query)?)));
            }
            Command::Federation(request) => return shared.federation(request).await,
            Command::Report => return shared.with(|ledger| Ok(json!(ledger.report()))),
            Command::CloudModels => return shared.with(|ledger| Ok(json!(ledger.pool.cloud_models()))),
            Command::CompleteOauth(request) => shared.complete_sign_in(&request).await?,
            Command::Admin(command) => shared.with(|ledger| ledger.manage(command, js::now()))?,
        };
        shared.mirror().await.map(|()| changed)
    }

    async fn lease(&self, lane: &Lane, placement: &Placement, tried: &Tried) -> Result<Grant, ApiError> {
        for _ in 0..=MAX_ATTEMPTS {
            match self.shared.with(|ledger| ledger.pool.lease(lane, placement, tried, js::now()))? {
                Leased::Ready(lease) => {
                    return self.shared.with(|ledger| Ok(Grant { lease: *lease, config: ledger.pool.config.clone() }));
                }
                Leased::AfterRefresh(id) => self.shared.refresh(id).await,
            }
        }
        Err(unavailable("token refresh", &"too many accounts needed one"))
    }

    async fn tend(&self) -> Result<(), ApiError> {
        self.shared.wake().await?;
        let due = self.shared.with(|ledger| {
            ledger.store.expire_sign_ins(js::now())?;
            Ok(ledger.pool.due_for_refresh(js::now()))
        })?;
        futures_util::future::join_all(due.into_iter().map(|id| self.shared.refresh(id))).await;
        self.shared.mirror().await
    }
}
