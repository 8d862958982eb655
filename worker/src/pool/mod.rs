//! The Pool Durable Object, and the messages that the Worker sends it.
//!
//! During a deploy a new Worker can meet an old Pool: add to these messages, never reshape them.

mod books;
mod federation;
mod ledger;
mod manage;
mod mirror;
mod object;
pub(crate) mod outbox;
mod sign_in;
mod store;
mod tasks;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidegate_core::admin::PoolView;
use tidegate_core::config::{Config, Mode};
use tidegate_core::desk::{Ask, Note};
use tidegate_core::error::ApiError;
use tidegate_core::pool::Leased;
use tidegate_core::resources::{PageQuery, Resource};
use tidegate_core::spending::Query;
use worker::{Env, Method, Request, RequestInit};

use crate::log;

/// Where a new Pool is created: in a region that Anthropic serves, beside `placement` in wrangler.toml.
const LOCATION_HINT: &str = "enam";

#[derive(Serialize, Deserialize)]
struct Envelope<N, C> {
    notes: N,
    command: C,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Command {
    /// Only carries notes.
    Nothing,
    /// Answered with the key's id and the gateway's mode.
    Authorize {
        key_hash: String,
    },
    Lease {
        key_hash: String,
        ask: Box<Ask>,
        /// Of the settings that the Worker has already.
        config_version: Option<u64>,
    },
    Balance {
        key_hash: String,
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
    Metrics,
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
    ChangeKey { id: String, patch: Value },
    RevokeKey { id: String },
    Usage(Query),
    Overview,
    ShowConfig,
    ChangeConfig(Value),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Grant {
    /// The request has to renew its hold while it runs, and to report its end at once.
    pub(crate) holds: bool,
    /// With their version, unless the Worker has them.
    pub(crate) config: Option<(u64, Config)>,
    pub(crate) leased: Result<Leased, ApiError>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) mode: Mode,
    pub(crate) pool: PoolView,
    pub(crate) requests_served: u64,
    pub(crate) errors_total: u64,
}

/// Takes the outbox along, so the Pool knows all that this isolate does before it answers.
pub(crate) async fn call<T: DeserializeOwned>(env: &Env, command: &Command) -> Result<T, ApiError> {
    let notes: Vec<Note> = outbox::take();
    let exchange = async {
        let mut init = RequestInit::new();
        init.with_method(Method::Post)
            .with_body(Some(serde_json::to_string(&Envelope { notes: &notes, command })?.into()));
        let stub = env.durable_object("POOL")?.get_by_name_with_location_hint("pool", LOCATION_HINT)?;
        stub.fetch_with_request(Request::new_with_init("https://pool/", &init)?).await?.text().await
    };
    let answer = exchange.await.map_err(|error| unavailable("the Pool", &error));
    let answer: Result<Result<Result<T, ApiError>, ApiError>, ApiError> =
        answer.and_then(|text| serde_json::from_str(&text).map_err(|_| unavailable("the Pool", &"unreadable answer")));
    // The outer error says that the notes may not have been heard.
    answer.flatten().inspect_err(|_| outbox::put_back(notes))?
}

/// Logs the cause, and gives the client a retryable error without it.
fn unavailable(what: &str, error: &impl std::fmt::Display) -> ApiError {
    log::failure(what, error);
    ApiError::new(503, format!("{what} is unavailable; try again")).retry_after(1)
}
