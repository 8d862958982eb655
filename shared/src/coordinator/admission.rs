//! Admits a request under its key's limits, and shows what is left of them.

use super::Coordinator;
use super::storage::Storage;
use super::write_buffer::{Hold, Reservation};
use crate::access::keys::{KeyRecord, KeyView};
use crate::access::limits::{HoldKind, InFlight, KeyCounters, LimitError};
use crate::base::error::ApiError;
use crate::base::money::NanoUsd;
use crate::base::time::Millis;
use crate::routing::request::LeaseRequest;
use crate::settings::config::Strategy;
use crate::wire::lane::RateClass;

impl Coordinator {
    /// Gives the request a hold, which lasts until it is settled.
    pub(super) fn admit(
        &mut self,
        key: &KeyRecord,
        request: &LeaseRequest,
        storage: &impl Storage,
        now: Millis,
    ) -> Result<(), LimitError> {
        // It is failing over, or the answer to its last call was lost.
        if self.books.is_held(request.id, now) {
            return Ok(());
        }
        // A call that was given up can arrive after the completion, and nothing would free its hold.
        if self.books.closed.contains(request.id) {
            return Err(LimitError::Firm(ApiError::new(499, "the request has ended")));
        }
        let limits = &key.limits;
        if request.passes_through && (limits.models.is_some() || limits.budget_usd.is_some()) {
            let why = "passthrough mode does not read requests, so it cannot serve a key that has `models` or a budget";
            return Err(LimitError::Firm(ApiError::new(403, why)));
        }
        limits.check_models(&request.lane).map_err(LimitError::Firm)?;
        let holds = limits.hold_kind() != HoldKind::Nothing;
        // Calls that cost nothing go on when the budget is spent, so that results can still be fetched.
        let billed = limits.budget_usd.is_some() && !request.estimate.is_empty();
        let reserved = billed.then(|| self.reservation(&request.estimate)).transpose().map_err(LimitError::Firm)?;
        // A request that is failing over was admitted before, though its hold has lapsed.
        if (holds || limits.rpm.is_some()) && request.tried.accounts.is_empty() {
            let counters = self.books.key_counters(&key.id, storage).map_err(LimitError::Firm)?;
            let in_flight = if holds { self.books.in_flight(&key.id, now) } else { InFlight::default() };
            if let Some(Reservation { total, .. }) = reserved {
                limits.check_budget(
                    &counters,
                    in_flight,
                    if request.lane.bucket == RateClass::Batches { total } else { NanoUsd(0) },
                    now,
                )?;
            }
            limits.check_load(&counters, in_flight, now)?;
            self.books.unsaved = true;
            if let Some(rpm) = limits.rpm {
                self.books
                    .update_key_counters(&key.id, storage, |counters| counters.rpm_bucket.take(rpm, now))
                    .map_err(LimitError::Firm)?;
            }
        }
        let hold = Hold {
            key_id: key.id.clone(),
            account_id: None,
            reserved,
            expires: now.plus_secs(self.pool.config.lease_secs),
        };
        self.books.holds.insert(request.id.0, hold);
        Ok(())
    }

    /// For a request that the Pool answers itself.
    pub fn admit_without_lease(
        &mut self,
        key: &KeyRecord,
        request: &LeaseRequest,
        storage: &impl Storage,
        now: Millis,
    ) -> Result<(), ApiError> {
        Ok(self.admit(key, request, storage, now)?)
    }

    pub fn hold_kind(&self, key: &KeyRecord) -> HoldKind {
        match key.limits.hold_kind() {
            HoldKind::Nothing if self.pool.config.strategy == Strategy::Headroom => HoldKind::Headroom,
            hold_kind => hold_kind,
        }
    }

    /// `stored` is the key's counters in storage.
    pub fn key_view(&self, record: KeyRecord, stored: &KeyCounters, now: Millis) -> KeyView {
        let counters = self.books.entries.standings.get(&record.id).unwrap_or(stored);
        let balance = record.limits.balance(counters, self.books.in_flight(&record.id, now).reserved, now);
        KeyView { record, balance }
    }
}
