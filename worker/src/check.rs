//! Tries one account with a token count, which is free.

use std::time::Duration;

use serde_json::{Value, json};
use tidegate_core::call::{Call, Content};
use tidegate_core::config::Config;
use tidegate_core::desk::Note;
use tidegate_core::error::ApiError;
use tidegate_core::headers::Headers;
use tidegate_core::operation::Operation;
use tidegate_core::pool::Lease;
use tidegate_core::provider::Reply;
use worker::Env;

use crate::js;
use crate::pool::{self, Command, outbox};
use crate::upstream::{self, Answer, Terms};

const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) async fn account(id: &str, request: &Value, env: &Env) -> Result<Reply, ApiError> {
    let model = request.get("model").ok_or_else(|| ApiError::new(400, "model: is required, as text"))?;
    let bytes = json!({"model": model, "messages": [{"role": "user", "content": "Hello"}]}).to_string();
    let (operation, headers) = (Operation::CountTokens, Headers::new());
    let call =
        Call { content: Content::scan(&operation, bytes.as_bytes())?, operation, query: None, headers: &headers };
    let (lease, config): (Lease, Config) =
        pool::call(env, &Command::LeaseOf { account_id: id.into(), lane: call.lane() }).await?;

    let provider = lease.settings.provider.provider();
    let terms = Terms::plain(provider, Operation::CountTokens, PATIENCE, None);
    let Answer::Whole(reply, verdict) =
        upstream::attempt(provider.shape(&call, &lease, &config, js::now())?, None, terms).await
    else {
        return Err(ApiError::new(502, "the upstream answered a count with a stream"));
    };
    let answer = Reply::json(200, &json!({"status": reply.status, "result": verdict}));
    outbox::put(Note::Attempted(lease.ticket.outcome(verdict, &reply.headers, js::now()).into()));
    outbox::send(env).await;
    Ok(answer)
}
