//! An HTTP request that is ready to send.

use alloc::string::String;

use super::headers::Headers;
use crate::base::splice::Parts;

pub(crate) const ANTHROPIC_URL: &str = "https://api.anthropic.com";

/// No `Debug`: the headers hold the credential.
pub struct UpstreamCall<'a> {
    pub method: &'static str,
    pub url: String,
    pub headers: Headers,
    pub body: Option<Parts<'a>>,
}
