//! Gives a lease, after any token refresh that it has to wait for.

use std::rc::Rc;

use tidegate_core::base::error::ApiError;
use tidegate_core::coordinator::backoff::POOL_WAIT_MS;
use tidegate_core::provider::failover::MAX_ATTEMPTS;
use tidegate_core::routing::lease::{AttemptHistory, Lease, Leased};
use tidegate_core::routing::placement::Placement;
use tidegate_core::wire::lane::Lane;

use super::protocol::{Grant, LeaseOrder};
use super::runtime::Runtime;
use super::unavailable;
use crate::js;

impl Runtime {
    pub(super) async fn lease(self: &Rc<Self>, order: &LeaseOrder) -> Result<Grant, ApiError> {
        let began = js::now();
        for _ in 0..=MAX_ATTEMPTS {
            let (grant, to_refresh) = self.with(|state| state.grant(order))?;
            let Some(account_id) = to_refresh else {
                self.watch_for_parking(grant.hold_kind, began);
                return Ok(grant);
            };
            // A slow token server must not look like a Pool that has stalled.
            let left = (began.0 + POOL_WAIT_MS).saturating_sub(js::now().0).max(1);
            if js::within(left, self.refresh(account_id)).await.is_none() {
                return Ok(grant);
            }
        }
        Err(unavailable("token refresh", &"too many accounts needed one"))
    }

    /// No order waits for a refresh here, since the others would wait with it. Its request asks again, alone. So does one
    /// that lacks the settings, which may be large.
    pub(super) fn lease_each(self: &Rc<Self>, orders: &[LeaseOrder]) -> Vec<Option<Result<Grant, ApiError>>> {
        let has_settings = |order: &LeaseOrder| self.peek(|state| order.config_version == Some(state.config_version));
        let grant = |order| {
            let (grant, _) = self.with(|state| state.grant(order))?;
            self.watch_for_parking(grant.hold_kind, js::now());
            Ok(grant)
        };
        orders.iter().map(|order| has_settings(order).then(|| grant(order))).collect()
    }

    /// A lease for Tidegate's own use of one account.
    pub(super) async fn lease_of(self: &Rc<Self>, account_id: &str, lane: &Lane) -> Result<Box<Lease>, ApiError> {
        self.with(|state| state.member(account_id).map(drop))?;
        let placement = Placement { pin: Some(account_id.into()), ..Placement::default() };
        let lease =
            || self.with(|state| state.coordinator.pool.lease(lane, &placement, &AttemptHistory::default(), js::now()));
        let mut leased = lease()?;
        if let Leased::AfterRefresh(id) = leased {
            self.refresh(id).await;
            leased = lease()?;
        }
        match leased {
            Leased::Ready(lease) => Ok(lease),
            _ => Err(ApiError::new(503, "the account is resting, or could not get a token")),
        }
    }
}
