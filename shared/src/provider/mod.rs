//! The seam between the gateway and one vendor's API.

mod anthropic;
pub mod bedrock;
mod cloud;
mod foundry;
pub(crate) mod phrases;
pub(crate) mod present;
mod probe;
mod vertex;

use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::phrases::WithPhrases;
use crate::account::Account;
use crate::call::Call;
use crate::classify::Verdict;
use crate::config::Config;
use crate::error::ApiError;
use crate::headers::{self, Headers};
use crate::json::Cursor;
use crate::operation::Operation;
use crate::pool::{Lane, Lease};
use crate::splice::Parts;
use crate::time::Millis;

pub(crate) const ANTHROPIC_URL: &str = "https://api.anthropic.com";

pub trait Provider {
    /// Whether the account can be asked for this operation and model at all. Features are the table's business.
    fn serves(&self, account: &Account, lane: &Lane) -> bool;

    /// Builds one attempt from scratch.
    fn shape<'a>(
        &self,
        call: &Call<'a>,
        lease: &Lease,
        config: &Config,
        now: Millis,
    ) -> Result<UpstreamCall<'a>, ApiError>;

    fn classify(&self, reply: &Reply, now: Millis) -> Verdict;

    /// Classifies a whole reply, and puts it into Anthropic's form if it has another.
    fn judge(&self, operation: &Operation, reply: &mut Reply, now: Millis) -> Verdict {
        for_operation(self.classify(reply, now), operation, reply)
    }
}

/// What a verdict on a reply comes to, given what was asked.
fn for_operation(verdict: Verdict, operation: &Operation, reply: &Reply) -> Verdict {
    match verdict {
        // Only one account has the resource, so there is nothing to learn and nowhere else to go.
        Verdict::ModelNotOffered | Verdict::Declined if matches!(operation, Operation::Item { .. }) => {
            Verdict::Rejected
        }
        Verdict::Served if is_api_reply(operation, &reply.body) => Verdict::Served,
        // Something may have been made, so it must not be sent again.
        Verdict::Served if operation.creates() => Verdict::fault("the upstream's answer is not the API's"),
        Verdict::Served => Verdict::Declined,
        verdict => verdict,
    }
}

/// A proxy's sign-in page, or an error, can come with status 200.
fn is_api_reply(operation: &Operation, body: &[u8]) -> bool {
    let expected: &[&str] = match operation {
        Operation::Messages | Operation::CountTokens => &["content", "usage", "input_tokens"],
        Operation::ListModels => &["data"],
        Operation::GetModel { .. } | Operation::Upload | Operation::CreateBatch => &["id"],
        Operation::List(_) | Operation::Item { .. } => return true,
    };
    let (mut cursor, mut found) = (Cursor::new(simdutf8::basic::from_utf8(body).unwrap_or_default()), false);
    loop {
        match cursor.next_member(|_| {}) {
            Ok(Some(member)) => found |= expected.contains(&&*member.name()),
            Ok(None) => return found,
            Err(_) => return false,
        }
    }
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
    Bedrock,
}

impl ProviderKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Anthropic => "anthropic",
            Self::Vertex => "vertex",
            Self::Foundry => "foundry",
            Self::Bedrock => "bedrock",
        }
    }

    pub fn provider(self) -> &'static dyn Provider {
        match self {
            Self::Anthropic => &WithPhrases(Self::Anthropic),
            Self::Vertex => &WithPhrases(Self::Vertex),
            Self::Foundry => &WithPhrases(Self::Foundry),
            Self::Bedrock => &WithPhrases(Self::Bedrock),
        }
    }

    /// The provider as it is when no error's wording is known: it goes by status and structured code alone.
    pub fn without_phrases(self) -> &'static dyn Provider {
        match self {
            Self::Anthropic => &anthropic::Anthropic,
            Self::Vertex => &vertex::Vertex,
            Self::Foundry => &foundry::Foundry,
            Self::Bedrock => &bedrock::Bedrock,
        }
    }
}

/// No `Debug`: the headers hold the credential.
pub struct UpstreamCall<'a> {
    pub method: &'static str,
    pub url: String,
    pub headers: Headers,
    pub body: Option<Parts<'a>>,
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

    /// The stable name that Anthropic gives some errors.
    pub(crate) fn error_code(&self) -> String {
        text_at(&self.error_body(), "/error/details/error_code").into()
    }

    /// An error's words, in any provider's envelope.
    pub fn error_message(&self) -> String {
        let body = self.error_body();
        let texts = ["/error/message", "/message", "/Message", "/error"].map(|pointer| text_at(&body, pointer));
        texts.into_iter().find(|text| !text.is_empty()).unwrap_or_default().into()
    }

    /// As the last event of a stream whose headers have gone out already.
    pub fn error_event(&self) -> Vec<u8> {
        if self.status < 400 {
            return ApiError::new(502, "the upstream answered a request for a stream with none").event().into_bytes();
        }
        // JSON has line breaks only as white space.
        let data = self.body.iter().filter(|byte| !matches!(byte, b'\n' | b'\r'));
        b"event: error\ndata: ".iter().chain(data).chain(b"\n\n").copied().collect()
    }

    pub fn json(status: u16, body: &impl Serialize) -> Self {
        Self { status, ..Self::text("application/json", serde_json::to_vec(body).unwrap_or_default()) }
    }

    pub fn text(content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        let headers = [("content-type", content_type), ("cache-control", "no-store")];
        Self {
            status: 200,
            headers: headers.map(|(name, value)| (name.into(), value.into())).into(),
            body: body.into(),
        }
    }
}

impl From<ApiError> for Reply {
    fn from(error: ApiError) -> Self {
        let mut reply = Self::json(error.status, &error.envelope());
        if let Some(secs) = error.retry_after_secs {
            headers::advise_retry(&mut reply.headers, secs);
        }
        if error.budget_spent {
            headers::forbid_retry(&mut reply.headers);
        }
        reply
    }
}
