//! A stream, event by event. A long one is then handed to the runtime; see `tapped`.

use std::mem;
use std::time::Duration;

use tidegate_core::classify::Verdict;
use tidegate_core::resources::Resource;
use tidegate_core::sse::{PING, Phase};

use super::tapped;
use crate::js::{ReadError, Writer};
use crate::upstream::{self, Open};

/// InvokeModel has no pings of its own.
const PING_EVERY: Duration = Duration::from_secs(15);
/// Clients and proxies give a silent stream up long before `timeout_secs` does.
const PING_AFTER_SILENCE: Duration = Duration::from_secs(60);
/// A short reply costs little this way, and its client never sees part of an event.
const CHUNKS_BEFORE_TAP: u32 = 8;

pub(super) async fn relay(open: &mut Open, client: &Writer, own: impl AsyncFn(Vec<Resource>)) -> Verdict {
    let silence = open.terms.silence;
    let (mut chunks, mut silent_for) = (0, Duration::ZERO);
    let error = loop {
        own(mem::take(&mut open.scanner.made)).await;
        if !client.send(&open.scanner.take(), silence).await {
            return Verdict::ClientLeft;
        }
        if let Some(verdict) = open.ending() {
            return verdict;
        }
        let is_plain = open.decoder.is_none() && !open.terms.may_make_resources;
        if is_plain
            && chunks >= CHUNKS_BEFORE_TAP
            && open.scanner.phase == Phase::Content
            && open.scanner.held_bytes() == 0
        {
            match tapped::relay(open, client).await {
                Ok(verdict) => return verdict,
                Err(error) => break error,
            }
        }
        let left = silence.saturating_sub(silent_for);
        let wait = left.min(if open.decoder.is_some() { PING_EVERY } else { PING_AFTER_SILENCE });
        match open.advance(wait).await {
            Ok(()) => (chunks, silent_for) = (chunks + 1, Duration::ZERO),
            Err(ReadError::Silent) if wait < left => {
                silent_for += wait;
                if !client.send(PING.as_bytes(), silence).await {
                    return Verdict::ClientLeft;
                }
            }
            Err(error) => break error,
        }
    };
    let (error, verdict) = upstream::broken(error, open.terms.client.as_ref());
    if verdict != Verdict::ClientLeft {
        client.send(error.event().as_bytes(), silence).await;
    }
    verdict
}
