//! Bills that an isolate could not deliver. It parks them in KV, and the Pool collects them.

use std::rc::Rc;

use futures_util::future::{join_all, try_join_all};
use tidegate_core::coordinator::link::{CALL_DEADLINE_MS, POOL_WAIT_MS};
use tidegate_core::coordinator::message::{self, PARKED_PREFIX};
use tidegate_core::coordinator::outbox::Parcel;
use tidegate_core::error::ApiError;
use tidegate_core::limits::Holding;
use tidegate_core::time::Millis;
use worker::{Env, KvStore};

use super::mirror::{failed, namespace};
use super::tasks::{Flight, Shared};
use crate::{js, log};

/// KV can take a minute to show a write, and a bill should be booked within 90 s.
pub(super) const COLLECT_EVERY_SECS: u64 = 25;
/// Each takes two of the 1,000 operations that KV allows an invocation.
const MOST_AT_ONCE: usize = 400;
const GROUP: usize = 20;
const LONGEST_COLLECTION_MS: u64 = 60_000;

pub(super) async fn put(env: &Env, parcel: &Parcel) -> Result<(), ApiError> {
    let write = namespace(env)?.put_bytes(&parcel.key, parcel.value.as_bytes());
    let writing = write.map_err(|error| failed(&error))?.execute();
    js::within(CALL_DEADLINE_MS, writing)
        .await
        .ok_or_else(|| failed(&"no answer in time"))?
        .map_err(|error| failed(&error))
}

pub(super) async fn delete(env: &Env, keys: &[String]) -> Result<(), ApiError> {
    let kv = namespace(env)?;
    try_join_all(keys.iter().map(|key| kv.delete(key))).await.map(drop).map_err(|error| failed(&error))
}

impl Shared {
    /// A request that holds something may end by parking its note, and no one may call after that.
    pub(super) fn watch_for_parking(self: &Rc<Self>, holding: Holding, now: Millis) {
        if holding != Holding::Nothing {
            self.arm_soon(now.plus_secs(COLLECT_EVERY_SECS));
        }
    }

    /// Looks into KV, unless that was done lately.
    pub(super) fn collect_soon(self: &Rc<Self>) {
        let now = js::now();
        if self.collected.get().plus_secs(COLLECT_EVERY_SECS) <= now {
            self.collected.set(now);
            self.start(Flight::Collection, async |shared| {
                js::within(LONGEST_COLLECTION_MS, shared.collect()).await.is_some_and(|result| result.is_ok())
            });
        }
    }

    /// For a report, which should have the bills that were parked while the Pool slept.
    pub(super) async fn collection(&self) {
        if let Some(collecting) = self.joined(&Flight::Collection) {
            js::within(POOL_WAIT_MS, collecting).await;
        }
    }

    async fn collect(self: &Rc<Self>) -> Result<(), ApiError> {
        let kv = namespace(&self.env)?;
        let listing = kv.list().prefix(PARKED_PREFIX.into()).execute().await.map_err(|error| failed(&error))?;
        let keys: Vec<String> = listing.keys.into_iter().map(|key| key.name).collect();
        let (now, later) = keys.split_at(keys.len().min(MOST_AT_ONCE));
        self.has_backlog.set(!later.is_empty());
        if !later.is_empty() {
            self.arm_soon(js::now().plus_secs(COLLECT_EVERY_SECS));
        }
        for group in now.chunks(GROUP) {
            let heard: Vec<String> =
                join_all(group.iter().map(|key| self.hear_parked(&kv, key))).await.into_iter().flatten().collect();
            self.audit_soon();
            self.books_stored().await?;
            // One that stays is heard again, and counts once.
            let _already_logged = delete(&self.env, &heard).await;
        }
        Ok(())
    }

    /// Gives the key back if all its messages were heard.
    async fn hear_parked(&self, kv: &KvStore, key: &str) -> Option<String> {
        // A list can still show what has been deleted.
        let value = kv.get(key).text().await.map_err(|error| failed(&error)).ok()??;
        let Some(messages) = message::unparked(&value) else {
            log::failure("collecting parked bills", &format!("{key} cannot be read, and is left in KV"));
            return None;
        };
        self.with(|ledger| messages.into_iter().try_for_each(|message| ledger.hear(message))).ok().map(|()| key.into())
    }
}
