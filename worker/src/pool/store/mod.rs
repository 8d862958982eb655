//! The Pool's SQLite tables. Calls are synchronous, so writes with no await between them commit together.

mod resources;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tidegate_core::error::ApiError;
use tidegate_core::health::Health;
use tidegate_core::keys::KeyRecord;
use tidegate_core::time::Millis;
use tidegate_core::vault::VaultError;
use worker::{SqlStorage, SqlStorageValue};

use super::unavailable;

const FORMAT: u32 = 1;

/// A removed account keeps its row with `sealed` null, so that its version never starts again.
const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS meta (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS accounts (id TEXT PRIMARY KEY, version INTEGER NOT NULL, sealed TEXT,
        health TEXT NOT NULL, mirrored INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS sign_ins (id TEXT PRIMARY KEY, sealed TEXT NOT NULL, expires INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS keys (hash TEXT PRIMARY KEY, id TEXT NOT NULL UNIQUE, name TEXT NOT NULL,
        created_at INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS resources (key_id TEXT, id TEXT, kind TEXT NOT NULL, account_id TEXT NOT NULL,
        known TEXT NOT NULL, expires INTEGER, position INTEGER NOT NULL, PRIMARY KEY (key_id, id)) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS resources_in_order ON resources (key_id, kind, position)";

#[derive(Deserialize)]
pub(super) struct AccountRow {
    pub(super) id: String,
    pub(super) version: u64,
    pub(super) sealed: Option<String>,
    health: String,
}

impl AccountRow {
    pub(super) fn health(&self) -> Result<Health, ApiError> {
        decode(&self.id, &self.health)
    }
}

#[derive(Deserialize)]
struct Single<T> {
    value: T,
}

#[derive(Clone)]
pub(super) struct Store(SqlStorage);

impl Store {
    pub(super) fn open(sql: SqlStorage) -> Result<Self, ApiError> {
        let store = Self(sql);
        store.run(TABLES, [])?;
        match store.meta::<u32>("format")? {
            None | Some(FORMAT) => Ok(store),
            Some(_) => Err(VaultError::Unreadable("format".into()).into()),
        }
    }

    pub(super) fn is_new(&self) -> Result<bool, ApiError> {
        Ok(self.meta::<u32>("format")?.is_none())
    }

    pub(super) fn mark_in_use(&self) -> Result<(), ApiError> {
        self.set_meta("format", &FORMAT)
    }

    pub(super) fn meta<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, ApiError> {
        let rows: Vec<Single<String>> = self.query("SELECT value FROM meta WHERE name = ?", [name.into()])?;
        rows.first().map(|row| decode(name, &row.value)).transpose()
    }

    pub(super) fn set_meta(&self, name: &str, value: &impl Serialize) -> Result<(), ApiError> {
        self.run("INSERT OR REPLACE INTO meta VALUES (?, ?)", [name.into(), encode(value)?])
    }

    pub(super) fn accounts(&self) -> Result<Vec<AccountRow>, ApiError> {
        self.query("SELECT id, version, sealed, health FROM accounts", [])
    }

    pub(super) fn next_version(&self, id: &str) -> Result<u64, ApiError> {
        let rows: Vec<Single<u64>> = self.query("SELECT version AS value FROM accounts WHERE id = ?", [id.into()])?;
        Ok(rows.first().map_or(1, |row| row.value + 1))
    }

    pub(super) fn put_account(
        &self,
        id: &str,
        version: u64,
        sealed: Option<String>,
        health: &Health,
    ) -> Result<(), ApiError> {
        let values = [id.into(), number(version), sealed.into(), encode(health)?];
        self.run("INSERT OR REPLACE INTO accounts VALUES (?, ?, ?, ?, 0)", values)
    }

    pub(super) fn put_health(&self, id: &str, health: &Health) -> Result<(), ApiError> {
        self.run("UPDATE accounts SET health = ? WHERE id = ?", [encode(health)?, id.into()])
    }

    pub(super) fn unmirrored(&self) -> Result<Vec<AccountRow>, ApiError> {
        self.query("SELECT id, version, sealed, health FROM accounts WHERE mirrored = 0", [])
    }

    pub(super) fn mark_mirrored(&self, id: &str, version: u64) -> Result<(), ApiError> {
        self.run("UPDATE accounts SET mirrored = 1 WHERE id = ? AND version = ?", [id.into(), number(version)])
    }

    pub(super) fn put_sign_in(&self, id: &str, sealed: String, expires: Millis) -> Result<(), ApiError> {
        self.run("INSERT OR REPLACE INTO sign_ins VALUES (?, ?, ?)", [id.into(), sealed.into(), number(expires.0)])
    }

    pub(super) fn sign_in(&self, id: &str) -> Result<Option<String>, ApiError> {
        self.single("SELECT sealed AS value FROM sign_ins WHERE id = ?", [id.into()])
    }

    pub(super) fn remove_sign_in(&self, id: &str) -> Result<(), ApiError> {
        self.run("DELETE FROM sign_ins WHERE id = ?", [id.into()])
    }

    pub(super) fn expire_sign_ins(&self, now: Millis) -> Result<(), ApiError> {
        self.run("DELETE FROM sign_ins WHERE expires <= ?", [number(now.0)])
    }

    pub(super) fn keys(&self) -> Result<Vec<KeyRecord>, ApiError> {
        self.query("SELECT id, name, created_at FROM keys ORDER BY created_at, id", [])
    }

    pub(super) fn key_id(&self, hash: &str) -> Result<Option<String>, ApiError> {
        self.single("SELECT id AS value FROM keys WHERE hash = ?", [hash.into()])
    }

    pub(super) fn add_key(&self, hash: &str, key: &KeyRecord) -> Result<(), ApiError> {
        let values = [hash.into(), key.id.as_str().into(), key.name.as_str().into(), number(key.created_at.0)];
        self.run("INSERT INTO keys VALUES (?, ?, ?, ?)", values)
    }

    pub(super) fn remove_key(&self, id: &str) -> Result<Option<KeyRecord>, ApiError> {
        self.run("DELETE FROM resources WHERE key_id = ?", [id.into()])?;
        Ok(self.query("DELETE FROM keys WHERE id = ? RETURNING id, name, created_at", [id.into()])?.pop())
    }

    /// The `value` column of a query's only row.
    fn single<T: DeserializeOwned>(
        &self,
        sql: &str,
        values: impl Into<Vec<SqlStorageValue>>,
    ) -> Result<Option<T>, ApiError> {
        Ok(self.query::<Single<T>>(sql, values)?.pop().map(|row| row.value))
    }

    fn run(&self, sql: &str, values: impl Into<Vec<SqlStorageValue>>) -> Result<(), ApiError> {
        self.0.exec(sql, values.into()).map(drop).map_err(|error| failed(&error))
    }

    fn query<T: DeserializeOwned>(
        &self,
        sql: &str,
        values: impl Into<Vec<SqlStorageValue>>,
    ) -> Result<Vec<T>, ApiError> {
        self.0.exec(sql, values.into()).and_then(|cursor| cursor.to_array()).map_err(|error| failed(&error))
    }
}

fn failed(error: &impl std::fmt::Display) -> ApiError {
    unavailable("the Pool's storage", error)
}

/// SQL integers travel as JavaScript numbers, which hold versions and times exactly.
fn number(value: u64) -> SqlStorageValue {
    (value as f64).into()
}

fn encode(value: &impl Serialize) -> Result<SqlStorageValue, ApiError> {
    serde_json::to_string(value).map(Into::into).map_err(|error| failed(&error))
}

fn decode<T: DeserializeOwned>(name: &str, text: &str) -> Result<T, ApiError> {
    serde_json::from_str(text).map_err(|_| VaultError::Unreadable(name.into()).into())
}
