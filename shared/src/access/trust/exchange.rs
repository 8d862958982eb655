//! The request and the answers of `/v1/oauth/token` (RFC 7523).

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;

use serde_json::{Value, json};
use url::form_urlencoded;

use super::check::{Check, Failure};
use crate::accounts::oauth::JWT_BEARER;
use crate::base::error::{ApiError, FieldError};
use crate::base::fields::{Fields, is_name};
use crate::base::secret::Secret;
use crate::wire::headers::Headers;
use crate::wire::reply::Reply;

/// Well over the limit on a token, so that one which is too large is reported as that.
pub const MAX_REQUEST_BYTES: usize = 64 << 10;

#[derive(Debug)]
#[non_exhaustive]
pub struct ExchangeRequest {
    pub rule_id: String,
    pub assertion: Secret,
}

impl ExchangeRequest {
    /// The official SDKs send JSON, and the RFC a form. Other members, such as `organization_id`, mean nothing here.
    pub fn parse(body: &[u8]) -> Result<Self, Failure> {
        let members: BTreeMap<String, Value> = match body.trim_ascii_start().first() {
            Some(b'{') => {
                serde_json::from_slice(body).map_err(|_| Check::Request.fails("the body is not valid JSON"))?
            }
            _ => form_urlencoded::parse(body).map(|(name, value)| (name.into(), value.into())).collect(),
        };
        let text = |name: &str| {
            let given = members.get(name).and_then(Value::as_str);
            given.ok_or_else(|| Check::Request.fails(format!("`{name}` is missing")))
        };
        if text("grant_type")? != JWT_BEARER {
            return Err(Check::Request.fails(format!("`grant_type` is not {JWT_BEARER}")));
        }
        let rule_id = text("federation_rule_id")?.trim();
        if !is_name(&rule_id) {
            return Err(Check::Request.fails("`federation_rule_id` is not of the form of a rule's id"));
        }
        Ok(Self { rule_id: rule_id.into(), assertion: Secret::pasted(text("assertion")?) })
    }
}

/// The token in a request to `/admin/trust/{id}/test`.
pub fn assertion_to_test(request: Value) -> Result<Secret, FieldError> {
    let mut fields = Fields::of("", request)?;
    let assertion: Secret = fields.required("assertion", "an identity token", |_| true)?;
    fields.finish().map(|()| Secret::pasted(assertion.expose()))
}

/// A client that accepts only text gets the bare token, so that a shell needs no JSON parser.
pub fn granted(request: &Headers, token: &Secret, expires_in: u64) -> Reply {
    match request.get("accept").map(String::as_str) {
        Some("text/plain") => Reply::text("text/plain", token.expose()),
        _ => Reply::json(200, &json!({"access_token": token, "token_type": "Bearer", "expires_in": expires_in})),
    }
}

/// The same for every failure, so that a stranger learns nothing of the rules.
pub fn refused() -> ApiError {
    ApiError::new(401, "the identity token was not accepted; the gateway's operator sees why in `tidegate trust list`")
}
