//! Sends the probes that the core asks for, off the path of any request.

use std::rc::Rc;
use std::time::Duration;

use tidegate_core::classify::Verdict;
use tidegate_core::desk::Desk;
use tidegate_core::provider::Reply;
use tidegate_core::routing::probe::{PROBE_TIMEOUT_SECS, Probe, ProbeStep};

use super::tasks::Shared;
use crate::upstream::{self, Terms};
use crate::{js, log};

impl Shared {
    /// Starts the rounds that are due, and sees that the alarm is set for the next.
    pub(super) fn probe_soon(self: &Rc<Self>) {
        let Some(due) = self.with_desk(|desk| desk.pool.next_probe_at()).flatten() else { return };
        if due > js::now() && self.is_armed_by(due) {
            return;
        }
        for id in self.with_desk(|desk| desk.pool.begin_probes(js::now())).unwrap_or_default() {
            self.spawn(async move |shared| {
                while shared.probe_once(&id).await {}
                shared.probe_soon();
            });
        }
        self.spawn(async |shared| drop(shared.arm().await));
    }

    /// False when the round is over.
    async fn probe_once(self: &Rc<Self>, id: &str) -> bool {
        match self.with_desk(|desk| desk.pool.next_probe(id, js::now())) {
            Some(ProbeStep::Send(probe)) => {
                let (reply, verdict) = self.send(&probe).await;
                log::probe(id, probe.model(), reply.status, &verdict);
                self.with_desk(|desk| desk.probed(&probe, &verdict, reply, js::now()));
                self.save_books_soon();
            }
            Some(ProbeStep::AfterRefresh) => self.refresh(id.into()).await,
            _ => return false,
        }
        true
    }

    /// A failure to store health is logged and passed over, since a round that was left open would stop all others.
    fn with_desk<T>(&self, step: impl FnOnce(&mut Desk) -> T) -> Option<T> {
        let mut result = None;
        let _already_logged = self.with(|ledger| {
            result = Some(step(&mut ledger.desk));
            Ok(())
        });
        result
    }

    async fn send(&self, probe: &Probe) -> (Reply, Verdict) {
        let (provider, patience) =
            (probe.lease().settings.provider.provider(), Duration::from_secs(PROBE_TIMEOUT_SECS));
        match self.with(|ledger| probe.call(&ledger.desk.pool.config, js::now())) {
            Ok(call) => upstream::ask(call, Terms::plain(provider, probe.operation(), patience, None)).await,
            Err(error) => (error.into(), Verdict::Rejected),
        }
    }
}
