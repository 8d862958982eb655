//! An HTTP request that is ready to send.

use alloc::string::String;

use super::headers::{Headers, USER_AGENT};
use crate::base::splice::Parts;

pub(crate) const ANTHROPIC_URL: &str = "https://api.anthropic.com";

/// No `Debug`: the headers hold the credential.
pub struct UpstreamCall<'a> {
    pub method: &'static str,
    pub url: String,
    pub headers: Headers,
    pub body: Option<Parts<'a>>,
}

impl UpstreamCall<'static> {
    pub(crate) fn post_json(url: String, mut headers: Headers, body: String) -> Self {
        headers.insert("content-type".into(), "application/json".into());
        headers.insert("user-agent".into(), USER_AGENT.into());
        Self { method: "POST", url, headers, body: Some(Parts([body.into_bytes().into()].into())) }
    }
}
