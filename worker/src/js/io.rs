//! The Rust side of `io.js`.

use std::time::Duration;

use js_sys::{Promise, Uint8Array};
use tidegate_core::headers::Headers;
use tidegate_core::provider::UpstreamCall;
use wasm_bindgen::prelude::*;
use worker::Env;
use worker::wasm_bindgen_futures::JsFuture;
use worker::web_sys::{AbortSignal, ReadableStream, Request, Response};

#[wasm_bindgen(module = "/src/js/io.js")]
extern "C" {
    #[wasm_bindgen(js_name = describe)]
    fn js_describe(request: &Request) -> String;
    #[wasm_bindgen(catch, js_name = respond)]
    fn js_respond(status: u16, headers: &str, body: &JsValue) -> Result<Response, JsValue>;
    #[wasm_bindgen(js_name = callPool)]
    fn js_call_pool(env: &Env, body: &str) -> Promise;

    #[wasm_bindgen(js_name = readSmall)]
    fn js_read_small(request: &Request, ms: f64) -> Promise;

    type Timer;
    #[wasm_bindgen(constructor)]
    fn new(ms: u32) -> Timer;
    #[wasm_bindgen(method, getter)]
    fn done(this: &Timer) -> Promise;
    #[wasm_bindgen(method)]
    fn stop(this: &Timer);

    pub(crate) type Reader;
    #[wasm_bindgen(constructor)]
    pub(crate) fn new(stream: Option<&ReadableStream>) -> Reader;
    #[wasm_bindgen(method, js_name = read)]
    fn js_read(this: &Reader, least: usize, most: usize, ms: f64) -> Promise;
    #[wasm_bindgen(method, js_name = collect)]
    fn js_collect(this: &Reader, limit: usize, ms: f64) -> Promise;
    #[wasm_bindgen(method, js_name = rewound)]
    fn js_rewound(this: &Reader, head: &Uint8Array, ms: f64) -> ReadableStream;

    pub(crate) type Writer;
    #[wasm_bindgen(constructor)]
    pub(crate) fn new(length: Option<u32>) -> Writer;
    #[wasm_bindgen(method, getter)]
    pub(crate) fn readable(this: &Writer) -> ReadableStream;
    #[wasm_bindgen(method)]
    fn write(this: &Writer, bytes: &Uint8Array, ms: f64) -> Promise;
    #[wasm_bindgen(method)]
    fn close(this: &Writer, ms: f64) -> Promise;
    #[wasm_bindgen(method)]
    pub(crate) fn cut(this: &Writer);

    #[wasm_bindgen(js_name = Fetch)]
    type JsFetch;
    #[wasm_bindgen(constructor, js_class = Fetch)]
    fn new(client: Option<&AbortSignal>, linger_ms: f64) -> JsFetch;
    #[wasm_bindgen(method, js_class = Fetch)]
    fn send(this: &JsFetch, method: &str, url: &str, headers: &str, body: &JsValue, ms: f64, collects: bool)
    -> Promise;
    #[wasm_bindgen(method, getter, js_class = Fetch)]
    fn reader(this: &JsFetch) -> Reader;
    #[wasm_bindgen(method, getter, js_class = Fetch)]
    fn small(this: &JsFetch) -> Option<Vec<u8>>;
    #[wasm_bindgen(method, catch, js_class = Fetch)]
    fn tap(this: &JsFetch, client: &Writer) -> Result<(), JsValue>;
    #[wasm_bindgen(method, js_class = Fetch)]
    fn gather(this: &JsFetch) -> Promise;
    #[wasm_bindgen(method, js_class = Fetch)]
    fn piped(this: &JsFetch, ms: f64) -> Promise;
    #[wasm_bindgen(method, js_class = Fetch)]
    fn cancel(this: &JsFetch);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("the connection failed or was cut")]
    Broken,
    #[error("the connection was silent for too long")]
    Silent,
    #[error("the body is too large")]
    TooLarge,
}

async fn settled(promise: Promise) -> Result<JsValue, ReadError> {
    JsFuture::from(promise).await.map_err(|reason| match reason.as_string().as_deref() {
        Some("silent") => ReadError::Silent,
        Some("large") => ReadError::TooLarge,
        _ => ReadError::Broken,
    })
}

fn ms(duration: Duration) -> f64 {
    duration.as_millis() as f64
}

fn to_lines(headers: &Headers) -> String {
    // No source of headers lets a line break through; one that did must not add a header.
    let lines =
        headers.iter().filter(|(_, value)| !value.contains('\n')).map(|(name, value)| format!("{name}:{value}"));
    lines.collect::<Vec<_>>().join("\n")
}

/// The first line, and the headers on the others.
fn from_lines(text: &str) -> (&str, Headers) {
    let mut lines = text.split('\n');
    let first = lines.next().unwrap_or_default();
    (first, lines.filter_map(|line| line.split_once(':')).map(|(name, value)| (name.into(), value.into())).collect())
}

