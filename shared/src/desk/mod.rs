//! The Pool's dealings with a request: admits it under its key's limits, places it, and books what it used.

mod affinity;
mod billing;
mod books;
mod protocol;

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;

pub use self::affinity::{HOME_KEPT_SECS, MOST_HOMES};
use self::books::Hold;
pub use self::books::{Advance, Archive, Books, Entries, HOLD_SECS, Home};
pub use self::protocol::{Ask, Attempt, Bill, Closing, Note, RequestId, Summary};
use crate::config::{Mode, Strategy};
use crate::error::ApiError;
use crate::keys::{KeyRecord, KeyView};
use crate::limits::{InFlight, Refusal, Standing};
use crate::money::NanoUsd;
use crate::pool::{Bucket, Leased, Placement, Pool};
use crate::prices::Price;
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
        self.books.holds.retain(|_, hold| hold.expires > now);
        if !self.books.holds.contains_key(&ask.id.0) {
            match self.admit(key, ask, archive, now) {
                Ok(()) => {}
                Err(Refusal::Busy(_)) if ask.tried.waits == 0 => return Ok(Leased::Wait(CLOSING_GRACE_MS)),
                Err(Refusal::Busy(error) | Refusal::Firm(error)) => return Err(error),
            }
        }
        if ask.passes_through {
            return Ok(Leased::PassThrough);
        }
        let (conversation, home) = self.home(ask, archive, now)?;
        let placement = self.placement(&key.id, ask, home.as_ref(), archive, now)?;
        let leased = self.pool.lease(&ask.lane, &placement, &ask.tried, now)?;
        if let Leased::Ready(lease) = &leased {
            let account_id = &lease.ticket.account_id;
            self.books.unsaved |= lease.settings.rpm.is_some();
            self.move_home(ask, conversation, home, account_id, now);
            if let Some(hold) = self.books.holds.get_mut(&ask.id.0) {
                (hold.account_id, hold.expires) = (Some(account_id.clone()), now.plus_secs(HOLD_SECS));
            }
        }
        Ok(leased)
    }

    pub fn hear(&mut self, note: Note, archive: &impl Archive, now: Millis) -> Result<(), ApiError> {
        self.books.unsaved |= !matches!(note, Note::Attempted(_));
        match note {
            Note::Attempted(outcome) => self.pool.settle(&outcome, now),
            Note::Alive(id) => {
                if let Some(hold) = self.books.holds.get_mut(&id.0) {
                    hold.expires = now.plus_secs(HOLD_SECS);
                }
            }
            Note::Refused { method, count } => self.books.stats.count_refused(&method, count),
            Note::Closed(closing) => return self.close(*closing, archive, now),
        }
        Ok(())
    }

    /// `stored` is the key's standing in the archive.
    pub fn key_view(&self, record: KeyRecord, stored: &Standing, now: Millis) -> KeyView {
        let standing = self.books.entries.standings.get(&record.id).unwrap_or(stored);
        let balance = record.limits.balance(standing, self.books.in_flight(&record.id, now).reserved, now);
        KeyView { record, balance }
    }

    fn admit(&mut self, key: &KeyRecord, ask: &Ask, archive: &impl Archive, now: Millis) -> Result<(), Refusal> {
        let limits = &key.limits;
        if ask.passes_through && (limits.models.is_some() || limits.budget_usd.is_some()) {
            let why = "passthrough mode does not read requests, so it cannot serve a key that has `models` or a budget";
            return Err(Refusal::Firm(ApiError::new(403, why)));
        }
        limits.check_models(&ask.lane).map_err(Refusal::Firm)?;
        let mut reserved = None;
        if limits.holds() || limits.rpm.is_some() {
            let standing = self.books.standing(&key.id, archive).map_err(Refusal::Firm)?;
            let in_flight = if limits.holds() { self.books.in_flight(&key.id, now) } else { InFlight::default() };
            // Calls that cost nothing go on when the budget is spent, so that results can still be fetched.
            if limits.budget_usd.is_some() && !ask.estimate.is_empty() {
                let estimate = self.estimate(ask).map_err(Refusal::Firm)?;
                let must_fit = if ask.lane.bucket == Bucket::Batches { estimate } else { NanoUsd(0) };
                limits.check_budget(&standing, in_flight, must_fit, now)?;
                reserved = Some(estimate);
            }
            limits.check_load(&standing, in_flight, now)?;
            self.books.unsaved = true;
        }
        if let Some(rpm) = limits.rpm {
            self.books
                .change_standing(&key.id, archive, |standing| standing.pace.take(rpm, now))
                .map_err(Refusal::Firm)?;
        }
        let hold = Hold { key_id: key.id.clone(), account_id: None, reserved, expires: now.plus_secs(HOLD_SECS) };
        self.books.holds.insert(ask.id.0, hold);
        Ok(())
    }

    fn estimate(&self, ask: &Ask) -> Result<NanoUsd, ApiError> {
        ask.estimate.iter().try_fold(NanoUsd(0), |sum, charge| match Price::of(&charge.model, &self.pool.config.prices) {
            Some(price) => Ok(sum.plus(price.cost(charge))),
            None => Err(ApiError::new(
                403,
                format!("model: {} has no price, so a key with a budget cannot use it; the `prices` setting can give it one", charge.model),
            )),
        })
    }

    fn placement(
        &self,
        key_id: &str,
        ask: &Ask,
        home: Option<&Home>,
        archive: &impl Archive,
        now: Millis,
    ) -> Result<Placement, ApiError> {
        if ask.lane.bucket == Bucket::Uploads {
            // A key's files gather on one account, so that a message can name several.
            let seed = Some(crc32fast::hash(key_id.as_bytes()).into());
            return Ok(Placement { home: archive.holder_of_newest_upload(key_id)?, seed, ..Placement::default() });
        }
        let mut in_flight = BTreeMap::<String, u64>::new();
        if self.pool.config.strategy == Strategy::Headroom {
            for account_id in self.books.live_holds(now).filter_map(|hold| hold.account_id.clone()) {
                *in_flight.entry(account_id).or_default() += 1;
            }
        }
        let direct = ask.estimate.iter().filter(|charge| !charge.rate.batch);
        Ok(Placement {
            pin: resources::holder(&ask.names, |id| archive.holder(key_id, id))?,
            home: home.map(|home| home.account_id.clone()),
            seed: None,
            input_tokens: direct.map(|charge| charge.tokens.prompt()).sum(),
            in_flight,
        })
    }
}
