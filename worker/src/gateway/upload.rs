//! A file on its way up. A small one is kept, so that it can fail over; a large one streams through.

use js_sys::Uint8Array;
use tidegate_core::error::ApiError;
use wasm_bindgen::JsValue;
use worker::wasm_bindgen_futures::spawn_local;
use worker::web_sys::ReadableStream;

use crate::http::{Incoming, UPLOAD_SILENCE, unreadable};
use crate::js::{ReadError, Reader, Writer};

const MOST_KEPT_BYTES: usize = 1 << 20;
/// Anthropic's own limit.
const MAX_BYTES: usize = 500 << 20;

pub(super) enum Upload {
    Kept(Uint8Array),
    Streaming(ReadableStream),
}

impl Upload {
    pub(super) async fn begin(request: &Incoming) -> Result<Self, ApiError> {
        let read = async {
            match (request.declared_length(), request.stream()) {
                (Some(length), _) if length > MAX_BYTES => Err(ReadError::TooLarge),
                (Some(length), Some(stream)) if length > MOST_KEPT_BYTES => Ok(Self::Streaming(stream)),
                (_, stream) => Self::read(Reader::new(stream.as_ref()), request.declared_length()).await,
            }
        };
        read.await.map_err(|error| unreadable(error, MAX_BYTES))
    }

    async fn read(reader: Reader, declared: Option<usize>) -> Result<Self, ReadError> {
        // One byte more than can be kept shows that it is large.
        let wanted = declared.unwrap_or(MOST_KEPT_BYTES) + 1;
        let head = reader.read(wanted, wanted, UPLOAD_SILENCE).await?.unwrap_or_else(|| Uint8Array::new_with_length(0));
        if (head.length() as usize) < wanted {
            return Ok(Self::Kept(head));
        }
        let upstream = Writer::new(None);
        let body = upstream.readable();
        spawn_local(async move {
            if upstream.send_array(&head, UPLOAD_SILENCE).await {
                let _the_upstream_call_reports_a_cut = reader.pipe_rest(&upstream).await;
            }
        });
        Ok(Self::Streaming(body))
    }

    pub(super) fn body(&self) -> JsValue {
        match self {
            Self::Kept(bytes) => bytes.into(),
            Self::Streaming(stream) => stream.into(),
        }
    }
}
