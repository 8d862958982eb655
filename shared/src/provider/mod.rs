//! The seam between the gateway and one vendor's API.

mod anthropic;

use alloc::borrow::Cow;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

use crate::account::Account;
use crate::body::Body;
use crate::classify::Verdict;
use crate::config::Config;
use crate::error::ApiError;
use crate::fields::is_name;
use crate::headers::{self, Headers};
use crate::pool::{Bucket, Lane};
use crate::time::Millis;

pub trait Provider {
    /// Builds one attempt from scratch.
    fn shape<'a>(&self, call: &Call<'a>, account: &Account, config: &Config) -> UpstreamCall<'a>;

    fn classify(&self, reply: &Reply, now: Millis) -> Verdict;

    /// The HTTP status that the data of an in-stream `error` event stands for.
    fn event_status(&self, data: &[u8]) -> u16;
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProviderKind {
    Anthropic,
}

impl ProviderKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Anthropic => "anthropic",
        }
    }

    pub fn provider(self) -> &'static dyn Provider {
        match self {
            Self::Anthropic => &anthropic::Anthropic,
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

impl Call<'_> {
    pub fn lane(&self) -> Lane {
        let bucket = match (&self.operation, &self.body) {
            (_, None) => Bucket::Models,
            (Operation::CountTokens, _) => Bucket::CountTokens,
            (_, Some(body)) if body.fast => Bucket::Fast,
            _ => Bucket::Messages,
        };
        Lane { bucket, model: self.body.as_ref().map(|body| body.model.clone()) }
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
