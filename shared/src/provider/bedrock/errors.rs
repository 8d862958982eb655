//! Bedrock's own errors: a name in a header, and a `message`.

use alloc::format;
use alloc::string::String;
use serde_json::Value;

use crate::classify::{Verdict, retry_after};
use crate::error::ApiError;
use crate::provider::{Reply, cloud, text_at};
use crate::time::Millis;

/// Matched at the start of a message only: further in, it may quote the client.
const MODEL_REFUSALS: [&str; 5] = [
    "The provided model identifier is invalid",
    "The provided model doesn't support",
    "Invocation of model ID",
    "This action doesn't support the model",
    "The model is unsupported",
];
const BAD_CREDENTIAL: [&str; 4] = [
    "UnrecognizedClientException",
    "InvalidSignatureException",
    "ExpiredTokenException",
    "IncompleteSignatureException",
];

pub(super) fn classify(reply: &Reply, now: Millis) -> Verdict {
    if is_unknown_operation(reply) {
        return Verdict::fault("Bedrock has no such route here; set the account's route to `invoke`");
    }
    if reply.status < 400 {
        return cloud::classify(reply, now, |_| None);
    }
    let body = reply.error_body();
    let (name, message) = (name(reply), message(&body));
    let about_model =
        || ["model", "is not authorized to perform"].iter().any(|words| message.to_lowercase().contains(words));
    match reply.status {
        400 if message.starts_with("invalid beta flag") => Verdict::BetaRefused,
        400 if message.starts_with("Access to Anthropic models is not allowed") => Verdict::WrongLocation,
        400 if MODEL_REFUSALS.iter().any(|opening| message.starts_with(opening)) => Verdict::ModelNotOffered,
        400 if name == "ServiceQuotaExceededException" => {
            Verdict::throttled_until(retry_after(&reply.headers, now), now)
        }
        400 | 403 if BAD_CREDENTIAL.contains(&name) => refused(name, reply.status),
        // Access is granted by model, and clients choose the model.
        403 if about_model() => Verdict::ModelNotOffered,
        403 if name == "AccessDeniedException" || (!message.is_empty() && body.get("error").is_none()) => {
            refused("AccessDeniedException", 403)
        }
        404 => Verdict::ModelNotOffered,
        424 => Verdict::fault("the model failed (HTTP 424)"),
        _ => cloud::classify(reply, now, |_| None),
    }
}

/// Gives an error of Bedrock's own Anthropic's envelope and status.
pub(super) fn restate(reply: &mut Reply, verdict: &Verdict) {
    let body = reply.error_body();
    if body.pointer("/error/type").is_some() {
        return;
    }
    let status = match verdict {
        Verdict::Throttled { .. } => 429,
        Verdict::ModelNotOffered => 404,
        Verdict::Fault { .. } if reply.status < 500 => 502,
        _ => reply.status,
    };
    let message = match (verdict, message(&body)) {
        // Clients recover by this wording. Bedrock's other messages name accounts and roles.
        (Verdict::Rejected | Verdict::BetaRefused, text) if !text.is_empty() => text.into(),
        (Verdict::Fault { reason }, _) if reply.status == 200 => reason.clone(),
        _ => format!(
            "the upstream answered HTTP {} ({})",
            reply.status,
            Some(name(reply)).filter(crate::is_name).unwrap_or("no API error")
        ),
    };
    let own = Reply::from(ApiError::new(status, message));
    reply.headers.extend(own.headers);
    (reply.status, reply.body) = (status, own.body);
}

fn refused(name: &str, status: u16) -> Verdict {
    let reason: String = format!("the AWS credential is wrong, expired or for another region ({name}, HTTP {status})");
    Verdict::CredentialRefused { reason }
}

fn name(reply: &Reply) -> &str {
    reply.headers.get("x-amzn-errortype").and_then(|name| name.split(':').next()).unwrap_or_default()
}

fn message(body: &Value) -> &str {
    let texts = ["/message", "/Message", "/error/message"].map(|pointer| text_at(body, pointer));
    texts.into_iter().find(|text| !text.is_empty()).unwrap_or_default()
}

/// An unknown path can be answered with status 200. A message that merely says the word has `content`.
fn is_unknown_operation(reply: &Reply) -> bool {
    reply.status == 200
        && reply.body.len() < 1024
        && memchr::memmem::find(&reply.body, b"UnknownOperationException").is_some()
        && reply.error_body().get("content").is_none()
}
