//! Reads a request's body into memory, within its limits of size and time.

use std::io::{self, Write};
use std::time::Duration;

use flate2::write::MultiGzDecoder;
use js_sys::Uint8Array;
use serde_json::Value;
use tidegate_core::access::keys::Caller;
use tidegate_core::access::memory_budget;
use tidegate_core::base::error::ApiError;
use tidegate_core::wire::headers::ContentEncoding;

use crate::http::Incoming;
use crate::js::{self, ReadError, Reader};
use crate::memory::Buffer;

pub(crate) const UPLOAD_IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const STRANGER_TIMEOUT: Duration = Duration::from_secs(10);
/// A body holds its memory for all this time.
const MAX_READ_SECS: u64 = 300;
/// A body enters Wasm in pieces of this size, so that JavaScript never holds a second copy of it.
pub(crate) const PIECE_BYTES: usize = 512 << 10;
const USUAL_GZIP_RATIO: usize = 4;

pub(crate) async fn read(request: &Incoming, caller: Caller, limit: usize) -> Result<Buffer, ApiError> {
    let (coding, declared) = (ContentEncoding::of(&request.headers)?, request.declared_length().unwrap_or(0));
    if declared > limit {
        return Err(unreadable(ReadError::TooLarge, limit));
    }
    if coding == ContentEncoding::Identity {
        let mut buffer = Buffer::within_budget(caller, declared).await?;
        let take = |piece: Uint8Array| {
            piece.copy_to(buffer.grow(piece.length() as usize)?);
            buffer.original.set(Some(piece).filter(|piece| piece.length() as usize == declared));
            Ok(())
        };
        each_piece(request, limit, take).await?;
        return Ok(buffer);
    }
    // The runtime's own decoder would inflate a whole piece at once, whatever that comes to.
    let buffer =
        Buffer::within_budget(caller, memory_budget::estimated_claim(declared, limit.min(declared * USUAL_GZIP_RATIO)))
            .await?;
    let mut decoder = MultiGzDecoder::new(Decoded { buffer, limit });
    let refusal = |error: io::Error| {
        error
            .downcast()
            .unwrap_or_else(|_| ApiError::new(400, "the body is not valid gzip").coded("request_body_encoding_invalid"))
    };
    each_piece(request, limit, |piece| decoder.write_all(&piece.to_vec()).map_err(refusal)).await?;
    Ok(decoder.finish().map_err(refusal)?.buffer)
}

/// For a small body from someone who has shown no key. It claims nothing of the budget, or strangers who send slowly
/// could fill that.
pub(crate) async fn read_for_stranger(request: &Incoming, limit: usize) -> Result<Vec<u8>, ApiError> {
    let wanted = request.declared_length().unwrap_or(limit + 1);
    if request.declared_length() > Some(limit) {
        return Err(unreadable(ReadError::TooLarge, limit));
    }
    let body = Reader::new(request.stream().as_ref()).read(wanted.max(1), wanted.max(1), STRANGER_TIMEOUT).await;
    let body = body.map_err(|error| unreadable(error, limit))?.map(|bytes| bytes.to_vec()).unwrap_or_default();
    if body.len() > limit { Err(unreadable(ReadError::TooLarge, limit)) } else { Ok(body) }
}

pub(crate) async fn read_json(request: &Incoming, caller: Caller, limit: usize) -> Result<Value, ApiError> {
    serde_json::from_slice(&read(request, caller, limit).await?)
        .map_err(|error| ApiError::new(400, format!("the body is not valid JSON: {error}")))
}

async fn each_piece(
    request: &Incoming,
    limit: usize,
    mut take: impl FnMut(Uint8Array) -> Result<(), ApiError>,
) -> Result<(), ApiError> {
    let (declared, failed) = (request.declared_length(), |error| unreadable(error, limit));
    if declared.is_some_and(|length| length <= PIECE_BYTES) {
        return take(request.small_body(UPLOAD_IDLE_TIMEOUT).await.map_err(failed)?);
    }
    let (reader, mut size) = (Reader::new(request.stream().as_ref()), 0);
    while let wanted @ 1.. = declared.unwrap_or(limit + 1).saturating_sub(size).min(PIECE_BYTES) {
        let Some(piece) = reader.read(wanted, wanted, UPLOAD_IDLE_TIMEOUT).await.map_err(failed)? else { break };
        size += piece.length() as usize;
        if size > limit {
            return Err(failed(ReadError::TooLarge));
        }
        if request.arrived.plus_secs(MAX_READ_SECS) < js::now() {
            return Err(failed(ReadError::Silent));
        }
        take(piece)?;
    }
    Ok(())
}

struct Decoded {
    buffer: Buffer,
    limit: usize,
}

impl Write for Decoded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() + bytes.len() > self.limit {
            let error = ApiError::new(413, format!("decoded, the body is over the limit of {} bytes", self.limit));
            return Err(io::Error::other(error.coded("request_body_too_large_after_decoding")));
        }
        self.buffer.grow(bytes.len()).map_err(io::Error::other)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn unreadable(error: ReadError, limit: usize) -> ApiError {
    match error {
        ReadError::TooLarge => ApiError::new(413, format!("the body is over the limit of {limit} bytes")),
        ReadError::Silent => ApiError::new(408, "the body arrived too slowly"),
        ReadError::Broken | ReadError::ClientLeft => ApiError::new(400, "the body was cut short"),
    }
}
