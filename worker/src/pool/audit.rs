//! Reads the results of batches that no client has read, for their usage alone.

use std::rc::Rc;
use std::time::Duration;

use tidegate_core::call::{Call, Content};
use tidegate_core::classify::Verdict;
use tidegate_core::coordinator::link::POOL_WAIT_MS;
use tidegate_core::error::ApiError;
use tidegate_core::headers::Headers;
use tidegate_core::operation::{Action, Operation};
use tidegate_core::resources::{Kind, Results, has_ended};

use super::store::Unbooked;
use super::tasks::{Flight, Shared};
use super::{Audit, unavailable};
use crate::js;
use crate::upstream::{self, Answer, Terms};

const SILENCE: Duration = Duration::from_secs(60);
const CHUNK_BYTES: usize = 64 << 10;

impl Shared {
    /// Sees that the alarm is set for a batch that has just been recorded.
    pub(super) fn audit_soon(self: &Rc<Self>) {
        if let Some(due) = self.new_audit() {
            self.arm_soon(due);
        }
    }

    /// One batch at a time, so that leases keep their share of the Pool.
    pub(super) fn audit_those_due(self: &Rc<Self>) {
        self.start(Flight::DueAudits, async |shared| {
            while let Ok(Some(batch)) = shared.with(|ledger| ledger.store.take_due_batch(js::now())) {
                let _already_logged = shared.read_results(&batch).await;
            }
            shared.spawn(async |shared| drop(shared.arm().await));
            true
        });
    }

    pub(super) async fn audit_now(self: &Rc<Self>, key_id: &str, id: &str) -> Result<Audit, ApiError> {
        let Some(batch) = self.with(|ledger| ledger.store.unbooked_batch(key_id, id))? else { return Ok(Audit::Done) };
        // One at a time, whatever clients send. Whose the running one is shows when the client asks again.
        if let Some(running) = self.joined(&Flight::UrgentAudit) {
            js::within(POOL_WAIT_MS, running).await;
            return Ok(Audit::Running);
        }
        let reading = self.run(Flight::UrgentAudit, async move |shared| shared.read_results(&batch).await.is_ok());
        Ok(match js::within(POOL_WAIT_MS, reading).await {
            Some(true) => Audit::Done,
            Some(false) => Audit::Failed,
            None => Audit::Running,
        })
    }

    async fn read_results(self: &Rc<Self>, batch: &Unbooked) -> Result<(), ApiError> {
        let failed =
            |cause: &dyn std::fmt::Display| unavailable("a batch's results", &format!("{}: {cause}", batch.id));
        // A refusal is the client's to hear too, and there is nothing to read then.
        let unless_refused =
            |verdict: Verdict| if verdict.fails_over() { Err(failed(&verdict.name())) } else { Ok(()) };
        match self.get(batch, Action::Get).await? {
            Answer::Whole(reply, Verdict::Served) if has_ended(&reply.body) => {}
            Answer::Whole(_, verdict) => return unless_refused(verdict),
            Answer::Open(_) => return Ok(()),
        }
        let open = match self.get(batch, Action::Download).await? {
            Answer::Open(open) => open,
            Answer::Whole(_, verdict) => return unless_refused(verdict),
        };
        let (reader, mut results) = (open.fetch.reader(), Results::default());
        while let Some(chunk) = reader.read(1, CHUNK_BYTES, SILENCE).await.map_err(|error| failed(&error))? {
            results.push(&chunk.to_vec()).map_err(|error| failed(&error))?;
            results.take_made();
        }
        results.end_line();
        self.with(|ledger| ledger.audited(batch, results.charges))
    }

    async fn get(self: &Rc<Self>, batch: &Unbooked, action: Action) -> Result<Answer, ApiError> {
        let (operation, headers) =
            (Operation::Item { kind: Kind::Batch, id: batch.id.clone(), action }, Headers::new());
        let call = Call { operation: operation.clone(), query: None, headers: &headers, content: Content::Unread };
        let lease = self.lease_of(&batch.account_id, &call.lane()).await?;
        let provider = lease.settings.provider.provider();
        let shaped = self.with(|ledger| provider.shape(&call, &lease, &ledger.desk.pool.config, js::now()))?;
        Ok(upstream::attempt(shaped, None, Terms::plain(provider, operation, SILENCE, None)).await)
    }
}
