//! Refuses Claude.ai subscription credentials, which Anthropic keeps for its own applications.

use alloc::format;

use serde_json::Value;
use url::Url;

use crate::base::error::FieldError;

pub const REFUSAL: &str = "Claude.ai subscription logins and their tokens are reserved for Anthropic's own \
    applications, so Tidegate does not use them; use an API key from the Claude Console";

pub fn is_subscription_token(text: &str) -> bool {
    text.contains("sk-ant-oat01-") || text.contains("sk-ant-ort01-")
}

pub(crate) fn is_subscription_host(url: &str) -> bool {
    is_under(url, &["claude.ai"])
}

/// Runs before any other validation, so that the reason given is this one on any provider.
pub(crate) fn check_account(account: &Value) -> Result<(), FieldError> {
    let text_at = |pointer| account.pointer(pointer).and_then(Value::as_str);
    if text_at("/provider") == Some("anthropic") && text_at("/auth/type") == Some("oauth") {
        return Err(FieldError::new("auth.type", REFUSAL));
    }
    if text_at("/base_url").is_some_and(is_subscription_host) {
        return Err(FieldError::new("base_url", REFUSAL));
    }
    check_values("auth.", account.get("auth"))
}

pub(crate) fn check_sign_in(request: &Value) -> Result<(), FieldError> {
    if request.get("provider").is_some_and(|provider| provider == "anthropic") {
        return Err(FieldError::new("provider", REFUSAL));
    }
    check_values("", Some(request))
}

fn check_values(path: &str, object: Option<&Value>) -> Result<(), FieldError> {
    for (name, value) in object.and_then(Value::as_object).into_iter().flatten() {
        let text = value.as_str().unwrap_or_default();
        if is_subscription_token(text) || is_under(text, &["anthropic.com", "claude.ai", "claude.com"]) {
            return Err(FieldError::new(format!("{path}{name}"), REFUSAL));
        }
    }
    Ok(())
}

fn is_under(url: &str, domains: &[&str]) -> bool {
    let Ok(url) = Url::parse(url) else { return false };
    let host = url.host_str().unwrap_or_default().trim_end_matches('.');
    domains.iter().filter_map(|domain| host.strip_suffix(domain)).any(|rest| rest.is_empty() || rest.ends_with('.'))
}
