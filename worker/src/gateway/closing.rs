//! What a request tells the Pool and the log about how it went.

use futures_util::future::{Either, OptionFuture};
use tidegate_core::classify::Verdict;
use tidegate_core::desk::{Attempt, Bill, Closing, Note};
use tidegate_core::headers::{self, Headers};
use tidegate_core::limits::Holding;
use tidegate_core::operation::Operation;
use tidegate_core::pool::Outcome;
use tidegate_core::provider::Reply;
use tidegate_core::resources::{Kind, Resource};
use tidegate_core::usage::Usage;

use super::{Exchange, account_of};
use crate::log;
use crate::pool::outbox;
use crate::relay::Relayed;
use crate::upstream::Open;

#[derive(Default)]
pub(super) struct Used {
    /// For the log.
    usage: Option<Usage>,
    bill: Option<Bill>,
}

impl Used {
    fn by_call(usage: Usage, asked: Option<&str>, verdict: &Verdict, deltas: u64) -> Self {
        Self { bill: Bill::for_call(&usage, asked, verdict, deltas), usage: Some(usage) }
    }

    pub(super) fn by_open(open: &Open, Relayed { verdict, charges }: Relayed, asked: Option<&str>) -> Self {
        match &open.terms.operation {
            Operation::Messages => Self::by_call(open.scanner.usage.clone(), asked, &verdict, open.scanner.deltas),
            Operation::Item { kind: Kind::Batch, id, .. } => Self {
                usage: None,
                bill: Some(Bill::BatchRead { id: id.clone(), charges, to_the_end: verdict == Verdict::Served }),
            },
            _ => Self::default(),
        }
    }
}

impl Exchange {
    pub(super) fn used_by_whole(&self, operation: &Operation, reply: &Reply) -> Used {
        let summary = self.summary.borrow();
        match (operation, summary.attempts.last().map(|last| &last.verdict)) {
            (Operation::Messages, Some(verdict @ (Verdict::Served | Verdict::ClientLeft))) => {
                let mut usage = Usage::default();
                usage.update(&reply.body);
                Used::by_call(usage, summary.model.as_deref(), verdict, 0)
            }
            (Operation::CreateBatch, Some(Verdict::Served)) => {
                let made = Resource::in_reply(operation, false, reply).pop();
                Used { usage: None, bill: made.map(|batch| Bill::BatchMade { id: batch.id }) }
            }
            _ => Used::default(),
        }
    }

    /// There is no outcome in passthrough mode.
    pub(super) fn note(&self, verdict: Verdict, headers: &Headers, outcome: Option<Outcome>) {
        let account = account_of(outcome.as_ref().map(|outcome| &outcome.ticket)).into();
        let request_id = headers::request_id(headers).cloned();
        self.summary.borrow_mut().attempts.push(Attempt { account, request_id, verdict });
        self.unreported.borrow_mut().extend(outcome);
    }

    pub(super) async fn report_opening(&self, opening: Option<Outcome>) {
        if let Some(outcome) = opening {
            outbox::put(Note::Attempted(outcome.into()));
            OptionFuture::from(outbox::send_soon(self.env.clone())).await;
        }
    }

    /// The note is in the outbox when this returns, ahead of the reply. The future, if there is one, sends it.
    pub(super) fn close(self, status: u16, Used { usage, bill }: Used) -> Option<impl Future<Output = ()>> {
        let Self { env, id, summary, unreported, holding, .. } = self;
        let (summary, outcomes) = (log::ended(summary.into_inner(), status), unreported.into_inner());
        if summary.key_id.is_none() {
            if status == 401 {
                outbox::count_refused(&summary.method);
            }
            log::request(summary, None);
            return None;
        }
        let is_routine = holding.get() == Holding::Nothing && outcomes.iter().all(Outcome::is_routine);
        let note = Note::Closed(Closing { id, summary: summary.clone(), outcomes, bill }.into());
        if is_routine {
            outbox::put_routine(note)
        } else {
            outbox::put(note)
        }
        // Another request, in any isolate, may be waiting for the slot or about to meet the same failure.
        if holding.get() == Holding::Slot || summary.attempts.iter().any(|attempt| attempt.verdict.fails_over()) {
            return Some(Either::Left(async move {
                outbox::send(&env).await;
                log::request(summary, usage);
            }));
        }
        log::defer(summary, usage);
        outbox::send_soon(env).map(Either::Right)
    }
}
