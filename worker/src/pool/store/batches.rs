//! The batches whose usage is not recorded yet. Each has a prepayment, and a time for its next reconciliation.

use serde::Deserialize;
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::storage::Prepayment;

use super::{Store, decode, number};

const UNBILLED: &str = "SELECT key_id, id, account_id, advance FROM resources WHERE audit_at IS NOT NULL";

#[derive(Deserialize)]
pub(crate) struct UnbilledBatch {
    pub(crate) key_id: String,
    pub(crate) id: String,
    pub(crate) account_id: String,
    advance: String,
}

impl Store {
    pub(crate) fn unbilled_batch(&self, key_id: &str, id: &str) -> Result<Option<UnbilledBatch>, ApiError> {
        Ok(self.query(&format!("{UNBILLED} AND key_id = ? AND id = ?"), [key_id.into(), id.into()])?.pop())
    }

    pub(crate) fn next_reconciliation(&self) -> Result<Option<Millis>, ApiError> {
        self.single("SELECT audit_at AS value FROM resources WHERE audit_at IS NOT NULL ORDER BY audit_at LIMIT 1", [])
    }

    /// Its next reconciliation is set first, in case this one comes to nothing.
    pub(crate) fn take_due_batch(&self, now: Millis) -> Result<Option<UnbilledBatch>, ApiError> {
        let sql = format!("{UNBILLED} AND audit_at <= ? ORDER BY audit_at LIMIT 1");
        let Some(batch) = self.query::<UnbilledBatch>(&sql, [number(now.0)])?.pop() else { return Ok(None) };
        let next = decode::<Prepayment>(&batch.id, &batch.advance)
            .unwrap_or(Prepayment::nothing(Millis(0)))
            .next_reconciliation(now);
        let values = [number(next.0), batch.key_id.as_str().into(), batch.id.as_str().into()];
        self.run("UPDATE resources SET audit_at = ? WHERE key_id = ? AND id = ?", values)?;
        Ok(Some(batch))
    }
}
