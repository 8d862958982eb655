//! Passthrough mode: no pool, and the client's own API key.

use alloc::string::String;

use super::call::Call;
use crate::access::keys::Presented;
use crate::accounts::scope;
use crate::base::error::ApiError;
use crate::settings::config::Config;
use crate::wire::headers::{self, WORKSPACE};
use crate::wire::reply::Reply;
use crate::wire::upstream_call::{ANTHROPIC_URL, UpstreamCall};

/// Stands for the account in the log and in usage. No account's id has parentheses.
pub const ACCOUNT: &str = "(passthrough)";

pub fn wrong_header() -> ApiError {
    ApiError::new(
        401,
        "this gateway is in passthrough mode: send the gateway key as x-tidegate-key, and your own API key as usual",
    )
}

/// The call, but for its body, which streams through untouched.
pub fn shape<'a>(call: &Call<'a>, config: &Config) -> Result<UpstreamCall<'a>, ApiError> {
    let own = |name: &str| call.headers.get_key_value(name).map(|(name, value)| (name.clone(), value.clone()));
    let credentials = ["x-api-key", "authorization"].map(own);
    let values = || credentials.iter().flatten().map(|(_, value)| value);
    if values().any(|value| scope::is_subscription_token(value)) {
        return Err(ApiError::new(401, scope::REFUSAL));
    }
    // A gateway key must not leave the gateway.
    let has_gateway_key = |value: &String| value.split_whitespace().any(|word| Presented::of(word).is_some());
    if values().next().is_none() || values().any(has_gateway_key) || !call.headers.contains_key(headers::GATEWAY_KEY) {
        return Err(wrong_header());
    }
    let mut headers = call.common_headers(config, |beta| Some(beta));
    headers.extend(credentials.into_iter().chain([own(WORKSPACE)]).flatten());
    Ok(call.under(config.upstream_url.as_deref().unwrap_or(ANTHROPIC_URL), headers, None))
}

/// The upstream's reply as it is, but for a redirect, which the client would follow with its gateway key.
pub fn sanitize(reply: Reply) -> Reply {
    match reply.status {
        300..400 => ApiError::new(502, "upstream_url answered with a redirect, which is not followed").into(),
        _ => Reply { headers: headers::for_client(&reply.headers, ACCOUNT), ..reply },
    }
}
