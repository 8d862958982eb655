//! When the books are written, and when their entries move to the tables.

use futures_util::future::OptionFuture;
use serde::{Deserialize, Serialize};
use tidegate_core::coordinator::message::Message;
use tidegate_core::desk::{Advance, Bill, Books, Entries, Note};
use tidegate_core::error::ApiError;
use tidegate_core::pool::Rotation;
use tidegate_core::resources::Kind;
use tidegate_core::time::Millis;
use tidegate_core::usage::Charge;

use super::ledger::Ledger;
use super::store::{Store, Unbooked, thrown};
use crate::js;

/// A bill's sender keeps it until the write after it.
const SAVE_EVERY_MS: u64 = 100;
const MOST_ENTRIES: usize = 200;
const HOMES_BETWEEN_PRUNES: usize = 10_000;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Saved<B = Books, R = Rotation> {
    pub(super) books: B,
    pub(super) rotation: R,
    pub(super) upkeep: Upkeep,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Upkeep {
    saved: Millis,
    pruned: Millis,
    homes_since_prune: usize,
}

impl Saved {
    pub(super) fn load(store: &Store) -> Result<Self, ApiError> {
        Ok(store.books()?.unwrap_or_default())
    }
}

impl Ledger {
    pub(super) fn hear(&mut self, message: Message) -> Result<(), ApiError> {
        let note = match message {
            Message::Note(note) => note,
            Message::Made { key_id, account_id, resources } => {
                let now = js::now();
                if resources.iter().any(|made| made.kind == Kind::Batch) {
                    self.new_audit = Some(Advance::nothing(now).next_audit(now));
                }
                return resources.iter().try_for_each(|made| self.store.own(&key_id, &account_id, made, now));
            }
            Message::Wasted { id, arrived, key_id, account_id, charges } => {
                return self.desk.wasted((id, arrived), (&key_id, &account_id), charges, &self.store, js::now());
            }
            _ => return Err(ApiError::new(500, "the Pool has no use for such a message")),
        };
        let is_batch = |bill: &Bill| !matches!(bill, Bill::Call { .. });
        let touches_tables = matches!(&note, Note::Closed(closing) if closing.bill.as_ref().is_some_and(is_batch));
        self.desk.hear(note, &self.store, js::now())?;
        // A batch's advance is in a table, so the books must commit with it.
        if touches_tables { self.write_books() } else { Ok(()) }
    }

    pub(super) fn audited(&mut self, batch: &Unbooked, charges: Vec<Charge>) -> Result<(), ApiError> {
        self.desk.audited((&batch.key_id, &batch.account_id, &batch.id), charges, &self.store, js::now())?;
        self.write_books()
    }

    pub(super) fn ms_until_save(&self) -> Option<u64> {
        let due = self.upkeep.saved.0 + SAVE_EVERY_MS;
        self.desk.books.unsaved.then(|| due.saturating_sub(js::now().0).clamp(1, SAVE_EVERY_MS))
    }

    /// The write is made at once. The future tells how it went.
    pub(super) fn save_books(&mut self) -> Result<impl Future<Output = Result<(), ApiError>> + use<>, ApiError> {
        let now = js::now();
        self.desk.pool.include_slight_changes();
        if self.desk.books.entries.count() > MOST_ENTRIES || self.desk.books.has_many_runs() || self.is_prune_due(now) {
            self.fold(now)?;
        }
        let writing = match self.desk.books.unsaved {
            true => Some(self.store.clone().put_books_unconfirmed(&self.saved())?),
            false => None,
        };
        self.desk.books.unsaved = false;
        Ok(async { OptionFuture::from(writing).await.transpose().map(drop).map_err(thrown) })
    }

    pub(super) fn note_unsaved(&mut self) -> Result<(), ApiError> {
        self.desk.books.unsaved = true;
        Ok(())
    }

    /// Moves the entries to the tables. The books are written in the same transaction, so nothing counts twice.
    pub(super) fn fold(&mut self, now: Millis) -> Result<(), ApiError> {
        if self.desk.books.entries.count() == 0 && !self.desk.books.has_many_runs() && !self.is_prune_due(now) {
            return Ok(());
        }
        let Entries { usage, standings, homes } = &mut self.desk.books.entries;
        self.upkeep.homes_since_prune += homes.len();
        // Each leaves the books only once it is in its table.
        while let Some(entry) = usage.first_entry() {
            self.store.add_usage(&entry.get().0, &entry.get().1)?;
            entry.remove();
        }
        standings.iter().try_for_each(|(key_id, standing)| self.store.put_standing(key_id, standing))?;
        self.store.put_homes(homes)?;
        self.desk.books.entries = Entries::default();
        self.desk.books.archive_runs(|run| self.store.put_run(run))?;
        if self.is_prune_due(now) {
            self.store.prune(self.desk.pool.config.usage_retention_days, now)?;
            (self.upkeep.pruned, self.upkeep.homes_since_prune) = (now, 0);
        }
        self.write_books()
    }

    /// The next fold applies a new retention.
    pub(super) fn prune_soon(&mut self) {
        self.upkeep.pruned = Millis(0);
    }

    fn is_prune_due(&self, now: Millis) -> bool {
        self.upkeep.pruned.plus_secs(86_400) <= now || self.upkeep.homes_since_prune >= HOMES_BETWEEN_PRUNES
    }

    fn write_books(&mut self) -> Result<(), ApiError> {
        self.store.clone().put_books(&self.saved())?;
        self.desk.books.unsaved = false;
        Ok(())
    }

    fn saved(&mut self) -> Saved<&Books, &Rotation> {
        self.upkeep.saved = js::now();
        Saved { books: &self.desk.books, rotation: &self.desk.pool.rotation, upkeep: self.upkeep }
    }
}
