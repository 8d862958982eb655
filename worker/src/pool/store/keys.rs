//! Gateway keys, by their hashes.

use serde::Deserialize;
use tidegate_core::access::keys::KeyRecord;
use tidegate_core::access::limits::KeyCounters;
use tidegate_core::access::principal::{Principal, task_id};
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::backup::{RetiredHash, SavedKey};

use super::{Store, decode, encode, number};

pub(crate) enum KeyFilter<'a> {
    All,
    Id(&'a str),
    TopSpenders,
}

/// The gateway key or task key that a hash is of.
#[derive(Deserialize)]
pub(crate) struct HashOwner {
    pub(crate) id: String,
    /// The end of the grace period, if the key has been rotated since.
    pub(crate) until: Option<Millis>,
    /// Of a gateway key. A task key's record says so itself.
    pub(crate) revoked_at: Option<Millis>,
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

    pub(crate) fn owner_of(&self, hash: &str) -> Result<Option<HashOwner>, ApiError> {
        let sql = "SELECT id, NULL AS until, revoked_at FROM keys WHERE hash = ?1
            UNION ALL SELECT id, NULL, NULL FROM tasks WHERE id = ?2 AND hash = ?1
            UNION ALL SELECT key_id, until, NULL FROM retired_hashes WHERE hash = ?1";
        Ok(self.query(sql, [hash.into(), task_id(hash).into()])?.pop())
    }

    /// Of the gateway keys.
    pub(crate) fn key_hashes(&self, now: Millis) -> Result<Vec<String>, ApiError> {
        let sql = "SELECT json_group_array(hash) AS value
            FROM (SELECT hash FROM keys WHERE revoked_at IS NULL UNION ALL SELECT hash FROM retired_hashes WHERE until > ?)";
        Ok(self.decoded("keys", sql, [number(now.0)])?.pop().unwrap_or_default())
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
        self.uncache(Principal::Key(&key.id));
        self.run(
            "UPDATE keys SET name = ?, limits = ? WHERE id = ?",
            [key.name.as_str().into(), encode(&key.limits)?, key.id.as_str().into()],
        )
    }

    /// No earlier secret outlasts the new grace period, so a rotation without one ends them all.
    pub(crate) fn rotate_key(&self, id: &str, hash: &str, grace_until: Millis) -> Result<(), ApiError> {
        let values = || [id.into(), number(grace_until.0)];
        self.run("UPDATE retired_hashes SET until = ?2 WHERE key_id = ?1 AND until > ?2", values())?;
        self.run("INSERT INTO retired_hashes SELECT hash, id, ?2 FROM keys WHERE id = ?1", values())?;
        self.run("UPDATE keys SET hash = ? WHERE id = ?", [hash.into(), id.into()])
    }

    pub(crate) fn retired_hashes(&self, now: Millis) -> Result<Vec<RetiredHash>, ApiError> {
        self.query("SELECT hash, key_id, until FROM retired_hashes WHERE until > ?", [number(now.0)])
    }

    pub(crate) fn add_retired_hash(
        &self,
        RetiredHash { hash, key_id, until, .. }: &RetiredHash,
    ) -> Result<(), ApiError> {
        let values = [hash.as_str().into(), key_id.as_str().into(), number(until.0)];
        self.run("INSERT OR IGNORE INTO retired_hashes VALUES (?, ?, ?)", values)
    }

    pub(crate) fn revoke_key(&self, id: &str, now: Millis) -> Result<(), ApiError> {
        self.uncache(Principal::Key(id));
        self.run("DELETE FROM retired_hashes WHERE key_id = ?", [id.into()])?;
        // A batch that is still to be recorded stays for that.
        self.run("DELETE FROM resources WHERE key_id = ? AND audit_at IS NULL", [id.into()])?;
        self.run("UPDATE keys SET revoked_at = ? WHERE id = ?", [number(now.0), id.into()])
    }
}
