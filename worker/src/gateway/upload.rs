//! A file on its way up. A small one is kept if there is room, so that it can fail over; the rest stream through.

use js_sys::Uint8Array;
use tidegate_core::error::ApiError;
use tidegate_core::keys::Caller;
use wasm_bindgen::JsValue;
use worker::wasm_bindgen_futures::spawn_local;
use worker::web_sys::ReadableStream;

use crate::http::Incoming;
use crate::intake::{UPLOAD_SILENCE, unreadable};
use crate::js::{ReadError, Reader, Writer};
use crate::memory::Claim;

const MOST_KEPT_BYTES: usize = 1 << 20;
/// Anthropic's own limit.
const MAX_BYTES: usize = 500 << 20;

pub(super) enum Upload {
    Kept { bytes: Uint8Array, _room: Claim },
    Streaming(ReadableStream),
}

impl Upload {
    pub(super) async fn begin(request: &Incoming, caller: Caller) -> Result<Self, ApiError> {
        let size = request.declared_length().unwrap_or(MOST_KEPT_BYTES);
        if size > MAX_BYTES {
            return Err(unreadable(ReadError::TooLarge, MAX_BYTES));
        }
        let stream = request.stream().ok_or_else(|| ApiError::new(400, "file: is required, in a multipart body"))?;
        match (size <= MOST_KEPT_BYTES).then(|| Claim::take(caller, size)).flatten() {
            Some(room) => Self::read(&stream, size, room).await.map_err(|error| unreadable(error, MAX_BYTES)),
            None => Ok(Self::Streaming(stream)),
        }
    }

    async fn read(stream: &ReadableStream, size: usize, room: Claim) -> Result<Self, ReadError> {
        // One byte more than can be kept shows that it is large.
        let (reader, wanted) = (Reader::new(Some(stream)), size + 1);
        let head = reader.read(wanted, wanted, UPLOAD_SILENCE).await?.unwrap_or_else(|| Uint8Array::new_with_length(0));
        if (head.length() as usize) < wanted {
            return Ok(Self::Kept { bytes: head, _room: room });
        }
        let upstream = Writer::new(None);
        let body = upstream.readable();
        spawn_local(async move {
            let sent = upstream.send_array(&head, UPLOAD_SILENCE).await;
            drop((head, room));
            if sent {
                let _the_upstream_call_reports_a_cut = reader.pipe_rest(&upstream).await;
            }
        });
        Ok(Self::Streaming(body))
    }

    pub(super) fn body(&self) -> JsValue {
        match self {
            Self::Kept { bytes, .. } => bytes.into(),
            Self::Streaming(stream) => stream.into(),
        }
    }
}
