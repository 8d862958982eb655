//! What the clouds have in common: a cloud's own front end, with Anthropic's API behind it.

use serde_json::Value;

use super::anthropic::Anthropic;
use super::{Provider, Reply, text_at};
use crate::body::Body;
use crate::classify::Verdict;
use crate::error::ApiError;
use crate::time::Millis;

/// Before 4.6, Vertex and Bedrock know a model only with its date.
const DATES: [(&str, &str); 3] =
    [("claude-haiku-4-5", "20251001"), ("claude-sonnet-4-5", "20250929"), ("claude-opus-4-5", "20251101")];

/// `front_end` judges the errors that are not in Anthropic's envelope.
pub(super) fn classify(reply: &Reply, now: Millis, front_end: impl FnOnce(&Value) -> Option<Verdict>) -> Verdict {
    let particular =
        (reply.status >= 400).then(|| reply.error_body()).and_then(|body| match body.pointer("/error/type") {
            None => front_end(&body),
            Some(_) => {
                let message = text_at(&body, "/error/message");
                let refuses_beta = reply.status == 400
                    && message.starts_with("Unexpected value")
                    && message.contains("anthropic-beta");
                refuses_beta.then_some(Verdict::BetaRefused)
            }
        });
    particular.unwrap_or_else(|| Anthropic.classify(reply, now))
}

/// Splits `name-YYYYMMDD`.
pub(crate) fn split_date(model: &str) -> Option<(&str, &str)> {
    model.rsplit_once('-').filter(|(_, date)| date.len() == 8 && date.bytes().all(|b| b.is_ascii_digit()))
}

/// The name and date of a model that has a date, whether or not the client gave it.
pub(super) fn dated(model: &str) -> Option<(&str, &str)> {
    split_date(model).or_else(|| DATES.into_iter().find(|(name, _)| *name == model))
}

/// Vertex and Bedrock refuse the cache-scope flag, so it goes only with a body that uses it.
pub(super) fn takes_beta(beta: &str, body: &Body<'_>) -> bool {
    beta != "prompt-caching-scope-2026-01-05" || body.has_cache_scope()
}

/// For a call that `serves` would have refused.
pub(super) fn unserved() -> ApiError {
    ApiError::new(400, "this account's provider has no such operation")
}

/// The major and minor version in a model's name.
pub(crate) fn version(name: &str) -> Option<(u8, u8)> {
    let words = name.split_once("claude-")?.1.split('-');
    let mut numbers = words.filter(|word| word.len() <= 2).filter_map(|word| word.parse().ok());
    Some((numbers.next()?, numbers.next().unwrap_or(0)))
}
