//! The admin routes and their tokens, `/metrics` and `/health`.

use std::cell::{Cell, OnceCell};

use serde_json::value::RawValue;
use serde_json::{Value, json};
use tidegate_core::admin::PoolStatus;
use tidegate_core::config::Mode;
use tidegate_core::error::ApiError;
use tidegate_core::headers;
use tidegate_core::is_name;
use tidegate_core::keys::read_only_token;
use tidegate_core::provider::Reply;
use tidegate_core::secret::Secret;
use tidegate_core::spending::Query;
use tidegate_core::time::Millis;
use worker::Env;

use crate::http::Incoming;
use crate::pool::{self, Admin, Command, Report};
use crate::{js, strangers};

const MAX_BODY_BYTES: usize = 64 << 10;

thread_local! {
    static STARTED: OnceCell<Millis> = const { OnceCell::new() };
/// What the Pool last told a caller of `/health`, and when it was asked.
static LAST_HEALTH: Cell<Option<(PoolStatus, Mode, Millis)>> = const { Cell::new(None) };
}

/// When this isolate took its first request.
pub(crate) fn started(now: Millis) -> Millis {
    STARTED.with(|started| *started.get_or_init(|| now))
}

#[derive(PartialEq, Eq)]
enum Role {
    Admin,
    ReadOnly,
}

pub(crate) async fn serve(request: &Incoming, env: &Env) -> Result<Reply, ApiError> {
    let role = authorize(request, env)?;
    let segments: Vec<&str> = request.path().split('/').skip(2).collect();
    let only_looks =
        request.method == "GET" && matches!(segments.as_slice(), ["accounts" | "pool" | "keys" | "usage" | "overview"]);
    if role == Role::ReadOnly && !only_looks {
        return Err(ApiError::new(403, "this route needs the admin token, not the read-only one"));
    }
    if request.method == "POST" && segments == ["accounts", "complete-oauth"] {
        let command = Command::CompleteOauth(json_body(request).await?);
        return Ok(Reply::json(201, &pool::call::<Value>(env, &command).await?));
    }
    if request.method == "POST" && segments == ["federation"] {
        let command = Command::Federation(json_body(request).await?);
        return Ok(Reply::json(200, &pool::call::<Value>(env, &command).await?));
    }
    let command = match (request.method.as_str(), segments.as_slice()) {
        ("GET", ["accounts"]) => Admin::ListAccounts,
        ("POST", ["accounts"]) => Admin::AddAccount(json_body(request).await?),
        ("PATCH", ["accounts", id]) if is_name(id) => {
            Admin::ChangeAccount { id: id.to_string(), patch: json_body(request).await? }
        }
        ("DELETE", ["accounts", id]) if is_name(id) => Admin::RemoveAccount { id: id.to_string() },
        ("POST", ["accounts", "init-oauth"]) => Admin::InitOauth(json_body(request).await?),
        ("GET", ["pool"]) => Admin::ShowPool,
        ("GET", ["keys"]) => Admin::ListKeys,
        ("POST", ["keys"]) => Admin::CreateKey(json_body(request).await?),
        ("PATCH", ["keys", id]) if is_name(id) => {
            Admin::ChangeKey { id: id.to_string(), patch: json_body(request).await? }
        }
        ("GET", ["usage"]) => Admin::Usage(Query::parse(request.query())?),
        ("GET", ["overview"]) => Admin::Overview,
        ("DELETE", ["keys", id]) if is_name(id) => Admin::RevokeKey { id: id.to_string() },
        ("GET", ["config"]) => Admin::ShowConfig,
        ("PATCH", ["config"]) => Admin::ChangeConfig(json_body(request).await?),
        _ => return Err(ApiError::new(404, "no such admin route")),
    };
    let status = if matches!(command, Admin::AddAccount(_) | Admin::CreateKey(_)) { 201 } else { 200 };
    let adds_keys = matches!(command, Admin::CreateKey(_));
    let result = pool::call::<Box<RawValue>>(env, &Command::Admin(command)).await?;
    if adds_keys {
        strangers::forget_roster();
    }
    Ok(Reply::json(status, &result))
}

pub(crate) async fn metrics(request: &Incoming, env: &Env) -> Result<Reply, ApiError> {
    authorize(request, env)?;
    Ok(Reply::text("text/plain; version=0.0.4; charset=utf-8", pool::call::<String>(env, &Command::Metrics).await?))
}

pub(crate) async fn health(request: &Incoming, env: &Env) -> Reply {
    let is_admin = authorize(request, env).is_ok();
    if let Some((status, mode, at)) = LAST_HEALTH.get().filter(|_| !is_admin && !strangers::may_ask_pool()) {
        if request.arrived < at.plus_secs(1) {
            return Reply::json(200, &json!({"status": status, "mode": mode}));
        }
        LAST_HEALTH.set(Some((status, mode, request.arrived)));
    }
    let report = pool::call::<Report>(env, &Command::Report).await;
    let (status, mode) =
        report.as_ref().map_or((PoolStatus::Unhealthy, Mode::Pool), |report| (report.pool.status, report.mode));
    LAST_HEALTH.set(Some((status, mode, js::now())));
    let body = match report {
        Ok(report) if is_admin => json!({
            "status": report.pool.status,
            "mode": report.mode,
            "version": env!("CARGO_PKG_VERSION"),
            "uptime_seconds": started(request.arrived).secs_until(js::now()),
            "wasm_memory_bytes": js::wasm_memory_bytes(),
            "requests_served": report.requests_served,
            "errors_total": report.errors_total,
            "pool": report.pool,
        }),
        Err(error) if is_admin => json!({"status": status, "mode": mode, "error": error.message}),
        _ => json!({"status": status, "mode": mode}),
    };
    Reply::json(200, &body)
}

fn authorize(request: &Incoming, env: &Env) -> Result<Role, ApiError> {
    let token = js::secret(env, "TIDEGATE_ADMIN_TOKEN")
        .ok_or_else(|| ApiError::new(403, "the admin API is off because TIDEGATE_ADMIN_TOKEN is not set"))?;
    match headers::bearer(&request.headers) {
        Some(offered) if token.matches(&Secret::new(offered)) => Ok(Role::Admin),
        Some(offered) if read_only_token(&token).matches(&Secret::new(offered)) => Ok(Role::ReadOnly),
        _ => Err(ApiError::new(401, "missing or wrong admin token; send it as a Bearer token")),
    }
}

async fn json_body(request: &Incoming) -> Result<Value, ApiError> {
    serde_json::from_slice(&request.body(MAX_BODY_BYTES).await?)
        .map_err(|error| ApiError::new(400, format!("the body is not valid JSON: {error}")))
}
