//! What the core's desk reads from the tables.

use std::collections::BTreeMap;

use tidegate_core::coordinator::closed::Run;
use tidegate_core::desk::{Advance, Archive, Home, RequestId};
use tidegate_core::error::ApiError;
use tidegate_core::limits::Standing;

use super::{Store, decode, encode, number};

impl Archive for Store {
    fn standing(&self, key_id: &str) -> Result<Standing, ApiError> {
        let text = self.single::<String>(
            "SELECT standing AS value FROM keys WHERE id = ? AND standing IS NOT NULL",
            [key_id.into()],
        )?;
        Ok(text.map(|text| decode(key_id, &text)).transpose()?.unwrap_or_default())
    }

    fn home(&self, conversation: &str) -> Result<Option<Home>, ApiError> {
        Ok(self.query("SELECT account_id, seen, model FROM homes WHERE conversation = ?", [conversation.into()])?.pop())
    }

    fn holder(&self, key_id: &str, id: &str) -> Result<Option<String>, ApiError> {
        self.single("SELECT account_id AS value FROM resources WHERE key_id = ? AND id = ?", [key_id.into(), id.into()])
    }

    fn holder_of_newest_upload(&self, key_id: &str) -> Result<Option<String>, ApiError> {
        let sql = "SELECT account_id AS value FROM resources WHERE key_id = ? AND kind = 'file' AND created
            ORDER BY position DESC LIMIT 1";
        self.single(sql, [key_id.into()])
    }

    fn swap_advance(&self, key_id: &str, id: &str, advance: Option<Advance>) -> Result<Option<Advance>, ApiError> {
        let sql = "SELECT coalesce(advance, 'null') AS value FROM resources WHERE key_id = ? AND id = ?";
        let before = self.single::<String>(sql, [key_id.into(), id.into()])?;
        self.run(
            "UPDATE resources SET advance = ?1, audit_at = iif(?1 = 'null', NULL, coalesce(audit_at, 0))
             WHERE key_id = ?2 AND id = ?3",
            [encode(&advance)?, key_id.into(), id.into()],
        )?;
        before.map_or(Ok(None), |text| decode(id, &text))
    }

    fn is_booked(&self, key_id: &str, id: &str) -> Result<bool, ApiError> {
        let sql = "SELECT 1 AS value FROM resources WHERE key_id = ? AND id = ? AND advance = 'null'";
        Ok(self.single::<u8>(sql, [key_id.into(), id.into()])?.is_some())
    }

    fn was_closed(&self, id: RequestId) -> Result<bool, ApiError> {
        let sql = "SELECT last AS value FROM closed WHERE first <= ? ORDER BY first DESC LIMIT 1";
        Ok(self.single::<String>(sql, [hex(id.0).into()])?.is_some_and(|last| hex(id.0) <= last))
    }
}

/// An id is too large for a JavaScript number. As text of one length, ids sort as they do as numbers.
fn hex(id: u64) -> String {
    format!("{id:016x}")
}

impl Store {
    pub(crate) fn put_run(&self, run: &Run) -> Result<(), ApiError> {
        let values = [hex(run.first).into(), hex(run.last).into(), number(run.newest.0)];
        self.run("INSERT OR REPLACE INTO closed VALUES (?, ?, ?)", values)
    }

    pub(crate) fn put_homes(&self, homes: &BTreeMap<String, Home>) -> Result<(), ApiError> {
        self.run(
            "INSERT OR REPLACE INTO homes SELECT key, value ->> 'account_id', value ->> 'seen', value ->> 'model' FROM json_each(?)",
            [encode(homes)?],
        )
    }
}
