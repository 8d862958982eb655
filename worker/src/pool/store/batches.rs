//! The batches whose usage is not recorded yet. Each has an advance, and a time for its next audit.

use serde::Deserialize;
use tidegate_core::desk::Advance;
use tidegate_core::error::ApiError;
use tidegate_core::time::Millis;

use super::{Store, decode, number};

const UNBOOKED: &str = "SELECT key_id, id, account_id, advance FROM resources WHERE audit_at IS NOT NULL";

#[derive(Deserialize)]
pub(crate) struct Unbooked {
    pub(crate) key_id: String,
    pub(crate) id: String,
    pub(crate) account_id: String,
    advance: String,
}

impl Store {
    pub(crate) fn unbooked_batch(&self, key_id: &str, id: &str) -> Result<Option<Unbooked>, ApiError> {
        Ok(self.query(&format!("{UNBOOKED} AND key_id = ? AND id = ?"), [key_id.into(), id.into()])?.pop())
    }

    pub(crate) fn next_audit(&self) -> Result<Option<Millis>, ApiError> {
        self.single("SELECT audit_at AS value FROM resources WHERE audit_at IS NOT NULL ORDER BY audit_at LIMIT 1", [])
    }

    /// Its next audit is set first, in case this one comes to nothing.
    pub(crate) fn take_due_batch(&self, now: Millis) -> Result<Option<Unbooked>, ApiError> {
        let sql = format!("{UNBOOKED} AND audit_at <= ? ORDER BY audit_at LIMIT 1");
        let Some(batch) = self.query::<Unbooked>(&sql, [number(now.0)])?.pop() else { return Ok(None) };
        let next = decode::<Advance>(&batch.id, &batch.advance).unwrap_or(Advance::nothing(Millis(0))).next_audit(now);
        let values = [number(next.0), batch.key_id.as_str().into(), batch.id.as_str().into()];
        self.run("UPDATE resources SET audit_at = ? WHERE key_id = ? AND id = ?", values)?;
        Ok(Some(batch))
    }
}
