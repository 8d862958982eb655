//! The Pool Durable Object, and the messages that the Worker sends it.
//!
//! During a deploy a new Worker can meet an old Pool: add to these messages, never reshape them.

mod backup;
mod books;
mod federation;
mod ledger;
mod manage;
mod mirror;
mod object;
pub(crate) mod outbox;
mod probes;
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
use tidegate_core::limits::Holding;
use tidegate_core::pool::{Lane, Leased};
use tidegate_core::resources::{PageQuery, Resource};
use tidegate_core::spending::Query;
use worker::Env;

use crate::{js, log};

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
    /// Of one account, for the operator's check of it. Answered with the settings too.
    LeaseOf {
        account_id: String,
        lane: Lane,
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
        ask: Box<Ask>,
        query: PageQuery,
    },
    /// Answered with a short mark of every key's hash.
    Roster,
    Report,
    Metrics,
    /// Only a Worker of an earlier release sends it.
    CloudModels,
    /// `listed` is what an Anthropic account has just listed, if any did.
    CallableModels {
        key_hash: String,
        listed: Option<Vec<String>>,
    },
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
    BackUp(Value),
    Restore(Value),
}

impl From<Admin> for Command {
    fn from(command: Admin) -> Self {
        Self::Admin(command)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) holding: Holding,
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
    pub(crate) vault: Value,
}

/// Takes the outbox along, so the Pool knows all that this isolate does before it answers.
pub(crate) async fn call<T: DeserializeOwned>(env: &Env, command: &Command) -> Result<T, ApiError> {
    let load = outbox::load(matches!(command, Command::Lease { .. }));
    let notes: Vec<&Note> = load.notes.iter().map(AsRef::as_ref).collect();
    let exchange = async {
        let text = js::call_pool(env, &serde_json::to_string(&Envelope { notes, command })?).await?;
        // Serde's own message could quote a credential.
        serde_json::from_str(&text).map_err(|_| worker::Error::from("unreadable answer"))
    };
    // The outer error says that the notes may not have been heard.
    let answer: Result<Result<T, ApiError>, ApiError> =
        exchange.await.map_err(|error| unavailable("the Pool", &error)).flatten();
    load.delivered(answer.is_ok());
    answer?
}

/// Logs the cause, and gives the client a retryable error without it.
fn unavailable(what: &str, error: &impl std::fmt::Display) -> ApiError {
    log::failure(what, error);
    ApiError::new(503, format!("{what} is unavailable; try again")).retry_after(1)
}
