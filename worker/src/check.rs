//! Tries one account with a token count, which is free.

use std::time::Duration;

use serde_json::{Value, json};
use tidegate_core::call::{Call, Content};
use tidegate_core::classify::Verdict;
use tidegate_core::config::Config;
use tidegate_core::desk::Note;
use tidegate_core::error::ApiError;
use tidegate_core::failover::presentable;
use tidegate_core::headers::{Headers, hide_client_address};
use tidegate_core::operation::Operation;
use tidegate_core::pool::Lease;
use tidegate_core::provider::Reply;
use worker::Env;

use crate::js;
use crate::pool::{self, Command, outbox};
use crate::upstream::{self, Terms};

const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) async fn account(id: &str, request: &Value, client: &Headers, env: &Env) -> Result<Reply, ApiError> {
    let model = request.get("model").ok_or_else(|| ApiError::new(400, "model: is required, as text"))?;
    let bytes = json!({"model": model, "messages": [{"role": "user", "content": "Hello"}]}).to_string();
    let (operation, headers) = (Operation::CountTokens, Headers::new());
    let call =
        Call { content: Content::scan(&operation, bytes.as_bytes())?, operation, query: None, headers: &headers };
    let (lease, config): (Lease, Config) =
        pool::call(env, &Command::LeaseOf { account_id: id.into(), lane: call.lane() }).await?;

    let provider = lease.settings.provider.provider();
    let terms = Terms::plain(provider, Operation::CountTokens, PATIENCE, None);
    let mut shaped = provider.shape(&call, &lease, &config, js::now())?;
    hide_client_address(client, &mut shaped.headers);
    let (reply, verdict) = upstream::ask(shaped, terms).await;
    let words = (verdict != Verdict::Served).then(|| presentable(reply.clone(), &verdict, &lease).error_message());
    let answer = Reply::json(200, &json!({"status": reply.status, "result": verdict, "message": words}));
    outbox::put(Note::Attempted(lease.ticket.outcome(verdict, &reply.headers, js::now()).into()));
    outbox::send(env, || ()).await;
    Ok(answer)
}
