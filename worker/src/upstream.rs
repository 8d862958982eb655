//! One attempt: sends the call and reads as much as a verdict needs.

use std::time::Duration;

use js_sys::{Array, Uint8Array};
use tidegate_core::body::MAX_BYTES;
use tidegate_core::classify::Verdict;
use tidegate_core::error::ApiError;
use tidegate_core::headers::Headers;
use tidegate_core::provider::{Provider, Reply, UpstreamCall, event_status};
use tidegate_core::sse::{HOLD_BYTES, HOLD_MS, Phase, Scanner};
use worker::web_sys::{AbortController, AbortSignal};
use worker::{Fetch, Method, Request, RequestInit, RequestRedirect};

use crate::http;
use crate::js::{self, ReadError, Reader};

const MAX_ERROR_BYTES: usize = 1 << 20;

pub(crate) struct Terms {
    pub(crate) provider: &'static dyn Provider,
    pub(crate) silence: Duration,
    /// Whether to hold a stream's opening back, for a failover.
    pub(crate) hold: bool,
    pub(crate) client: AbortSignal,
}

pub(crate) enum Answer {
    Whole(Reply, Verdict),
    Stream(Box<Stream>),
}

/// Dropping it cancels the upstream call.
pub(crate) struct Stream {
    pub(crate) headers: Headers,
    pub(crate) scanner: Scanner,
    pub(crate) terms: Terms,
    reader: Reader,
    _call: AbortOnDrop,
}

pub(crate) struct AbortOnDrop(pub(crate) AbortController);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub(crate) async fn attempt(call: UpstreamCall<'_>, terms: Terms) -> Answer {
    let client = terms.client.clone();
    let mut headers = Headers::new();
    exchange(call, terms, &mut headers).await.unwrap_or_else(|error| {
        let (error, verdict) = broken(error, &client);
        let mut reply = Reply::from(error);
        reply.headers.extend(headers.remove_entry("request-id"));
        Answer::Whole(reply, verdict)
    })
}

/// The error and verdict for a call that ended without a whole reply.
pub(crate) fn broken(error: ReadError, client: &AbortSignal) -> (ApiError, Verdict) {
    if client.aborted() {
        return (ApiError::new(499, "the client left"), Verdict::ClientLeft);
    }
    let message = format!("the upstream call failed: {error}");
    (ApiError::new(if error == ReadError::Silent { 504 } else { 502 }, &message), Verdict::fault(message))
}

async fn exchange(call: UpstreamCall<'_>, terms: Terms, headers: &mut Headers) -> Result<Answer, ReadError> {
    let guard = AbortOnDrop(AbortController::new().map_err(|_| ReadError::Broken)?);
    let signal = js::any_signal(&Array::of2(&guard.0.signal(), &terms.client)).into();
    let fetch = Fetch::Request(request(call).map_err(|_| ReadError::Broken)?);
    let response = js::within(terms.silence, fetch.send_with_signal(&signal)).await;
    let response = response.ok_or(ReadError::Silent)?.map_err(|_| ReadError::Broken)?;

    let status = response.status_code();
    headers.extend(response.headers().entries());
    let mut reader = Reader::of(&response)?;
    if status == 200 && headers.get("content-type").is_some_and(|kind| kind.starts_with("text/event-stream")) {
        return Stream { headers: headers.clone(), scanner: Scanner::default(), terms, reader, _call: guard }
            .open()
            .await;
    }
    let body = reader.collect(if status < 300 { MAX_BYTES } else { MAX_ERROR_BYTES }, terms.silence).await?;
    let reply = Reply { status, headers: headers.clone(), body };
    let verdict = terms.provider.classify(&reply, js::now());
    Ok(Answer::Whole(reply, verdict))
}

pub(crate) fn request(call: UpstreamCall<'_>) -> worker::Result<Request> {
    let mut init = RequestInit::new();
    // A followed redirect would take x-api-key along.
    init.with_redirect(RequestRedirect::Manual).with_headers(http::runtime_headers(&call.headers)?);
    if let Some(body) = call.body {
        init.with_method(Method::Post).with_body(Some(Uint8Array::from(&*body).into()));
    }
    Request::new_with_init(&call.url, &init)
}

impl Stream {
    /// Reads one chunk. Only `message_stop` or `error` ends a stream properly, so its end is a cut.
    pub(crate) async fn advance(&mut self, silence: Duration) -> Result<(), ReadError> {
        let chunk = self.reader.next(silence).await?.ok_or(ReadError::Broken)?;
        self.scanner.push(&chunk).map_err(|_| ReadError::TooLarge)
    }

    /// Waits briefly for the end of a complete reply, so that its connection can be used again.
    pub(crate) async fn drain(&mut self) {
        let _ = self.reader.next(Duration::from_secs(1)).await;
    }

    /// The data of an `error` event as a whole reply, with its verdict.
    pub(crate) fn judge(&self, data: &[u8]) -> (Reply, Verdict) {
        let mut reply = Reply { status: event_status(data), headers: self.headers.clone(), body: data.to_vec() };
        reply.headers.insert("content-type".into(), "application/json".into());
        let verdict = self.terms.provider.classify(&reply, js::now());
        (reply, verdict)
    }

    async fn open(mut self) -> Result<Answer, ReadError> {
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
        Ok(Answer::Stream(Box::new(self)))
    }
}
