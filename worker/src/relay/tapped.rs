//! The rest of a long stream. The runtime pipes each chunk to the client at once, with no script involved, and a
//! copy is read here in large pieces, about once a second, for its usage and its ending.

use std::time::Duration;

use tidegate_core::classify::Verdict;
use tidegate_core::sse::VOID_EVENT;

use crate::js::{self, ReadError, Writer};
use crate::upstream::Open;

const PIECE_BYTES: usize = 64 << 10;
/// For bytes that are there already.
const GLANCE: Duration = Duration::from_millis(20);
/// For an upstream to close after its last event.
const LINGER: Duration = Duration::from_secs(1);

/// On an error the client's stream is between two events, and open for an `error` event.
pub(super) async fn relay(open: &mut Open, client: &Writer) -> Result<Verdict, ReadError> {
    open.fetch.tap(client)?;
    let followed = follow(open).await;
    if followed == Ok(Verdict::ClientLeft) {
        return followed;
    }
    if followed.is_ok() {
        let _its_end = open.fetch.reader().read(1, PIECE_BYTES, LINGER).await;
    }
    open.fetch.cancel();
    // A slow client is still taking what the runtime has buffered for it.
    if !open.fetch.piped(open.terms.silence).await {
        return Ok(Verdict::ClientLeft);
    }
    if followed.is_err() && open.scanner.held_bytes() > 0 {
        client.send(VOID_EVENT.as_bytes(), open.terms.silence).await;
    }
    followed
}

async fn follow(open: &mut Open) -> Result<Verdict, ReadError> {
    let (reader, mut heard) = (open.fetch.reader(), js::now());
    loop {
        let stopped = open.fetch.gather().await;
        let mut was_full = true;
        // Once the piping has stopped, a few more reads tell a cut upstream from a client that left.
        let mut reads_past_the_end = if stopped { 8 } else { 0 };
        while was_full || reads_past_the_end > 0 {
            reads_past_the_end -= u8::from(!was_full);
            let piece = match reader.read(1, PIECE_BYTES, GLANCE).await {
                Err(ReadError::Silent) => break,
                read => read?.ok_or(ReadError::Broken)?,
            };
            (was_full, heard) = (piece.length() as usize == PIECE_BYTES, js::now());
            open.scanner.push(&piece.to_vec()).map_err(|_| ReadError::TooLarge)?;
            open.scanner.take();
            if let Some(verdict) = open.ending() {
                return Ok(verdict);
            }
        }
        if stopped {
            return Ok(Verdict::ClientLeft);
        }
        if Duration::from_millis(js::now().0.saturating_sub(heard.0)) >= open.terms.silence {
            return Err(ReadError::Silent);
        }
    }
}
