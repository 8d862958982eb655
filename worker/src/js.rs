//! The runtime's clock, randomness and streams, with the bindings that `worker` lacks.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};
use js_sys::{Promise, Uint8Array};
use tidegate_core::error::ApiError;
use tidegate_core::secret::Secret;
use tidegate_core::time::Millis;
use wasm_bindgen::prelude::*;
use worker::wasm_bindgen_futures::JsFuture;
use worker::web_sys::{AbortSignal, ReadableStream};
use worker::{Delay, Env, Response, ResponseBody};

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(catch, js_namespace = crypto, js_name = getRandomValues)]
    fn get_random_values(bytes: &Uint8Array) -> Result<(), JsValue>;

    #[wasm_bindgen(js_namespace = AbortSignal, js_name = any)]
    pub(crate) fn any_signal(signals: &js_sys::Array) -> AbortSignal;

    type Readable;
    #[wasm_bindgen(method, catch, js_name = getReader)]
    fn get_reader(this: &Readable) -> Result<StreamReader, JsValue>;

    #[wasm_bindgen(method, js_name = pipeTo)]
    fn pipe_to(this: &Readable, destination: &Writable) -> Promise;

    type StreamReader;
    #[wasm_bindgen(method, catch, js_name = releaseLock)]
    fn release_lock(this: &StreamReader) -> Result<(), JsValue>;
    #[wasm_bindgen(method)]
    fn read(this: &StreamReader) -> Promise;

    type ReadResult;
    #[wasm_bindgen(method, getter)]
    fn value(this: &ReadResult) -> Option<Uint8Array>;

    pub(crate) type IdentityTransformStream;
    #[wasm_bindgen(constructor)]
    pub(crate) fn new() -> IdentityTransformStream;
    #[wasm_bindgen(method, getter)]
    pub(crate) fn readable(this: &IdentityTransformStream) -> ReadableStream;
    #[wasm_bindgen(method, getter)]
    pub(crate) fn writable(this: &IdentityTransformStream) -> Writable;

    pub(crate) type Writable;
    #[wasm_bindgen(method, js_name = getWriter)]
    pub(crate) fn get_writer(this: &Writable) -> Writer;

    pub(crate) type Writer;
    #[wasm_bindgen(method, js_name = releaseLock)]
    pub(crate) fn release_lock(this: &Writer);
    #[wasm_bindgen(method)]
    fn write(this: &Writer, chunk: &Uint8Array) -> Promise;
    #[wasm_bindgen(method)]
    fn close(this: &Writer) -> Promise;
    #[wasm_bindgen(method)]
    fn abort(this: &Writer, reason: &js_sys::Error) -> Promise;
}

pub(crate) fn now() -> Millis {
    Millis(js_sys::Date::now() as u64)
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], ApiError> {
    let array = Uint8Array::new_with_length(N as u32);
    get_random_values(&array).map_err(|_| ApiError::new(500, "the runtime gave no random bytes"))?;
    let mut bytes = [0; N];
    array.copy_to(&mut bytes);
    Ok(bytes)
}

/// A secret binding, unless it is unset or empty.
pub(crate) fn secret(env: &Env, name: &str) -> Option<Secret> {
    let text = js_sys::Reflect::get(env, &name.into()).ok()?.as_string()?;
    Some(Secret::pasted(&text)).filter(|secret| !secret.expose().is_empty())
}

pub(crate) async fn pause(ms: u64) {
    if ms > 0 {
        Delay::from(Duration::from_millis(ms)).await;
    }
}

/// `None` if the time runs out first.
pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(Delay::from(limit))).await {
        Either::Left((done, _)) => Some(done),
        Either::Right(_) => None,
    }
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

pub(crate) struct Reader {
    source: Option<(Readable, StreamReader)>,
    /// A read that outlived its time limit. It still owns the next chunk.
    pending: Option<JsFuture>,
}

impl Reader {
    pub(crate) fn new(stream: Option<&ReadableStream>) -> Result<Self, ReadError> {
        let source = stream
            .map(|stream| stream.clone().unchecked_into::<Readable>())
            .map(|stream| stream.get_reader().map(|reader| (stream, reader)))
            .transpose();
        Ok(Self { source: source.map_err(|_| ReadError::Broken)?, pending: None })
    }

    pub(crate) fn of(response: &Response) -> Result<Self, ReadError> {
        Self::new(match response.body() {
            ResponseBody::Stream(stream) => Some(stream),
            _ => None,
        })
    }

    pub(crate) async fn next(&mut self, silence: Duration) -> Result<Option<Uint8Array>, ReadError> {
        let Some((_, source)) = &self.source else { return Ok(None) };
        let read = self.pending.get_or_insert_with(|| source.read().into());
        let result = within(silence, read).await.ok_or(ReadError::Silent)?;
        self.pending = None;
        Ok(result.map_err(|_| ReadError::Broken)?.unchecked_into::<ReadResult>().value())
    }

    /// Hands what is unread to the runtime, which copies it without entering Wasm.
    pub(crate) async fn pipe_rest(self, destination: &Writable) -> Result<(), JsValue> {
        let (stream, reader) = self.source.ok_or(JsValue::NULL)?;
        reader.release_lock()?;
        JsFuture::from(stream.pipe_to(destination)).await.map(drop)
    }

    /// Stops as soon as the body passes `limit`.
    pub(crate) async fn collect(&mut self, limit: usize, silence: Duration) -> Result<Vec<u8>, ReadError> {
        let mut body = Vec::new();
        while let Some(chunk) = self.next(silence).await? {
            if body.len() + chunk.length() as usize > limit {
                return Err(ReadError::TooLarge);
            }
            body.extend(chunk.to_vec());
        }
        Ok(body)
    }
}

impl Writer {
    /// False if the client has gone, or has read nothing for `patience`.
    pub(crate) async fn send(&self, bytes: &[u8], patience: Duration) -> bool {
        bytes.is_empty() || self.send_array(&bytes.into(), patience).await
    }

    pub(crate) async fn send_array(&self, bytes: &Uint8Array, patience: Duration) -> bool {
        matches!(within(patience, JsFuture::from(self.write(bytes))).await, Some(Ok(_)))
    }

    /// Ends the stream as a broken transfer.
    pub(crate) fn cut(&self) {
        drop(JsFuture::from(self.abort(&js_sys::Error::new("cut short"))));
    }

    pub(crate) async fn finish(&self, patience: Duration) {
        // Closing fails only when the client has gone, and then there is no one to tell.
        let _ = within(patience, JsFuture::from(self.close())).await;
    }
}
