//! What the core's desk reads from the tables.

use std::collections::BTreeMap;

use tidegate_core::desk::{Advance, Archive, Home};
use tidegate_core::error::ApiError;
use tidegate_core::limits::Standing;

use super::{Store, decode, encode};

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
            "UPDATE resources SET advance = ? WHERE key_id = ? AND id = ?",
            [encode(&advance)?, key_id.into(), id.into()],
        )?;
        before.map_or(Ok(None), |text| decode(id, &text))
    }
}

impl Store {
    pub(crate) fn put_homes(&self, homes: &BTreeMap<String, Home>) -> Result<(), ApiError> {
        self.run(
            "INSERT OR REPLACE INTO homes SELECT key, value ->> 'account_id', value ->> 'seen', value ->> 'model' FROM json_each(?)",
            [encode(homes)?],
        )
    }
}
