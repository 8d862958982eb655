//! The one JSON line that each request leaves. It holds no secret, no prompt and no raw path.

use serde::Serialize;
use tidegate_core::classify::Verdict;
use tidegate_core::time::Millis;
use tidegate_core::usage::Usage;

use crate::http::Incoming;
use crate::js;

#[derive(Serialize)]
pub(crate) struct Attempt {
    pub(crate) account: String,
    pub(crate) request_id: Option<String>,
    #[serde(flatten)]
    pub(crate) verdict: Verdict,
}

#[derive(Default, Serialize)]
pub(crate) struct Line {
    event: &'static str,
    time: Millis,
    method: String,
    route: &'static str,
    status: u16,
    duration_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) model: Option<String>,
    /// The upstream's id for the last attempt.
    #[serde(skip_serializing_if = "Option::is_none")]
    request_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) usage: Option<Usage>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) attempts: Vec<Attempt>,
}

impl Line {
    pub(crate) fn new(request: &Incoming, route: &'static str) -> Self {
        Self { event: "request", time: request.arrived, method: request.method.clone(), route, ..Self::default() }
    }

    pub(crate) fn write(mut self, status: u16) {
        self.status = status;
        self.duration_ms = js::now().0.saturating_sub(self.time.0);
        self.request_id = self.attempts.last().and_then(|attempt| attempt.request_id.clone());
        worker::console_log!("{}", serde_json::to_string(&self).unwrap_or_default());
    }
}

/// A failure of the platform, which the operator should see and a client should not.
pub(crate) fn failure(what: &str, error: &impl std::fmt::Display) {
    worker::console_error!("{}", serde_json::json!({"event": "failure", "what": what, "error": error.to_string()}));
}

pub(crate) fn refresh(account: &str, error: Option<&tidegate_core::oauth::TokenError>) {
    worker::console_log!(
        "{}",
        serde_json::json!({"event": "refresh", "account": account, "error": error.map(ToString::to_string)})
    );
}
