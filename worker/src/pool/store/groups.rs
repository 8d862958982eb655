//! Groups, with their spend.

use tidegate_core::access::groups::Group;
use tidegate_core::access::principal::Principal;
use tidegate_core::base::error::ApiError;
use tidegate_core::coordinator::backup::Counted;

use super::{COUNTED, Store, encode};

impl Store {
    pub(crate) fn groups(&self) -> Result<Vec<Counted<Group>>, ApiError> {
        self.decoded("groups", &format!("SELECT {COUNTED} FROM key_groups ORDER BY id"), [])
    }

    pub(crate) fn group(&self, id: &str) -> Result<Option<Counted<Group>>, ApiError> {
        Ok(self.decoded(id, &format!("SELECT {COUNTED} FROM key_groups WHERE id = ?"), [id.into()])?.pop())
    }

    pub(crate) fn put_group(&self, Counted { record, counters, .. }: &Counted<Group>) -> Result<(), ApiError> {
        self.uncache(Principal::Group(&record.id));
        let values = [record.id.as_str().into(), encode(record)?, encode(counters)?];
        self.run("INSERT OR REPLACE INTO key_groups VALUES (?, ?, ?)", values)
    }

    pub(crate) fn remove_group(&self, id: &str) -> Result<(), ApiError> {
        self.uncache(Principal::Group(id));
        self.run("DELETE FROM key_groups WHERE id = ?", [id.into()])
    }

    /// The ids of a few of its keys and trust rules.
    pub(crate) fn some_members(&self, id: &str) -> Result<Vec<String>, ApiError> {
        let sql = "SELECT id AS value FROM keys WHERE revoked_at IS NULL AND limits ->> 'group' = ?1
            UNION ALL SELECT id FROM trust_rules WHERE revoked_at IS NULL AND record ->> 'group' = ?1 LIMIT 5";
        self.column(sql, [id.into()])
    }
}
