//! One attempt: sends the call and reads as much as a verdict needs.

use std::time::Duration;

use js_sys::{Array, Uint8Array};
use tidegate_core::body::MAX_BYTES;
use tidegate_core::classify::Verdict;
use tidegate_core::error::ApiError;
use tidegate_core::headers::Headers;
use tidegate_core::operation::Operation;
use tidegate_core::provider::bedrock::eventstream::{self, Decoder};
use tidegate_core::provider::{Provider, Reply, UpstreamCall, event_status};
use tidegate_core::splice::Parts;
use tidegate_core::sse::{HOLD_BYTES, HOLD_MS, Phase, Scanner};
use wasm_bindgen::JsValue;
use worker::web_sys::{AbortController, AbortSignal};
use worker::{Fetch, Request, RequestInit, RequestRedirect};

use crate::http;
use crate::js::{self, ReadError, Reader};

const MAX_ERROR_BYTES: usize = 1 << 20;
const LONGEST_UPLOAD: Duration = Duration::from_secs(3600);

pub(crate) struct Terms {
    pub(crate) provider: &'static dyn Provider,
    pub(crate) operation: Operation,
    pub(crate) threaded: bool,
    pub(crate) silence: Duration,
    /// Whether to hold a stream's opening back, for a failover.
    pub(crate) hold: bool,
    /// Cancels the call when the client leaves.
    pub(crate) client: Option<AbortSignal>,
}

pub(crate) enum Answer {
    Whole(Reply, Verdict),

    Open(Box<Open>),
}

/// A reply that is still arriving. Dropping it cancels the upstream call.
pub(crate) struct Open {
    pub(crate) headers: Headers,
    pub(crate) terms: Terms,
    pub(crate) reader: Reader,
    pub(crate) scanner: Scanner,
    /// For Bedrock's binary framing.
    pub(crate) decoder: Option<Decoder>,
    _call: AbortOnDrop,
}

pub(crate) struct AbortOnDrop(pub(crate) AbortController);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// `unread_body` is for a call whose body the core did not see.
pub(crate) async fn attempt(call: UpstreamCall<'_>, unread_body: Option<JsValue>, terms: Terms) -> Answer {
    let client = terms.client.clone();
    let mut headers = Headers::new();
    exchange(request(call, unread_body), terms, &mut headers).await.unwrap_or_else(|error| {
        let (error, verdict) = broken(error, client.as_ref());
        let mut reply = Reply::from(error);
        reply.headers.extend(headers.remove_entry("request-id"));
        Answer::Whole(reply, verdict)
    })
}

/// The error and verdict for a call that ended without a whole reply.
pub(crate) fn broken(error: ReadError, client: Option<&AbortSignal>) -> (ApiError, Verdict) {
    if client.is_some_and(AbortSignal::aborted) {
        return (ApiError::new(499, "the client left"), Verdict::ClientLeft);
    }
    let message = format!("the upstream call failed: {error}");
    (ApiError::new(if error == ReadError::Silent { 504 } else { 502 }, &message), Verdict::fault(message))
}

