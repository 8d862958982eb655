//! Leases an account, calls it, and fails over.

use std::time::Duration;

use tidegate_core::call::Call;
use tidegate_core::classify::Verdict;
use tidegate_core::error::ApiError;
use tidegate_core::failover::{self, Failover, Repeat};
use tidegate_core::operation::Operation;
use tidegate_core::resources::Resource;

use super::upload::Upload;
use super::{Ending, Exchange};
use crate::js;
use crate::pool::{self, Command, Grant};
use crate::upstream::{self, Answer, Terms};

impl Exchange {
    pub(super) async fn attempts(&self, call: &Call<'_>, upload: Option<&Upload>) -> Result<Ending, ApiError> {
        let repeat = match upload {
            Some(Upload::Streaming(_)) => Repeat::Never,
            _ if call.operation.creates() => Repeat::IfRefused,
            _ => Repeat::Freely,
        };
        let mut failover = Failover::new(repeat);
        loop {
            let Grant { lease, config } = match self.lease(call, &failover).await {
                Ok(grant) => grant,
                Err(refusal) => return Ok(Ending::Whole(failover.give_up(refusal))),
            };
            let provider = lease.settings.provider.provider();
            let terms = Terms {
                provider,
                operation: call.operation.clone(),
                silence: Duration::from_secs(config.timeout_secs),
                hold: lease.has_alternative && !failover.is_last_attempt(),
                // A batch that is made after its client has left must still be recorded.
                client: (call.operation != Operation::CreateBatch).then(|| self.request.signal()),
            };
            let answer = match provider.shape(call, &lease, &config, js::now()) {
                Ok(shaped) => upstream::attempt(shaped, upload.map(Upload::body), terms).await,
                Err(error) => Answer::Whole(error.into(), Verdict::Rejected),
            };
            // An upload that streams can be stalled or cut by its client, so that is not the account's fault.
            let blameless = repeat == Repeat::Never && matches!(answer, Answer::Lost(..));
            let (mut reply, verdict) = match answer {
                Answer::Open(open) => return Ok(Ending::Open(open, Some(lease.ticket))),
                Answer::Whole(reply, verdict) | Answer::Lost(reply, verdict) => {
                    (failover::presentable(reply, &verdict, &lease), verdict)
                }
            };
            self.note(
                Some(lease.ticket.clone()),
                if blameless { Verdict::Rejected } else { verdict.clone() },
                &reply.headers,
            );
            if failover.ends(&verdict, &mut reply) {
                let learnt = Resource::in_reply(&call.operation, &reply);
                return match self.own(&lease.ticket, learnt).await {
                    Err(error) if call.operation.creates() => Ok(Ending::Whole(failover::unrecorded(&error))),
                    _ => Ok(Ending::Whole(reply)),
                };
            }
            js::pause(failover.failed(&lease, &verdict, reply, u16::from_be_bytes(js::random()?))).await;
        }
    }

    /// The outcomes so far ride along, so the Pool knows them before choosing.
    async fn lease(&self, call: &Call<'_>, failover: &Failover) -> Result<Grant, ApiError> {
        let command = Command::Lease {
            key_hash: self.key_hash.clone(),
            lane: call.lane(),
            names: call.names(),
            tried: failover.tried().clone(),
            previous: self.unreported.take(),
        };
        let leased = pool::call::<(String, Result<Grant, ApiError>)>(&self.env, &command).await;
        if leased.as_ref().is_err_and(|error| error.status == 401) {
            self.forget_key();
            self.authorized.set(false);
        }
        let (key_id, grant) = leased?;
        self.line.borrow_mut().key_id = Some(key_id);
        grant
    }
}
