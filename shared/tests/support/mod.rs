//! A coordinator with its tables in memory, and a request that goes through it as the Worker's do.
#![allow(dead_code, reason = "each test file uses a part")]

pub mod policy;
pub mod properties;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::{Value, json};
use tidegate_core::access::keys::{KeyRecord, NewKey};
use tidegate_core::access::limits::KeyCounters;
use tidegate_core::access::lineage::Lineage;
use tidegate_core::accounts::account::Account;
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::Coordinator;
use tidegate_core::coordinator::notification::{Bill, Completion, Notification};
use tidegate_core::coordinator::storage::{Prepayment, Storage};
use tidegate_core::coordinator::write_buffer::WriteBuffer;
use tidegate_core::provider::call::{Call, Content};
use tidegate_core::routing::affinity::Affinity;
use tidegate_core::routing::health::Health;
use tidegate_core::routing::lease::Ticket;
use tidegate_core::routing::member::Member;
use tidegate_core::routing::pool::Pool;
use tidegate_core::routing::request::{LeaseRequest, RequestId};
use tidegate_core::settings::config::Config;
use tidegate_core::telemetry::summary::{Attempt, Summary};
use tidegate_core::wire::headers::Headers;
use tidegate_core::wire::operation::Operation;
use tidegate_core::wire::usage::Usage;
use tidegate_core::wire::verdict::Verdict;

/// 2026-12-31T00:00:00Z.
pub const START: Millis = Millis(1_798_675_200_000);
pub const MODEL: &str = "claude-sonnet-5-5";

/// Buffered rows never move here, so only prepayments and principals are stored.
#[derive(Default)]
pub struct Tables {
    prepayments: RefCell<BTreeMap<String, Prepayment>>,
    principals: BTreeMap<String, Rc<KeyRecord>>,
}

impl Tables {
    /// Its parent or group has to be here already.
    pub fn put(&mut self, record: KeyRecord) -> Lineage {
        let record = Rc::new(record);
        self.principals.insert(record.id.clone(), Rc::clone(&record));
        self.lineage(record).unwrap()
    }
}

impl Storage for Tables {
    fn principal(&self, id: &str) -> Result<Option<Rc<KeyRecord>>, ApiError> {
        Ok(self.principals.get(id).cloned())
    }

    fn key_counters(&self, _: &str) -> Result<KeyCounters, ApiError> {
        Ok(KeyCounters::default())
    }

    fn affinity(&self, _: &str) -> Result<Option<Affinity>, ApiError> {
        Ok(None)
    }

    fn holder(&self, _: &str, _: &str) -> Result<Option<String>, ApiError> {
        Ok(None)
    }

    fn holder_of_newest_upload(&self, _: &str) -> Result<Option<String>, ApiError> {
        Ok(None)
    }

    fn swap_prepayment(
        &self,
        _: &str,
        id: &str,
        prepayment: Option<Prepayment>,
    ) -> Result<Option<Prepayment>, ApiError> {
        let mut prepayments = self.prepayments.borrow_mut();
        let before = prepayments.remove(id);
        prepayments.extend(prepayment.map(|prepayment| (id.into(), prepayment)));
        Ok(before)
    }
}

/// An Anthropic account with an API key, unless `fields` says otherwise.
pub fn member(id: &str, fields: Value) -> Member {
    let mut account = json!({"id": id, "provider": "anthropic", "auth": {"type": "api_key", "key": "k"}});
    account.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    Member { account: Account::parse(account).unwrap(), version: 1, health: Health::default() }
}

pub fn coordinator(config: Value, members: impl IntoIterator<Item = Member>) -> Coordinator {
    Coordinator {
        pool: Pool::new(Config::parse(config).unwrap(), members, Default::default()),
        books: WriteBuffer::default(),
    }
}

pub fn key(number: u8, mut limits: Value) -> Lineage {
    limits["name"] = json!("test");
    NewKey::mint(limits, [number; 32], [number; 8], START).unwrap().record.into()
}

pub fn lease_request(id: u64, body: &Value) -> LeaseRequest {
    let (bytes, headers) = (body.to_string().into_bytes(), Headers::new());
    let content = Content::scan(&Operation::Messages, &bytes).unwrap();
    Call { operation: Operation::Messages, query: None, headers: &headers, content }
        .lease_request(RequestId(id), "hash")
}

/// As it comes back from storage.
pub fn stored<T: serde::Serialize + serde::de::DeserializeOwned>(value: &T) -> T {
    serde_json::from_value(json!(value)).unwrap()
}

pub fn usage(counts: Value) -> Usage {
    let mut usage = Usage::default();
    usage.update(json!({"usage": counts}).to_string().as_bytes());
    usage
}

/// The completion of a request whose last attempt, if it had one, ended so.
pub fn completion(
    lease_request: &LeaseRequest,
    lineage: &Lineage,
    last: Option<(Ticket, Verdict)>,
    bill: Option<Bill>,
) -> Notification {
    let attempts = last.iter().map(|(ticket, verdict)| Attempt {
        account: ticket.account_id.clone(),
        request_id: None,
        verdict: verdict.clone(),
    });
    let summary = Summary {
        key_id: Some(lineage.key.id.clone()),
        status: 200,
        attempts: attempts.collect(),
        ..Summary::default()
    };
    let outcomes = last.map(|(ticket, verdict)| ticket.outcome(verdict, &Headers::new(), START)).into_iter().collect();
    Notification::Closed(Completion { id: lease_request.id, summary, outcomes, bill }.into())
}