async fn exchange(request: worker::Result<Request>, terms: Terms, headers: &mut Headers) -> Result<Answer, ReadError> {
    let guard = AbortOnDrop(AbortController::new().map_err(|_| ReadError::Broken)?);
    let signals: Array = [guard.0.signal()].into_iter().chain(terms.client.clone()).collect();
    let signal = js::any_signal(&signals).into();
    let fetch = Fetch::Request(request.map_err(|_| ReadError::Broken)?);
    // The wait covers the sending of the body, whose progress is not seen here.
    let patience = if terms.operation == Operation::Upload { terms.silence + LONGEST_UPLOAD } else { terms.silence };
    let response = js::within(patience, fetch.send_with_signal(&signal)).await;
    let response = response.ok_or(ReadError::Silent)?.map_err(|_| ReadError::Broken)?;

    let status = response.status_code();
    headers.extend(response.headers().entries());
    let mut reader = Reader::of(&response)?;
    let is = |kind| headers.get("content-type").is_some_and(|given| given.starts_with(kind));
    let decoder = is(eventstream::CONTENT_TYPE).then(Decoder::default);
    let has_events = terms.operation == Operation::Messages && (decoder.is_some() || is("text/event-stream"));
    if status == 200 && (has_events || terms.operation.downloads()) {
        let scanner = Scanner::new(terms.threaded);
        let open = Open { headers: headers.clone(), terms, reader, scanner, decoder, _call: guard };
        return if has_events { open.hold().await } else { Ok(Answer::Open(open.into())) };
    }
    let body = reader.collect(if status < 300 { MAX_BYTES } else { MAX_ERROR_BYTES }, terms.silence).await?;
    let mut reply = Reply { status, headers: headers.clone(), body };
    let verdict = terms.provider.judge(&terms.operation, &mut reply, js::now());
    Ok(Answer::Whole(reply, verdict))
}

pub(crate) fn request(call: UpstreamCall<'_>, unread_body: Option<JsValue>) -> worker::Result<Request> {
    let mut init = RequestInit::new();
    // A followed redirect would take x-api-key along.
    init.with_redirect(RequestRedirect::Manual).with_headers(http::runtime_headers(&call.headers)?);
    init.with_method(call.method.to_owned().into()).with_body(call.body.as_ref().map(joined).or(unread_body));
    Request::new_with_init(&call.url, &init)
}

/// Joined outside Wasm, whose memory never shrinks.
fn joined(parts: &Parts<'_>) -> JsValue {
    let (whole, mut end) = (Uint8Array::new_with_length(parts.size() as u32), 0);
    for part in &parts.0 {
        let start = end;
        end += part.len() as u32;
        whole.subarray(start, end).copy_from(part);
    }
    whole.into()
}

impl Open {
    /// Reads one chunk of events. Only `message_stop` or `error` ends a stream properly, so its end is a cut.
    pub(crate) async fn advance(&mut self, silence: Duration) -> Result<(), ReadError> {
        let mut chunk = self.reader.next(silence).await?.ok_or(ReadError::Broken)?.to_vec();
        if let Some(decoder) = &mut self.decoder {
            chunk = decoder.push(&chunk);
        }
        self.scanner.push(&chunk).map_err(|_| ReadError::TooLarge)
    }

    /// Cancels the call, unless it is complete: reaching its end then lets the connection be used again.
    pub(crate) async fn release(mut self) {
        if self.scanner.phase == Phase::Complete {
            let _ = self.reader.next(Duration::from_secs(1)).await;
        }
    }

    /// The data of an `error` event as a whole reply, with its verdict.
    pub(crate) fn judge(&self, data: &[u8]) -> (Reply, Verdict) {
        let mut reply = Reply { status: event_status(data), headers: self.headers.clone(), body: data.to_vec() };
        reply.headers.insert("content-type".into(), "application/json".into());
        let verdict = self.terms.provider.classify(&reply, js::now());
        (reply, verdict)
    }

    async fn hold(mut self) -> Result<Answer, ReadError> {
        let deadline = js::now().0 + HOLD_MS;
        while self.terms.hold && self.scanner.phase == Phase::Opening && self.scanner.held_bytes() < HOLD_BYTES {
            let Some(left) = deadline.checked_sub(js::now().0).filter(|left| *left > 0) else { break };
            match self.advance(Duration::from_millis(left)).await {
                Err(ReadError::Silent) => break,
                other => other?,
            }
        }
        if let Phase::Failed { before_content: true, data } = &self.scanner.phase {
            let (reply, verdict) = self.judge(data);
            if verdict.fails_over() {
                return Ok(Answer::Whole(reply, verdict));
            }
        }
        Ok(Answer::Open(self.into()))
    }
}
