//! A file on its way up. A small one is kept, so that it can fail over; a large one streams through.

use js_sys::Uint8Array;
use tidegate_core::error::ApiError;
use wasm_bindgen::JsValue;
use worker::wasm_bindgen_futures::spawn_local;
use worker::web_sys::ReadableStream;

use crate::http::{Incoming, UPLOAD_SILENCE, unreadable};
use crate::js::{IdentityTransformStream, ReadError, Reader};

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
                (_, stream) => Self::read(Reader::new(stream.as_ref())?).await,
            }
        };
        read.await.map_err(|error| unreadable(error, MAX_BYTES))
    }

    async fn read(mut reader: Reader) -> Result<Self, ReadError> {
        let mut head = Vec::new();
        while head.len() <= MOST_KEPT_BYTES {
            let Some(chunk) = reader.next(UPLOAD_SILENCE).await? else { return Ok(Self::Kept(head.as_slice().into())) };
            head.extend(chunk.to_vec());
        }
        let pipe = IdentityTransformStream::new();
        let upstream = pipe.writable();
        let head = Uint8Array::from(head.as_slice());
        spawn_local(async move {
            let writer = upstream.get_writer();
            if writer.send_array(&head, UPLOAD_SILENCE).await {
                writer.release_lock();
                let _the_upstream_call_reports_a_cut = reader.pipe_rest(&upstream).await;
            }
        });
        Ok(Self::Streaming(pipe.readable()))
    }

    pub(super) fn body(&self) -> JsValue {
        match self {
            Self::Kept(bytes) => bytes.into(),
            Self::Streaming(stream) => stream.into(),
        }
    }
}
