//! The Pool's dealings with a request: admits it under its key's limits, places it, and books what it used.

mod affinity;
mod billing;
mod books;
mod protocol;

use alloc::collections::BTreeMap;
use alloc::string::String;

pub use self::affinity::{HOME_KEPT_SECS, MOST_HOMES};
pub use self::books::{Advance, Archive, Books, Entries, Home};
use self::books::{Hold, Reservation};
pub use self::protocol::{Ask, Attempt, Bill, Closing, Note, RequestId, Summary};
pub use crate::config::HOLD_SECS;
use crate::config::{Mode, Strategy};
use crate::error::ApiError;
use crate::keys::{Caller, KeyRecord, KeyView};
use crate::limits::{Holding, InFlight, Refusal, Standing};
use crate::money::NanoUsd;
use crate::pool::{Bucket, Leased, Placement, Pool};
use crate::time::Millis;
use crate::{passthrough, resources};

/// An agent's next request can overtake the closing note of its last.
const CLOSING_GRACE_MS: u64 = 100;

pub struct Desk {
    pub pool: Pool,
    pub books: Books,
}

impl Desk {
    pub fn lease(
        &mut self,
        key: &KeyRecord,
        ask: &Ask,
        archive: &impl Archive,
        now: Millis,
    ) -> Result<Leased, ApiError> {
        match (self.pool.config.mode == Mode::Passthrough, ask.passes_through) {
            (true, false) => return Err(passthrough::wrong_header()),
            (false, true) => {
                return Err(ApiError::new(503, "the gateway's mode has just changed; try again").retry_after(1));
            }
            _ => {}
        }
        self.books.holds.retain(|_, hold| hold.is_needed(now));
        if !self.books.is_held(ask.id, now) {
            match self.admit(key, ask, archive, now) {
                Ok(()) => {}
                Err(Refusal::Busy(_)) if ask.tried.waits == 0 => return Ok(Leased::Wait(CLOSING_GRACE_MS)),
                Err(refusal) => return Err(refusal.into()),
            }
        }
        if ask.passes_through {
            return Ok(Leased::PassThrough);
        }
        let lodging = self.lodging(ask, archive, now)?;
        let placement =
            self.placement(&key.id, ask, lodging.as_ref().and_then(|lodging| lodging.home.as_ref()), archive, now)?;
        let leased = self.pool.lease(&ask.lane, &placement, &ask.tried, now);
        let mut leased = leased.map_err(|refusal| {
            // An account that is there, and has answered, holds its threads still.
            let holder = placement.pin.as_ref().and_then(|id| self.pool.members.get(id));
            let has_answered = holder.is_some_and(|holder| holder.is_in_use(now)) && !ask.tried.accounts.is_empty();
            if has_answered && refusal.retry_after_secs.is_none() {
                refusal
            } else {
                resources::refusal_for(&ask.names, refusal)
            }
        })?;
        if let Leased::Ready(lease) = &mut leased {
            if let Some(lodging) = lodging {
                self.lodge(lodging, ask, &mut lease.ticket, now);
            }
            let account_id = &lease.ticket.account_id;
            self.books.unsaved |= lease.settings.rpm.is_some() || self.pool.config.strategy == Strategy::Headroom;
            if let Some(hold) = self.books.holds.get_mut(&ask.id.0) {
                (hold.account_id, hold.expires) =
                    (Some(account_id.clone()), now.plus_secs(self.pool.config.lease_secs));
            }
        }
        Ok(leased)
    }

    /// For a request that the Pool answers itself.
    pub fn admit_at_once(
        &mut self,
        key: &KeyRecord,
        ask: &Ask,
        archive: &impl Archive,
        now: Millis,
    ) -> Result<(), ApiError> {
        // The call is made again if its answer is lost.
        if self.books.is_held(ask.id, now) { Ok(()) } else { Ok(self.admit(key, ask, archive, now)?) }
    }

    pub fn hear(&mut self, note: Note, archive: &impl Archive, now: Millis) -> Result<(), ApiError> {
        self.books.unsaved |= !matches!(note, Note::Attempted(_));
        match note {
            Note::Attempted(outcome) => self.settle(&outcome, now),
            Note::Alive(id) => {
                if let Some(hold) = self.books.holds.get_mut(&id.0) {
                    hold.expires = now.plus_secs(self.pool.config.lease_secs);
                }
            }
            Note::Refused { method, count } => self.books.stats.count_refused(&method, count),
            Note::Closed(closing) => return self.close(*closing, archive, now),
        }
        Ok(())
    }

