//! The admin routes and their tokens, `/metrics` and `/health`.

use std::cell::OnceCell;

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
use crate::js;
use crate::pool::{self, Admin, Command, Report};

const MAX_BODY_BYTES: usize = 64 << 10;

thread_local! {
    static STARTED: OnceCell<Millis> = const { OnceCell::new() };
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
    let segments: Vec<&str> = request.url.path().split('/').skip(2).collect();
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
        ("GET", ["usage"]) => Admin::Usage(Query::parse(request.url.query())?),
        ("GET", ["overview"]) => Admin::Overview,
        ("DELETE", ["keys", id]) if is_name(id) => Admin::RevokeKey { id: id.to_string() },
        ("GET", ["config"]) => Admin::ShowConfig,
        ("PATCH", ["config"]) => Admin::ChangeConfig(json_body(request).await?),
        _ => return Err(ApiError::new(404, "no such admin route")),
    };
    let status = if matches!(command, Admin::AddAccount(_) | Admin::CreateKey(_)) { 201 } else { 200 };
    Ok(Reply::json(status, &pool::call::<Value>(env, &Command::Admin(command)).await?))
}

pub(crate) async fn metrics(request: &Incoming, env: &Env) -> Result<Reply, ApiError> {
    authorize(request, env)?;
    Ok(Reply::text("text/plain; version=0.0.4; charset=utf-8", pool::call::<String>(env, &Command::Metrics).await?))
}

pub(crate) async fn health(request: &Incoming, env: &Env) -> Reply {
    let is_admin = authorize(request, env).is_ok();
    let body = match pool::call::<Report>(env, &Command::Report).await {
        Ok(report) if is_admin => json!({
            "status": report.pool.status,
            "mode": report.mode,
            "version": env!("CARGO_PKG_VERSION"),
            "uptime_seconds": started(request.arrived).secs_until(js::now()),
            "requests_served": report.requests_served,
            "errors_total": report.errors_total,
            "pool": report.pool,
        }),
        Ok(report) => json!({"status": report.pool.status, "mode": report.mode}),
        Err(error) if is_admin => json!({"status": PoolStatus::Unhealthy, "mode": Mode::Pool, "error": error.message}),
        Err(_) => json!({"status": PoolStatus::Unhealthy, "mode": Mode::Pool}),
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
