//! Converts between the runtime's requests and responses and the core's.

use std::time::Duration;

use js_sys::Uint8Array;
use tidegate_core::error::ApiError;
use tidegate_core::headers::Headers;
use tidegate_core::provider::Reply;
use tidegate_core::time::Millis;
use wasm_bindgen::JsValue;
use worker::web_sys::{AbortSignal, ReadableStream, Request, Response};

use crate::js::{self, ReadError, Reader};
use crate::memory::Buffer;

pub(crate) const UPLOAD_SILENCE: Duration = Duration::from_secs(60);
/// A body holds its room for all this time.
const LONGEST_READ_SECS: u64 = 300;
/// A body enters Wasm in pieces of this size, so that JavaScript never holds a second copy of it.
pub(crate) const PIECE_BYTES: usize = 512 << 10;

pub(crate) struct Incoming {
    pub(crate) method: String,
    /// The runtime has parsed and normalised it.
    url: String,
    pub(crate) headers: Headers,
    pub(crate) arrived: Millis,
    request: Request,
}

impl Incoming {
    pub(crate) fn new(request: Request) -> Self {
        let (method, url, headers) = js::describe(&request);
        Self { method, url, headers, arrived: js::now(), request }
    }

    pub(crate) fn origin(&self) -> &str {
        let path_start = self.url.match_indices('/').nth(2).map_or(0, |(at, _)| at);
        self.url.get(..path_start).unwrap_or_default()
    }

    pub(crate) fn path(&self) -> &str {
        self.url.get(self.origin().len()..).and_then(|target| target.split('?').next()).unwrap_or_default()
    }

    pub(crate) fn query(&self) -> Option<&str> {
        self.url.split_once('?').map(|(_, query)| query)
    }

    /// Fires when the client leaves.
    pub(crate) fn signal(&self) -> AbortSignal {
        self.request.signal()
    }

    pub(crate) fn stream(&self) -> Option<ReadableStream> {
        self.request.body()
    }

    pub(crate) fn declared_length(&self) -> Option<usize> {
        self.headers.get("content-length")?.parse::<u64>().ok().map(|length| length.try_into().unwrap_or(usize::MAX))
    }

    pub(crate) async fn body(&self, limit: usize) -> Result<Buffer, ApiError> {
        let declared = self.declared_length();
        if declared.is_some_and(|length| length > limit) {
            return Err(unreadable(ReadError::TooLarge, limit));
        }
        let mut body = Buffer::with_room(declared.unwrap_or(0)).await?;
        if declared.is_some_and(|length| length <= PIECE_BYTES) {
            body.append(
                &js::read_small(&self.request, UPLOAD_SILENCE).await.map_err(|error| unreadable(error, limit))?,
            )?;
            return Ok(body);
        }
        let reader = Reader::new(self.stream().as_ref());
        loop {
            let wanted = declared.unwrap_or(limit + 1).saturating_sub(body.len()).min(PIECE_BYTES);
            let piece = if wanted > 0 { reader.read(wanted, wanted, UPLOAD_SILENCE).await } else { Ok(None) };
            match piece.map_err(|error| unreadable(error, limit))? {
                Some(piece) if body.len() + piece.length() as usize > limit => {
                    return Err(unreadable(ReadError::TooLarge, limit));
                }
                Some(_) if self.arrived.plus_secs(LONGEST_READ_SECS) < js::now() => {
                    return Err(unreadable(ReadError::Silent, limit));
                }
                Some(piece) => body.append(&piece)?,
                None => return Ok(body),
            }
        }
    }
}

pub(crate) fn unreadable(error: ReadError, limit: usize) -> ApiError {
    match error {
        ReadError::TooLarge => ApiError::new(413, format!("the body is over the limit of {limit} bytes")),
        ReadError::Silent => ApiError::new(408, "the body arrived too slowly"),
        ReadError::Broken => ApiError::new(400, "the body was cut short"),
    }
}

pub(crate) fn respond(Reply { status, headers, body }: Reply) -> worker::Result<Response> {
    // The runtime throws on a body with one of these statuses.
    let body =
        if matches!(status, 204 | 205 | 304) { JsValue::UNDEFINED } else { Uint8Array::from(body.as_slice()).into() };
    js::respond(status, &headers, &body)
}