/// The method, the URL and the headers.
pub(crate) fn describe(request: &Request) -> (String, String, Headers) {
    let text = js_describe(request);
    let (first, headers) = from_lines(&text);
    let (method, url) = first.split_once(' ').unwrap_or_default();
    (method.into(), url.into(), headers)
}

pub(crate) fn respond(status: u16, headers: &Headers, body: &JsValue) -> worker::Result<Response> {
    Ok(js_respond(status, &to_lines(headers), body)?)
}

/// It may be dropped before its time.
pub(crate) async fn pause(ms: u64) {
    struct Running(Timer);
    impl Drop for Running {
        fn drop(&mut self) {
            self.0.stop();
        }
    }
    if ms > 0 {
        let timer = Running(Timer::new(ms as u32));
        let _never_rejected = JsFuture::from(timer.0.done()).await;
    }
}

pub(crate) async fn call_pool(env: &Env, body: &str) -> worker::Result<String> {
    Ok(JsFuture::from(js_call_pool(env, body)).await?.as_string().unwrap_or_default())
}

pub(crate) async fn read_small(request: &Request, limit: Duration) -> Result<Uint8Array, ReadError> {
    Ok(settled(js_read_small(request, ms(limit))).await?.unchecked_into())
}

impl Reader {
    /// From `least` to `most` bytes, fewer at the end, and then `None`.
    pub(crate) async fn read(
        &self,
        least: usize,
        most: usize,
        limit: Duration,
    ) -> Result<Option<Uint8Array>, ReadError> {
        let chunk = settled(self.js_read(least, most, ms(limit))).await?;
        Ok((!chunk.is_undefined()).then(|| chunk.unchecked_into()))
    }

    /// `head`, which was read, and then the rest. The runtime copies that without entering Wasm.
    pub(crate) fn rewound(&self, head: &Uint8Array, patience: Duration) -> ReadableStream {
        self.js_rewound(head, ms(patience))
    }
}

impl Writer {
    /// False if the other end has gone, or has read nothing for `patience`.
    pub(crate) async fn send(&self, bytes: &[u8], patience: Duration) -> bool {
        bytes.is_empty() || self.send_array(&bytes.into(), patience).await
    }

    pub(crate) async fn send_array(&self, bytes: &Uint8Array, patience: Duration) -> bool {
        settled(self.write(bytes, ms(patience))).await.is_ok()
    }

    pub(crate) async fn finish(&self, patience: Duration) {
        // Closing fails only when the other end has gone, and then there is no one to tell.
        let _ = settled(self.close(ms(patience))).await;
    }
}

/// One upstream call. Dropping it cancels the call, unless its reply was read to the end.
pub(crate) struct Fetch {
    call: JsFetch,
    is_download: bool,
}

impl Drop for Fetch {
    fn drop(&mut self) {
        self.call.cancel();
    }
}

impl Fetch {
    pub(crate) fn new(client: Option<&AbortSignal>, linger: Duration, is_download: bool) -> Self {
        Self { call: JsFetch::new(client, ms(linger)), is_download }
    }

    /// Sends `body` in place of the call's own. Gives the reply's status and headers.
    pub(crate) async fn send(
        &self,
        call: &UpstreamCall<'_>,
        body: &JsValue,
        limit: Duration,
    ) -> Result<(u16, Headers), ReadError> {
        let head = settled(self.call.send(
            call.method,
            &call.url,
            &to_lines(&call.headers),
            body,
            ms(limit),
            !self.is_download,
        ))
        .await?;
        let head = head.as_string().unwrap_or_default();
        let (status, headers) = from_lines(&head);
        Ok((status.parse().map_err(|_| ReadError::Broken)?, headers))
    }

    pub(crate) fn reader(&self) -> Reader {
        self.call.reader()
    }

    /// The whole reply. Stops as soon as it passes `limit`.
    pub(crate) async fn collect(&self, limit: usize, silence: Duration) -> Result<Vec<u8>, ReadError> {
        match self.call.small() {
            Some(whole) => Ok(whole),
            None => {
                Ok(settled(self.reader().js_collect(limit, ms(silence))).await?.unchecked_into::<Uint8Array>().to_vec())
            }
        }
    }

    /// From here on the runtime pipes the reply to `client` itself, and the reader gets a copy.
    pub(crate) fn tap(&self, client: &Writer) -> Result<(), ReadError> {
        self.call.tap(client).map_err(|_| ReadError::Broken)
    }

    /// Lets the copy gather. True once the piping has stopped, or the client has left.
    pub(crate) async fn gather(&self) -> bool {
        settled(self.call.gather()).await.is_ok_and(|stopped| stopped.is_truthy())
    }

    /// Waits until the client has had all that it will get.
    pub(crate) async fn piped(&self, patience: Duration) -> bool {
        settled(self.call.piped(ms(patience))).await.is_ok()
    }

    pub(crate) fn cancel(&self) {
        self.call.cancel();
    }
}
