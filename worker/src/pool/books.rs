//! When the books are written, and when their entries move to the tables.

use serde::{Deserialize, Serialize};
use tidegate_core::desk::{Bill, Books, Entries, Note};
use tidegate_core::error::ApiError;
use tidegate_core::pool::Rotation;
use tidegate_core::time::Millis;

use super::ledger::Ledger;
use super::store::Store;
use crate::js;

const BOOKS: &str = "books";
/// A crash can lose this much of the books.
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
        Ok(store.meta(BOOKS)?.unwrap_or_default())
    }
}

impl Ledger {
    pub(super) fn hear(&mut self, note: Note) -> Result<(), ApiError> {
        let is_batch = |bill: &Bill| !matches!(bill, Bill::Call { .. });
        let touches_tables = matches!(&note, Note::Closed(closing) if closing.bill.as_ref().is_some_and(is_batch));
        self.desk.hear(note, &self.store, js::now())?;
        // A batch's advance is in a table, so the books must commit with it.
        if touches_tables { self.write_books() } else { Ok(()) }
    }

    pub(super) fn ms_until_save(&self) -> Option<u64> {
        let due = self.upkeep.saved.0 + SAVE_EVERY_MS;
        self.desk.books.unsaved.then(|| due.saturating_sub(js::now().0).clamp(1, SAVE_EVERY_MS))
    }

    pub(super) fn save_books(&mut self) -> Result<(), ApiError> {
        let now = js::now();
        self.desk.pool.include_slight_changes();
        if self.desk.books.entries.count() > MOST_ENTRIES || self.is_prune_due(now) {
            self.fold(now)?;
        }
        if self.desk.books.unsaved { self.write_books() } else { Ok(()) }
    }

    /// Moves the entries to the tables. The books are written in the same transaction, so nothing counts twice.
    pub(super) fn fold(&mut self, now: Millis) -> Result<(), ApiError> {
        if self.desk.books.entries.count() == 0 && !self.is_prune_due(now) {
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
        self.upkeep.saved = js::now();
        self.store.set_meta(
            BOOKS,
            &Saved { books: &self.desk.books, rotation: &self.desk.pool.rotation, upkeep: self.upkeep },
        )?;
        self.desk.books.unsaved = false;
        Ok(())
    }
}
