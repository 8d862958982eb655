//! The Pool Durable Object, and the messages that the Worker sends it.
//!
//! During a deploy either side can be of the previous release: add to these messages, never reshape them.
//!
//! An answer is `Result<Result<T, ApiError>, ApiError>`, whose outer error says that no note was heard. If the envelope
//! has `takes_acknowledgement`, one follows on a second line.

mod audit;
mod backup;
mod books;
mod client;
mod federation;
mod ledger;
mod manage;
mod mirror;
mod object;
pub(crate) mod outbox;
mod parked;
mod probes;
mod sign_in;
mod store;
mod tasks;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidegate_core::admin::PoolView;
use tidegate_core::config::{Config, Mode};
use tidegate_core::desk::Ask;
use tidegate_core::error::ApiError;
use tidegate_core::limits::Holding;
use tidegate_core::pool::{Lane, Leased};
use tidegate_core::resources::{PageQuery, Resource};
use tidegate_core::spending::Query;

pub(crate) use self::client::{call, call_while, pause_for_late_notes};
use crate::log;

#[derive(Serialize, Deserialize)]
struct Envelope<N, C> {
    notes: N,
    command: C,
    #[serde(default)]
    takes_acknowledgement: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Command {
    /// Only carries notes, and is answered once they are stored.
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
    /// Has the Pool record the usage of a batch that has ended, if it has not yet. Answered with an [`Audit`].
    AuditBatch {
        key_hash: String,
        id: String,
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
    /// The wait is for a token that is being refreshed, so it is none of the request's brief waits for an account.
    #[serde(default)]
    pub(crate) awaits_refresh: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Audit {
    /// Its usage is recorded, or there is none to be had now.
    Done,
    Running,
    Failed,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) mode: Mode,
    pub(crate) pool: PoolView,
    pub(crate) requests_served: u64,
    pub(crate) errors_total: u64,
    pub(crate) vault: Value,
}

/// Logs the cause, and gives the client a retryable error without it.
fn unavailable(what: &str, error: &impl std::fmt::Display) -> ApiError {
    log::failure(what, error);
    ApiError::new(503, format!("{what} is unavailable; try again")).retry_after(1)
}

/// For a command that the Pool's release does not know.
fn upgrading() -> ApiError {
    ApiError::new(503, "the gateway is being upgraded; try again").retry_after(30)
}
