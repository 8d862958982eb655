//! The Pool Durable Object, and the messages that the Worker sends it.
//!
//! During a deploy a new Worker can meet an old Pool: add to these messages, never reshape them.

mod federation;
mod ledger;
mod manage;
mod mirror;
mod object;
mod sign_in;
mod store;
mod tasks;

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidegate_core::admin::PoolView;
use tidegate_core::config::{Config, Mode};
use tidegate_core::error::ApiError;
use tidegate_core::pool::{Lane, Lease, Outcome, Tried};
use tidegate_core::resources::{PageQuery, Resource};
use worker::{Env, Method, Request, RequestInit};

use crate::log;

/// Where a new Pool is created: in a region that Anthropic serves, beside `placement` in wrangler.toml.
const LOCATION_HINT: &str = "enam";

#[derive(Serialize, Deserialize)]
pub(crate) enum Command {
    /// Answered with the key's id, and the settings if the mode is passthrough.
    Authorize {
        key_hash: String,
    },
    /// Answered with the key's id, and a grant or the reason why there is none.
    Lease {
        key_hash: String,
        lane: Lane,
        names: BTreeSet<String>,
        tried: Tried,
        previous: Vec<Outcome>,
    },
    Settle {
        outcomes: Vec<Outcome>,
        failed: bool,
    },
    Own {
        key_hash: String,
        account_id: String,
        resources: Vec<Resource>,
    },
    List {
        key_hash: String,
        query: PageQuery,
    },
    Report,
    CloudModels,
    CompleteOauth(Value),
    Federation(Value),
    Admin(Admin),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Admin {
    ListAccounts,
    AddAccount(Value),
    ChangeAccount { id: String, patch: Value },
    RemoveAccount { id: String },
    InitOauth(Value),
    ShowPool,
    ListKeys,
    CreateKey(Value),
    RevokeKey { id: String },
    ShowConfig,
    ChangeConfig(Value),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) lease: Lease,
    pub(crate) config: Config,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) mode: Mode,
    pub(crate) pool: PoolView,
    pub(crate) requests_served: u64,
    pub(crate) errors_total: u64,
}

pub(crate) async fn call<T: DeserializeOwned>(env: &Env, command: &Command) -> Result<T, ApiError> {
    let exchange = async {
        let mut init = RequestInit::new();
        init.with_method(Method::Post).with_body(Some(serde_json::to_string(command)?.into()));
        let stub = env.durable_object("POOL")?.get_by_name_with_location_hint("pool", LOCATION_HINT)?;
        stub.fetch_with_request(Request::new_with_init("https://pool/", &init)?).await?.text().await
    };
    let answer = exchange.await.map_err(|error| unavailable("the Pool", &error))?;
    serde_json::from_str(&answer).map_err(|_| unavailable("the Pool", &"unreadable answer"))?
}

/// Logs the cause, and gives the client a retryable error without it.
fn unavailable(what: &str, error: &impl std::fmt::Display) -> ApiError {
    log::failure(what, error);
    ApiError { retry_after_secs: Some(1), ..ApiError::new(503, format!("{what} is unavailable; try again")) }
}
