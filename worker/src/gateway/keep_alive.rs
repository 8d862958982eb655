//! Clients give a silent stream up, so one that has waited long for an upstream's is begun early, with pings.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use tidegate_core::wire::headers;

use super::context::RequestContext;
use super::lease;
use super::relay::WRITE_TIMEOUT;
use crate::js::{self, Writer};

impl RequestContext {
    /// Runs `work`. Also gives the client's stream, if that had to begin meanwhile.
    pub(super) async fn keeping_client_alive<T>(&self, work: impl Future<Output = T> + Unpin) -> (T, Option<Writer>) {
        let mut early = None;
        let done = js::alongside(work, pin!(self.ping_while_waiting(&mut early))).await;
        (done, early)
    }

    /// Ends when the client has left.
    async fn ping_while_waiting(&self, early: &mut Option<Writer>) {
        // It needs no waking: it is polled right after the work that sets this.
        let mut since = poll_fn(|_| self.silent_since.get().map_or(Poll::Pending, Poll::Ready)).await;
        loop {
            // In steps, since the setting may only come with the lease.
            while let left @ 1.. = since.plus_secs(lease::ping_secs()).0.saturating_sub(js::now().0) {
                js::pause(left.min(1000)).await;
            }
            since = js::now();
            self.silent_since.set(Some(since));
            let client = early.get_or_insert_with(|| self.begin_reply(headers::for_early_stream()));
            if !self.event_stream(client).ping(WRITE_TIMEOUT).await {
                return;
            }
        }
    }
}
