//! Gives the client its reply: whole, as it arrives, or as a stream that had to begin before any upstream's did.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::{Either, join, select};
use tidegate_core::headers::{self, Headers};
use tidegate_core::pool::Ticket;
use tidegate_core::resources::{Resource, point_at_gateway};
use tidegate_core::sse::PING;

use super::{Ending, Exchange, account_of, leasing};
use crate::http;
use crate::js::{self, Writer};
use crate::relay::{self, Pings};
use crate::upstream::Open;

/// For a client to take a ping or an error.
const PATIENCE: Duration = Duration::from_secs(60);

impl Exchange {
    pub(super) async fn answer(&self) {
        let mut early = None;
        // The large futures are boxed, so that a request that only waits for its bill to be stored holds little.
        let ending = match select(Box::pin(self.run()), pin!(self.ping_while_waiting(&mut early))).await {
            Either::Left((ending, _)) => ending,
            Either::Right(((), running)) => running.await,
        };
        match (ending.unwrap_or_else(|error| Ending::Whole(error.into())), early) {
            (Ending::Whole(mut reply), None) => {
                point_at_gateway(&self.operation, &mut reply, self.request.origin());
                let status = reply.status;
                self.response.set(Some(http::respond(reply)));
                self.close(status).await;
            }
            (Ending::Whole(reply), Some(client)) => {
                let telling = async {
                    client.send(&reply.error_event(), PATIENCE).await;
                    client.finish(PATIENCE).await;
                };
                join(telling, self.close(reply.status)).await;
            }
            (Ending::Open(open, ticket), early) => {
                let client = early.unwrap_or_else(|| {
                    let account = account_of(ticket.as_ref());
                    let mut headers = headers::for_open_reply(&open.headers, account, self.operation.downloads());
                    ticket.iter().for_each(|ticket| ticket.name_dropped_betas(&mut headers));
                    self.begin_reply(&headers)
                });
                self.relay(open, ticket, &client).await;
            }
        }
    }

    fn begin_reply(&self, headers: &Headers) -> Writer {
        let client = Writer::new(None, Some(&self.request.signal()));
        self.response.set(Some(js::respond(200, headers, &client.readable())));
        client
    }

    /// Begins the stream of a client that has waited long for one, and pings it. Ends when that client has left.
    async fn ping_while_waiting(&self, early: &mut Option<Writer>) {
        // It needs no waking: it is polled right after the work that sets this.
        let mut since = poll_fn(|_| self.silent_since.get().map_or(Poll::Pending, Poll::Ready)).await;
        loop {
            // In steps, since the setting may only come with the lease.
            while let left @ 1.. = since.plus_secs(leasing::ping_secs()).0.saturating_sub(js::now().0) {
                js::pause(left.min(1000)).await;
            }
            since = js::now();
            self.silent_since.set(Some(since));
            let client = early.get_or_insert_with(|| self.begin_reply(&headers::for_early_stream()));
            if !client.send(PING.as_bytes(), PATIENCE).await {
                return;
            }
        }
    }

    async fn relay(&self, mut open: Box<Open>, ticket: Option<Ticket>, client: &Writer) {
        let now = js::now();
        if !self.operation.downloads() {
            self.summary.borrow_mut().first_byte_ms = Some(now.0.saturating_sub(self.request.arrived.0));
        }
        let opening = ticket.as_ref().and_then(|ticket| ticket.opening(&open.headers, now));
        let own = async |made: Vec<Resource>| {
            if let Some(ticket) = &ticket {
                let _recorded_later = self.own(ticket, made).await;
            }
        };
        let pings = Pings { every_secs: leasing::ping_secs(), silent_since: self.silent_since.get().unwrap_or(now) };
        let relayed = {
            let relaying = Box::pin(self.holding(relay::relay(&mut open, client, pings, own)));
            // The closing note must not wait for the opening's.
            match select(relaying, Box::pin(self.report_opening(opening))).await {
                Either::Left((relayed, _)) => relayed,
                Either::Right(((), relaying)) => relaying.await,
            }
        };
        let outcome = ticket.map(|ticket| ticket.report(relayed.verdict.clone(), &open.evidence(), js::now()));
        self.end_stream(&open, relayed, outcome);
        join(self.close(200), open.release()).await;
    }
}