    pub fn holding(&self, key: &KeyRecord) -> Holding {
        match key.limits.holding() {
            Holding::Nothing if self.pool.config.strategy == Strategy::Headroom => Holding::Headroom,
            holding => holding,
        }
    }

    /// `stored` is the key's standing in the archive.
    pub fn key_view(&self, record: KeyRecord, stored: &Standing, now: Millis) -> KeyView {
        let standing = self.books.entries.standings.get(&record.id).unwrap_or(stored);
        let balance = record.limits.balance(standing, self.books.in_flight(&record.id, now).reserved, now);
        KeyView { record, balance }
    }

    fn admit(&mut self, key: &KeyRecord, ask: &Ask, archive: &impl Archive, now: Millis) -> Result<(), Refusal> {
        // A call that was given up can arrive after the closing note, and nothing would free its hold.
        if self.books.closed.contains(ask.id) {
            return Err(Refusal::Firm(ApiError::new(499, "the request has ended")));
        }
        let limits = &key.limits;
        if ask.passes_through && (limits.models.is_some() || limits.budget_usd.is_some()) {
            let why = "passthrough mode does not read requests, so it cannot serve a key that has `models` or a budget";
            return Err(Refusal::Firm(ApiError::new(403, why)));
        }
        limits.check_models(&ask.lane).map_err(Refusal::Firm)?;
        let holds = limits.holding() != Holding::Nothing;
        // Calls that cost nothing go on when the budget is spent, so that results can still be fetched.
        let billed = limits.budget_usd.is_some() && !ask.estimate.is_empty();
        let reserved = billed.then(|| self.reservation(&ask.estimate)).transpose().map_err(Refusal::Firm)?;
        // A request that is failing over was admitted before, though its hold has lapsed.
        if (holds || limits.rpm.is_some()) && ask.tried.accounts.is_empty() {
            let standing = self.books.standing(&key.id, archive).map_err(Refusal::Firm)?;
            let in_flight = if holds { self.books.in_flight(&key.id, now) } else { InFlight::default() };
            if let Some(Reservation { total, .. }) = reserved {
                limits.check_budget(
                    &standing,
                    in_flight,
                    if ask.lane.bucket == Bucket::Batches { total } else { NanoUsd(0) },
                    now,
                )?;
            }
            limits.check_load(&standing, in_flight, now)?;
            self.books.unsaved = true;
            if let Some(rpm) = limits.rpm {
                self.books
                    .change_standing(&key.id, archive, |standing| standing.pace.take(rpm, now))
                    .map_err(Refusal::Firm)?;
            }
        }
        let hold = Hold {
            key_id: key.id.clone(),
            account_id: None,
            reserved,
            expires: now.plus_secs(self.pool.config.lease_secs),
        };
        self.books.holds.insert(ask.id.0, hold);
        Ok(())
    }

    fn placement(
        &self,
        key_id: &str,
        ask: &Ask,
        home: Option<&Home>,
        archive: &impl Archive,
        now: Millis,
    ) -> Result<Placement, ApiError> {
        let caller = Some(Caller::of(key_id));
        if ask.lane.bucket == Bucket::Uploads {
            // A key's files gather on one account, so that a message can name several.
            let seed = caller.map(|caller| caller.0.into());
            return Ok(Placement {
                caller,
                shape: ask.shape.clone(),
                home: archive.holder_of_newest_upload(key_id)?,
                seed,
                ..Placement::default()
            });
        }
        let mut in_flight = BTreeMap::<String, u64>::new();
        if self.pool.config.strategy == Strategy::Headroom {
            for account_id in self.books.live_holds(now).filter_map(|hold| hold.account_id.clone()) {
                *in_flight.entry(account_id).or_default() += 1;
            }
        }
        let direct = ask.estimate.iter().filter(|charge| !charge.rate.batch);
        Ok(Placement {
            caller,
            shape: ask.shape.clone(),
            pin: resources::holder(&ask.names, |id| archive.holder(key_id, id))?,
            home: home.map(|home| home.account_id.clone()),
            seed: None,
            input_tokens: direct.map(|charge| charge.tokens.prompt()).sum(),
            in_flight,
        })
    }
}
