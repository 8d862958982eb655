//! Anthropic's own API.

use alloc::format;
use chrono::NaiveDateTime;
use serde_json::Value;

use super::{Call, Operation, Provider, Reply, UpstreamCall};
use crate::account::Account;
use crate::body::Edits;
use crate::classify::{Verdict, retry_after};
use crate::config::Config;
use crate::headers;
use crate::time::Millis;

const LONGEST_COOLDOWN_SECS: u64 = 32 * 86_400;

pub(super) struct Anthropic;

impl Provider for Anthropic {
    fn shape<'a>(&self, call: &Call<'a>, account: &Account, config: &Config) -> UpstreamCall<'a> {
        let base = account.settings.base_url.as_deref().unwrap_or("https://api.anthropic.com");
        let mut url = match &call.operation {
            Operation::Messages => format!("{base}/v1/messages"),
            Operation::CountTokens => format!("{base}/v1/messages/count_tokens"),
            Operation::ListModels => format!("{base}/v1/models"),
            Operation::GetModel { id } => format!("{base}/v1/models/{id}"),
        };
        url.extend(call.query.into_iter().flat_map(|query| ["?", query]));

        let mut headers = headers::for_upstream(call.headers, config, call.body.is_some());
        headers.insert("x-api-key".into(), account.auth.secret().expose().into());
        headers.extend(account.settings.workspace_id.clone().map(|id| (headers::WORKSPACE.into(), id)));

        let body = call.body.as_ref().map(|body| {
            body.edited(&Edits {
                model: account.upstream_model(&body.model),
                prefix: config.prefix_for(&body.model),
                keep_first_block: call.headers.contains_key("x-claude-code-session-id"),
            })
        });
        UpstreamCall { url, headers, body }
    }

    fn classify(&self, reply: &Reply, now: Millis) -> Verdict {
        let status = reply.status;
        if (200..300).contains(&status) {
            return Verdict::Served;
        }
        let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let message = text_at(&body, "/error/message");
        let says = |phrase| states(message, phrase);
        let refused = |why| Verdict::CredentialRefused { reason: format!("{why} (HTTP {status})") };
        let spent = |why| Verdict::OutOfCredit {
            until: stated_time(message)
                .or_else(|| retry_after(&reply.headers, now))
                .filter(|until| *until > now)
                .map(|until| until.min(now.plus_secs(LONGEST_COOLDOWN_SECS))),
            reason: format!("{why} (HTTP {status})"),
        };
        match (status, text_at(&body, "/error/details/error_code")) {
            (401, _) => refused("authentication failed: the API key is revoked, expired or wrong"),
            (402, _) => spent("billing problem"),
            (400 | 429, "enforced_spend_limit_reached" | "contract_spend_limit_reached") => {
                spent("spend limit reached")
            }
            (400 | 403, "organization_on_hold") => refused("the organization is on hold"),
            (400, "claude_code_key_creator_not_member") => refused("the key's creator has left the organization"),
            (400, "cmek_key_disabled" | "cmek_key_network_blocked") => {
                refused("the customer-managed encryption key is unusable")
            }
            (403, "ip_not_in_allowed_range") => {
                refused("the gateway's address is outside the organization's allow-list")
            }
            (400 | 429, _) if says("credit balance is too low") => spent("credit balance is too low"),
            (400 | 429, _)
                if says("your specified API usage limits") || says("your specified workspace API usage limits") =>
            {
                spent("spend limit reached")
            }
            (400 | 403, _) if says("organization has been disabled") => refused("the organization has been disabled"),
            (400, _) if says(headers::WORKSPACE) => refused("the account's workspace_id is missing or wrong"),
            (403, _) if text_at(&body, "/error/type") == "forbidden" => Verdict::WrongLocation,
            (404, _) if message.starts_with("model:") => Verdict::ModelNotOffered,
            (429, _) => Verdict::throttled(&reply.headers, now),
            (400..500, _) if status != 408 => Verdict::Rejected,
            _ => Verdict::fault(format!("the upstream answered HTTP {status}")),
        }
    }

    fn event_status(&self, data: &[u8]) -> u16 {
        match text_at(&serde_json::from_slice(data).unwrap_or_default(), "/error/type") {
            "invalid_request_error" => 400,
            "authentication_error" => 401,
            "billing_error" => 402,
            "permission_error" => 403,
            "not_found_error" => 404,
            "request_too_large" => 413,
            "rate_limit_error" => 429,
            "timeout_error" => 504,
            "overloaded_error" => 529,
            _ => 500,
        }
    }
}

fn text_at<'a>(body: &'a Value, pointer: &str) -> &'a str {
    body.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

/// Whether the upstream says `phrase` in its own voice. Validation errors repeat the client's text,
/// as `path: problem` or in quotes, and a client must not be able to bench an account that way.
fn states(message: &str, phrase: &str) -> bool {
    !message.contains(": ")
        && !message.starts_with("Unexpected value")
        && message.split_once(phrase).is_some_and(|(before, _)| !before.contains(['`', '\'', '"']))
}

/// The time in a message that ends `on YYYY-MM-DD at HH:MM UTC.`
fn stated_time(message: &str) -> Option<Millis> {
    let (_, when) = message.rsplit_once(" UTC")?.0.rsplit_once(" on ")?;
    Millis::from_unix_secs(NaiveDateTime::parse_from_str(when, "%Y-%m-%d at %H:%M").ok()?.and_utc().timestamp())
}
