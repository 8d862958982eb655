//! Task keys. They have a table of their own, so that whatever reads all the gateway keys does not meet them.

use serde::Deserialize;
use tidegate_core::access::keys::KeyRecord;
use tidegate_core::access::limits::KeyCounters;
use tidegate_core::access::principal::{Principal, counted_as};
use tidegate_core::access::tasks::sweep_time;
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::backup::SavedKey;

use super::{Store, encode, number};

const LISTED: &str = "IN (SELECT value FROM json_each(?))";

#[derive(Deserialize)]
struct Deleted {
    id: String,
    root_id: String,
}

impl Store {
    /// False if it is here already.
    pub(crate) fn add_task(&self, hash: &str, task: &KeyRecord, counters: &KeyCounters) -> Result<bool, ApiError> {
        let root_id = counted_as(task.limits.parent.as_deref().unwrap_or_default());
        let values = [
            task.id.as_str().into(),
            hash.into(),
            root_id.into(),
            encode(task)?,
            encode(counters)?,
            number(sweep_time(task).0),
        ];
        let sql = "INSERT OR IGNORE INTO tasks VALUES (?, ?, ?, ?, ?, ?, NULL) RETURNING id AS value";
        let is_added = self.single::<String>(sql, values)?.is_some();
        if let Some(count) = self.caches.borrow_mut().task_counts.get_mut(root_id) {
            *count += u64::from(is_added);
        }
        Ok(is_added)
    }

    pub(crate) fn task_count(&self, root_id: &str) -> Result<u64, ApiError> {
        if let Some(count) = self.caches.borrow().task_counts.get(root_id) {
            return Ok(*count);
        }
        let count =
            self.single("SELECT count(*) AS value FROM tasks WHERE root_id = ?", [root_id.into()])?.unwrap_or(0);
        self.caches.borrow_mut().task_counts.insert(root_id.into(), count);
        Ok(count)
    }

    /// False if there is none, or it was revoked already.
    pub(crate) fn revoke_task(&self, id: &str, now: Millis) -> Result<bool, ApiError> {
        self.uncache(Principal::Task(id));
        let sql = "UPDATE tasks SET revoked_at = ? WHERE id = ? AND revoked_at IS NULL RETURNING id AS value";
        Ok(self.single::<String>(sql, [number(now.0), id.into()])?.is_some())
    }

    pub(crate) fn revoke_tasks_of(&self, root_id: &str, now: Millis) -> Result<(), ApiError> {
        self.caches.borrow_mut().principals.clear();
        self.run(
            "UPDATE tasks SET revoked_at = ? WHERE root_id = ? AND revoked_at IS NULL",
            [number(now.0), root_id.into()],
        )
    }

    /// Without those whose parent is gone. Gives those that last longest, and whether there are more.
    pub(crate) fn tasks_in_force(
        &self,
        root_id: Option<&str>,
        most: usize,
        now: Millis,
    ) -> Result<(Vec<SavedKey>, bool), ApiError> {
        let sql = format!(
            "SELECT json_object('hash', hash, 'record', json(record), 'standing', json(standing)) AS value FROM tasks
             WHERE {} AND sweep_at > ?2 AND revoked_at IS NULL AND record ->> 'expires_at' > ?2
             AND (EXISTS (SELECT 1 FROM keys WHERE id = root_id AND revoked_at IS NULL)
                 OR EXISTS (SELECT 1 FROM trust_rules AS rule WHERE rule.id = substr(root_id, length('trust:') + 1)
                     AND rule.revoked_at IS NULL AND rule.record ->> 'trusted_since' <= tasks.record ->> 'created_at'))
             ORDER BY sweep_at DESC LIMIT {most} + 1",
            root_id.map_or("?1 IS NULL", |_| "root_id = ?1")
        );
        let mut tasks = self.decoded("task keys", &sql, [root_id.map(String::from).into(), number(now.0)])?;
        let has_more = tasks.len() > most;
        tasks.truncate(most);
        Ok((tasks, has_more))
    }

    pub(crate) fn next_sweep(&self) -> Result<Option<Millis>, ApiError> {
        self.single("SELECT sweep_at AS value FROM tasks ORDER BY sweep_at LIMIT 1", [])
    }

    pub(crate) fn due_tasks(&self, most: usize, now: Millis) -> Result<Vec<String>, ApiError> {
        self.column(&format!("SELECT id AS value FROM tasks WHERE sweep_at <= ? LIMIT {most}"), [number(now.0)])
    }

    /// Leaves those with a batch whose usage is still to be recorded. Gives how many went.
    pub(crate) fn delete_tasks_without_batches(&self, ids: &[&String]) -> Result<u64, ApiError> {
        self.run(&format!("DELETE FROM resources WHERE key_id {LISTED} AND audit_at IS NULL"), [encode(&ids)?])?;
        let sql = format!(
            "DELETE FROM tasks WHERE id {LISTED} AND NOT EXISTS (SELECT 1 FROM resources WHERE key_id = tasks.id)
             RETURNING id, root_id"
        );
        let deleted: Vec<Deleted> = self.query(&sql, [encode(&ids)?])?;
        for Deleted { id, root_id } in &deleted {
            self.uncache(Principal::Task(id));
            if let Some(count) = self.caches.borrow_mut().task_counts.get_mut(root_id) {
                *count = count.saturating_sub(1);
            }
        }
        Ok(deleted.len() as u64)
    }

    pub(crate) fn put_off_sweep(&self, ids: &[String], until: Millis) -> Result<(), ApiError> {
        self.run(&format!("UPDATE tasks SET sweep_at = ? WHERE id {LISTED}"), [number(until.0), encode(&ids)?])
    }
}
