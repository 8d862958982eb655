//! The seam between the gateway and one vendor's API.

mod anthropic;
mod cloud;
mod foundry;
mod vertex;

use alloc::borrow::Cow;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::account::Account;
use crate::auth::Credential;
use crate::body::{Body, Edits};
use crate::classify::Verdict;
use crate::config::Config;
use crate::error::ApiError;
use crate::fields::is_name;
use crate::headers::{self, Headers};
use crate::pool::{Bucket, Lane, Lease};
use crate::time::Millis;

pub trait Provider {
    /// Whether the vendor has the operation and the features that a request needs.
    fn serves(&self, account: &Account, lane: &Lane) -> bool;

    /// Builds one attempt from scratch.
    fn shape<'a>(&self, call: &Call<'a>, lease: &Lease, config: &Config) -> UpstreamCall<'a>;

    fn classify(&self, reply: &Reply, now: Millis) -> Verdict;
}

/// The HTTP status that the data of an in-stream `error` event stands for.
pub fn event_status(data: &[u8]) -> u16 {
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

pub(crate) fn text_at<'a>(body: &'a Value, pointer: &str) -> &'a str {
    body.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProviderKind {
    Anthropic,
    Vertex,
    Foundry,
}

impl ProviderKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Anthropic => "anthropic",
            Self::Vertex => "vertex",
            Self::Foundry => "foundry",
        }
    }

    pub fn provider(self) -> &'static dyn Provider {
        match self {
            Self::Anthropic => &anthropic::Anthropic,
            Self::Vertex => &vertex::Vertex,
            Self::Foundry => &foundry::Foundry,
        }
    }
}

/// Every upstream operation that a gateway key can reach.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Messages,
    CountTokens,
    ListModels,
    GetModel { id: String },
}

impl Operation {
    pub fn route(method: &str, path: &str) -> Option<Self> {
        match (method, path) {
            ("POST", "/v1/messages") => Some(Self::Messages),
            ("POST", "/v1/messages/count_tokens") => Some(Self::CountTokens),
            ("GET", "/v1/models") => Some(Self::ListModels),
            ("GET", _) => path.strip_prefix("/v1/models/").filter(is_name).map(|id| Self::GetModel { id: id.into() }),
            _ => None,
        }
    }

    pub fn has_body(&self) -> bool {
        matches!(self, Self::Messages | Self::CountTokens)
    }
}

/// A client's request.
pub struct Call<'a> {
    pub operation: Operation,
    pub query: Option<&'a str>,
    pub headers: &'a Headers,
    pub body: Option<Body<'a>>,
}

impl<'a> Call<'a> {
    pub fn lane(&self) -> Lane {
        let bucket = match (&self.operation, &self.body) {
            (_, None) => Bucket::Models,
            (Operation::CountTokens, _) => Bucket::CountTokens,
            (_, Some(body)) if body.fast => Bucket::Fast,
            _ => Bucket::Messages,
        };
        Lane {
            bucket,
            model: self.body.as_ref().map(|body| body.model.clone()),
            features: self.body.as_ref().map(|body| body.features.clone()).unwrap_or_default(),
        }
    }

    fn model(&self) -> &str {
        self.body.as_ref().map_or("", |body| &body.model)
    }

    /// This call's URL on a server that has Anthropic's paths.
    fn url_under(&self, base: &str) -> String {
        let mut url = match &self.operation {
            Operation::Messages => format!("{base}/v1/messages"),
            Operation::CountTokens => format!("{base}/v1/messages/count_tokens"),
            Operation::ListModels => format!("{base}/v1/models"),
            Operation::GetModel { id } => format!("{base}/v1/models/{id}"),
        };
        url.extend(self.query.into_iter().flat_map(|query| ["?", query]));
        url
    }

    fn upstream_headers(&self, lease: &Lease, config: &Config, takes_beta: impl Fn(&str) -> bool) -> Headers {
        let takes_beta =
            |beta: &str| takes_beta(beta) && !lease.settings.drop_betas.iter().any(|dropped| dropped == beta);
        let mut headers = headers::for_upstream(self.headers, config, self.body.is_some(), takes_beta);
        match &lease.credential {
            Credential::ApiKey(key) => headers.extend([("x-api-key".into(), key.expose().into())]),
            Credential::Bearer { token, quota_project } => {
                headers.insert("authorization".into(), format!("Bearer {}", token.expose()));
                headers.extend(quota_project.clone().map(|project| ("x-goog-user-project".into(), project)));
            }
        }
        headers
    }

    /// The edits that every provider makes.
    fn edits<'e>(&self, model: &'e str, config: &'e Config) -> Edits<'e> {
        let keep_first_block = self.headers.contains_key("x-claude-code-session-id");
        Edits { model, prefix: config.prefix_for(self.model()), keep_first_block, version: None }
    }

    fn edited(&self, edits: &Edits<'_>) -> Option<Cow<'a, [u8]>> {
        self.body.as_ref().map(|body| body.edited(edits))
    }
}

/// A POST if it has a body, else a GET. No `Debug`: the headers hold the credential.
pub struct UpstreamCall<'a> {
    pub url: String,
    pub headers: Headers,
    pub body: Option<Cow<'a, [u8]>>,
}

/// A whole reply, from an upstream or to a client.
#[derive(Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Reply {
    /// Null unless the body is JSON. Google sometimes wraps its error in a list.
    pub(crate) fn error_body(&self) -> Value {
        match serde_json::from_slice(&self.body).unwrap_or_default() {
            Value::Array(errors) => errors.into_iter().next().unwrap_or_default(),
            body => body,
        }
    }

    pub fn json(status: u16, body: &impl Serialize) -> Self {
        let headers = [("content-type", "application/json"), ("cache-control", "no-store")];
        Self {
            status,
            headers: headers.map(|(name, value)| (name.into(), value.into())).into(),
            body: serde_json::to_vec(body).unwrap_or_default(),
        }
    }
}

impl From<ApiError> for Reply {
    fn from(error: ApiError) -> Self {
        let mut reply = Self::json(error.status, &error.envelope());
        if let Some(secs) = error.retry_after_secs {
            headers::advise_retry(&mut reply.headers, secs);
        }
        reply
    }
}
