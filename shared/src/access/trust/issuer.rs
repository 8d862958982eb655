//! An issuer's keys as the Pool last fetched them, and when it may fetch them again.

use alloc::format;
use alloc::string::{String, ToString};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::check::shown;
use super::jwks::KeySet;
use crate::base::time::Millis;
use crate::base::urls::{endpoint, is_loopback};
use crate::wire::headers::USER_AGENT;
use crate::wire::upstream_call::UpstreamCall;

pub const FETCH_TIMEOUT_SECS: u64 = 5;
pub const MAX_DOCUMENT_BYTES: usize = 512 << 10;
/// A key that the issuer has withdrawn is dropped within this.
const FRESH_SECS: u64 = 300;
/// Keys stay in use for so long while the issuer cannot be reached.
const STALE_SECS: u64 = 86_400;
/// Whatever strangers send, an issuer sees a few fetches at once and then one in each interval.
const FETCH_BURST: u64 = 3;
const FETCH_INTERVAL_SECS: u64 = 10;

/// Where keys are fetched from. The rules that have the same source share its keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeySource {
    Discovery { issuer: String },
    Url(String),
}

impl KeySource {
    /// Of the first document to fetch. It also names the source in storage.
    pub fn url(&self) -> String {
        match self {
            Self::Discovery { issuer } => format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')),
            Self::Url(url) => url.clone(),
        }
    }
}

pub fn request(url: &str) -> UpstreamCall<'static> {
    let headers = [("accept", "application/json, application/jwk-set+json"), ("user-agent", USER_AGENT)];
    UpstreamCall {
        method: "GET",
        url: url.into(),
        headers: headers.map(|(name, value)| (name.into(), value.into())).into(),
        body: None,
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{} {problem}", shown(url))]
#[non_exhaustive]
pub struct FetchError {
    url: String,
    problem: String,
}

impl FetchError {
    pub fn new(url: &str, problem: impl Into<String>) -> Self {
        Self { url: url.into(), problem: problem.into() }
    }
}

/// The JSON in an issuer's reply.
pub fn document(url: &str, status: u16, body: &[u8]) -> Result<Value, FetchError> {
    match status {
        200 => serde_json::from_slice(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body))
            .map_err(|_| FetchError::new(url, "did not answer with JSON")),
        300..400 => Err(FetchError::new(url, "answered with a redirect, which is not followed")),
        _ => Err(FetchError::new(url, format!("answered HTTP {status}"))),
    }
}

/// The URL of the keys, from the discovery document at `url`.
pub fn discovered(issuer: &str, url: &str, document: &Value) -> Result<String, FetchError> {
    let named = document.get("issuer").unwrap_or(&Value::Null);
    if named.as_str().is_none_or(|named| named.trim_end_matches('/') != issuer.trim_end_matches('/')) {
        return Err(FetchError::new(url, format!("is the document of another issuer, {}", shown(named))));
    }
    // Plain HTTP is for loopback, which a remote issuer must not point the gateway to.
    let keys_url = document.get("jwks_uri").and_then(Value::as_str).and_then(|text| endpoint("jwks_uri", text).ok());
    let is_local = |url: &str| Url::parse(url).is_ok_and(|url| is_loopback(&url));
    keys_url
        .filter(|keys_url| is_local(url) || !is_local(keys_url))
        .ok_or_else(|| FetchError::new(url, "names no `jwks_uri` that is https"))
}

pub fn key_set(url: &str, document: &Value) -> Result<KeySet, FetchError> {
    KeySet::parse(document).map_err(|error| FetchError::new(url, error.to_string()))
}

/// The keys that a rule's tokens are verified with.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TrustedKeys {
    pub(super) keys: KeySet,
    /// Absent if they are inline, or have never been fetched.
    pub(super) url: Option<String>,
    pub fetched_at: Millis,
    /// Of the last fetch.
    pub(super) error: Option<String>,
    /// Newer ones are on their way.
    #[serde(default)]
    pub is_fetching: bool,
}

impl From<KeySet> for TrustedKeys {
    fn from(keys: KeySet) -> Self {
        Self { keys, ..Self::default() }
    }
}

/// As it is stored, so that a Pool which has slept neither fetches again nor needs the issuer to be up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CachedKeys {
    #[serde(flatten)]
    last: TrustedKeys,
    /// When the whole burst of fetches is allowed again.
    rested_at: Millis,
}

impl CachedKeys {
    /// `failed_with` is when the keys were fetched that a token has just failed against.
    pub fn needs_fetch(&self, failed_with: Option<Millis>, now: Millis) -> bool {
        let fetched_at = self.last.fetched_at;
        fetched_at.plus_secs(FRESH_SECS) <= now || failed_with.is_some_and(|seen| fetched_at <= seen)
    }

    pub fn may_fetch(&self, now: Millis) -> bool {
        self.rested_at <= now.plus_secs((FETCH_BURST - 1) * FETCH_INTERVAL_SECS)
    }

    /// A failure keeps the keys that were there.
    pub fn fetched(&mut self, result: Result<(String, KeySet), FetchError>, now: Millis) {
        self.rested_at = self.rested_at.max(now).plus_secs(FETCH_INTERVAL_SECS);
        match result {
            Ok((url, keys)) => self.last = TrustedKeys { url: Some(url), fetched_at: now, ..keys.into() },
            Err(error) => self.last.error = Some(error.to_string()),
        }
    }

    pub fn trusted(self, is_fetching: bool, now: Millis) -> TrustedKeys {
        let is_stale = self.last.fetched_at.plus_secs(STALE_SECS) <= now;
        TrustedKeys { keys: if is_stale { KeySet::default() } else { self.last.keys }, is_fetching, ..self.last }
    }
}
