//! Leases an account, calls it, and fails over.

use std::time::Duration;

use tidegate_core::call::Call;
use tidegate_core::classify::Verdict;
use tidegate_core::error::ApiError;
use tidegate_core::failover::{self, Failover, Repeat};
use tidegate_core::resources::Resource;
use tidegate_core::{headers, passthrough};

use super::closing::Unserved;
use super::upload::Upload;
use super::{Ending, Exchange};
use crate::js;
use crate::upstream::{self, Answer, Terms};

impl Exchange {
    pub(super) async fn attempts(&self, mut call: Call<'_>, upload: Option<&Upload>) -> Result<Ending, ApiError> {
        let repeat = match upload {
            Some(upload) => upload.repeat,
            _ if call.operation.creates() => Repeat::IfRefused,
            _ => Repeat::Freely,
        };
        let mut failover = Failover::new(repeat);
        let ask = call.ask(self.id.get(), &self.key_hash);
        loop {
            let (lease, config) = match self.lease(&ask, &mut failover).await {
                Ok((Some(lease), config)) => (lease, config),
                Ok((None, _)) => return Err(passthrough::wrong_header()),
                Err(refusal) => return Ok(Ending::Whole(failover.give_up(refusal))),
            };
            let provider = lease.settings.provider.provider();
            let assembles = call.stream_if_long(&config);
            let terms = Terms {
                provider,
                operation: call.operation.clone(),
                threaded: call.is_threaded(),
                assembles,
                silence: Duration::from_secs(config.timeout_secs),
                hold: lease.has_alternative && !failover.is_last_attempt(),
                client: Some(self.request.signal()),
                counted: self.begin_attempt(&lease.ticket.account_id),
            };
            let answer = match provider.shape(&call, &lease, &config, js::now()) {
                Ok(mut shaped) => {
                    headers::hide_client_address(call.headers, &mut shaped.headers);
                    self.holding(upstream::attempt(shaped, upload.map(|upload| upload.body.clone()), terms)).await
                }
                Err(error) => Answer::Whole(error.into(), Verdict::Rejected),
            };
            let (reply, verdict, unserved) = match answer {
                Answer::Open(mut open) => {
                    open.scanner.private = lease.private_words();
                    return Ok(Ending::Open(open, Some(lease.ticket)));
                }
                Answer::Whole(reply, verdict) => match failover::cut_by_platform(&call, &reply) {
                    Some(advice) => (advice, Verdict::Rejected, Some(Unserved::CutByPlatform)),
                    None => (reply, verdict, assembles.then_some(Unserved::Assembling)),
                },
            };
            let mut reply = failover::presentable(reply, &verdict, &lease);
            let outcome = failover.outcome(&lease, &verdict, &reply, js::now());
            self.end_attempt(&reply, outcome.verdict.clone(), Some(outcome), unserved);
            if failover.ends(&verdict, &mut reply) {
                let learnt = Resource::in_reply(&call.operation, call.is_threaded(), &reply);
                return match self.own(&lease.ticket, learnt).await {
                    Err(error) if call.operation.creates() => Ok(Ending::Whole(failover::unrecorded(&error))),
                    _ => Ok(Ending::Whole(reply)),
                };
            }
            js::pause(failover.failed(&lease, &verdict, reply, u16::from_be_bytes(js::random()?))).await;
        }
    }
}
