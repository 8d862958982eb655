//! What a request tells the Pool and the log about how it went.

use tidegate_core::classify::Verdict;
use tidegate_core::desk::{Attempt, Bill, Closing, Note};
use tidegate_core::headers::Headers;
use tidegate_core::operation::Operation;
use tidegate_core::pool::{Outcome, Ticket};
use tidegate_core::provider::Reply;
use tidegate_core::resources::{Kind, Resource};
use tidegate_core::usage::Usage;

use super::{Exchange, account_of};
use crate::pool::outbox;
use crate::relay::Relayed;
use crate::upstream::Open;
use crate::{js, log};

#[derive(Default)]
pub(super) struct Used {
    /// For the log.
    usage: Option<Usage>,
    bill: Option<Bill>,
}

impl Used {
    fn by_call(usage: Usage, asked: Option<&str>, verdict: &Verdict, deltas: u64) -> Self {
        Self { bill: Some(Bill::for_call(&usage, asked, verdict, deltas)), usage: Some(usage) }
    }

    pub(super) fn by_open(open: &Open, Relayed { verdict, charges }: Relayed, asked: Option<&str>) -> Self {
        match &open.terms.operation {
            Operation::Messages => Self::by_call(open.scanner.usage.clone(), asked, &verdict, open.scanner.deltas),
            Operation::Item { kind: Kind::Batch, id, .. } if verdict == Verdict::Served => {
                Self { usage: None, bill: Some(Bill::BatchRead { id: id.clone(), charges }) }
            }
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

    pub(super) fn note(&self, ticket: Option<Ticket>, verdict: Verdict, headers: &Headers) {
        let request_id = ["request-id", "x-amzn-requestid"].into_iter().find_map(|name| headers.get(name).cloned());
        let attempt = Attempt { account: account_of(ticket.as_ref()).into(), request_id, verdict: verdict.clone() };
        self.summary.borrow_mut().attempts.push(attempt);
        self.unreported.borrow_mut().extend(ticket.map(|ticket| ticket.outcome(verdict, headers, js::now())));
    }

    pub(super) async fn report_opening(&self, opening: Option<Outcome>) {
        if let Some(outcome) = opening {
            outbox::put(Note::Attempted(outcome.into()));
            outbox::send_unless_taken(&self.env, |note| matches!(note, Note::Attempted(_))).await;
        }
    }

    /// The note is in the outbox when this returns, ahead of the reply. The future sends it.
    pub(super) fn close(self, status: u16, Used { usage, bill }: Used) -> impl Future<Output = ()> {
        let Self { env, id, summary, unreported, holds, .. } = self;
        let (summary, outcomes) = (log::ended(summary.into_inner(), status), unreported.into_inner());
        let urgent = holds.get() || outcomes.iter().any(|outcome| outcome.verdict.fails_over());
        match summary.key_id {
            Some(_) => outbox::put(Note::Closed(Closing { id, summary: summary.clone(), outcomes, bill }.into())),
            None if status == 401 => outbox::count_refused(&summary.method),
            None => {}
        }
        async move {
            if urgent {
                outbox::send(&env).await;
            } else if summary.key_id.is_some() {
                outbox::send_unless_taken(&env, |note| matches!(note, Note::Closed(closing) if closing.id == id)).await;
            }
            log::request(&summary, usage.as_ref());
        }
    }
}
