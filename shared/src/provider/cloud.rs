//! What Vertex and Foundry have in common: a cloud's own front end, with Anthropic's API behind it.

use serde_json::Value;

use super::anthropic::Anthropic;
use super::{Provider, Reply, text_at};
use crate::classify::Verdict;
use crate::time::Millis;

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
pub(super) fn split_date(model: &str) -> Option<(&str, &str)> {
    model.rsplit_once('-').filter(|(_, date)| date.len() == 8 && date.bytes().all(|b| b.is_ascii_digit()))
}
