//! Gateway keys, by their hashes.

use serde::Deserialize;
use tidegate_core::access::keys::KeyRecord;
use tidegate_core::access::limits::KeyCounters;
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::backup::SavedKey;

use super::{Store, decode, encode, number};

pub(crate) enum KeyFilter<'a> {
    All,
    Id(&'a str),
    Hash(&'a str),
    TopSpenders,
}

#[derive(Deserialize)]
struct Row {
    hash: String,
    id: String,
    name: String,
    created_at: Millis,
    limits: String,
    standing: Option<String>,
}

impl Store {
    pub(crate) fn keys(&self, selection: KeyFilter<'_>) -> Result<Vec<SavedKey>, ApiError> {
        let (ending, values) = match selection {
            KeyFilter::All => ("ORDER BY created_at, id", Vec::new()),
            KeyFilter::Id(id) => ("AND id = ?", vec![id.into()]),
            KeyFilter::Hash(hash) => ("AND hash = ?", vec![hash.into()]),
            KeyFilter::TopSpenders => (
                "ORDER BY standing ->> '$.month.until' DESC, standing ->> '$.month.spent' DESC, id LIMIT 50",
                Vec::new(),
            ),
        };
        let sql =
            format!("SELECT hash, id, name, created_at, limits, standing FROM keys WHERE revoked_at IS NULL {ending}");
        let key = |Row { hash, id, name, created_at, limits, standing }| {
            let standing = standing.map(|text| decode(&id, &text)).transpose()?.unwrap_or_default();
            Ok(SavedKey { hash, record: KeyRecord { limits: decode(&id, &limits)?, id, name, created_at }, standing })
        };
        self.query(&sql, values)?.into_iter().map(key).collect()
    }

    pub(crate) fn key_hashes(&self) -> Result<Vec<String>, ApiError> {
        let list =
            self.single::<String>("SELECT json_group_array(hash) AS value FROM keys WHERE revoked_at IS NULL", [])?;
        decode("keys", list.as_deref().unwrap_or("[]"))
    }

    /// False if a key with this hash or id is here already.
    pub(crate) fn add_key(&self, hash: &str, key: &KeyRecord, standing: &KeyCounters) -> Result<bool, ApiError> {
        let values = [
            hash.into(),
            key.id.as_str().into(),
            key.name.as_str().into(),
            number(key.created_at.0),
            encode(&key.limits)?,
            encode(standing)?,
        ];
        Ok(self
            .single::<String>(
                "INSERT OR IGNORE INTO keys VALUES (?, ?, ?, ?, ?, ?, NULL) RETURNING id AS value",
                values,
            )?
            .is_some())
    }

    pub(crate) fn change_key(&self, key: &KeyRecord) -> Result<(), ApiError> {
        self.run(
            "UPDATE keys SET name = ?, limits = ? WHERE id = ?",
            [key.name.as_str().into(), encode(&key.limits)?, key.id.as_str().into()],
        )
    }

    pub(crate) fn put_key_counters(&self, id: &str, standing: &KeyCounters) -> Result<(), ApiError> {
        self.run("UPDATE keys SET standing = ? WHERE id = ?", [encode(standing)?, id.into()])
    }

    pub(crate) fn revoke_key(&self, id: &str, now: Millis) -> Result<(), ApiError> {
        // A batch that is still to be recorded stays for that.
        self.run("DELETE FROM resources WHERE key_id = ? AND audit_at IS NULL", [id.into()])?;
        self.run("UPDATE keys SET revoked_at = ? WHERE id = ?", [number(now.0), id.into()])
    }
}
