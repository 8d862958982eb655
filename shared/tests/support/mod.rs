//! A desk with its tables in memory, and a request that goes through it as the Worker's do.
#![allow(dead_code, reason = "each test file uses a part")]

pub mod policy;
pub mod properties;

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde_json::{Value, json};
use tidegate_core::account::Account;
use tidegate_core::call::{Call, Content};
use tidegate_core::classify::Verdict;
use tidegate_core::config::Config;
use tidegate_core::desk::{Advance, Archive, Ask, Attempt, Bill, Books, Closing, Desk, Home, Note, RequestId, Summary};
use tidegate_core::error::ApiError;
use tidegate_core::headers::Headers;
use tidegate_core::health::Health;
use tidegate_core::keys::{KeyRecord, NewKey};
use tidegate_core::limits::Standing;
use tidegate_core::operation::Operation;
use tidegate_core::pool::{Member, Pool, Ticket};
use tidegate_core::time::Millis;
use tidegate_core::usage::Usage;

/// 2026-12-31T00:00:00Z.
pub const START: Millis = Millis(1_798_675_200_000);
pub const MODEL: &str = "claude-sonnet-5-5";

/// The books' entries never move here, so only advances are stored.
#[derive(Default)]
pub struct Tables(RefCell<BTreeMap<String, Advance>>);

impl Archive for Tables {
    fn standing(&self, _: &str) -> Result<Standing, ApiError> {
        Ok(Standing::default())
    }

    fn home(&self, _: &str) -> Result<Option<Home>, ApiError> {
        Ok(None)
    }

    fn holder(&self, _: &str, _: &str) -> Result<Option<String>, ApiError> {
        Ok(None)
    }

    fn holder_of_newest_upload(&self, _: &str) -> Result<Option<String>, ApiError> {
        Ok(None)
    }

    fn swap_advance(&self, _: &str, id: &str, advance: Option<Advance>) -> Result<Option<Advance>, ApiError> {
        let mut advances = self.0.borrow_mut();
        let before = advances.remove(id);
        advances.extend(advance.map(|advance| (id.into(), advance)));
        Ok(before)
    }
}

/// An Anthropic account with an API key, unless `fields` says otherwise.
pub fn member(id: &str, fields: Value) -> Member {
    let mut account = json!({"id": id, "provider": "anthropic", "auth": {"type": "api_key", "key": "k"}});
    account.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    Member { account: Account::parse(account).unwrap(), version: 1, health: Health::default() }
}

pub fn desk(config: Value, members: impl IntoIterator<Item = Member>) -> Desk {
    Desk { pool: Pool::new(Config::parse(config).unwrap(), members, Default::default()), books: Books::default() }
}

pub fn key(number: u8, mut limits: Value) -> KeyRecord {
    limits["name"] = json!("test");
    NewKey::mint(limits, [number; 32], [number; 8], START).unwrap().record
}

pub fn ask(id: u64, body: &Value) -> Ask {
    let (bytes, headers) = (body.to_string().into_bytes(), Headers::new());
    let content = Content::scan(&Operation::Messages, &bytes).unwrap();
    Call { operation: Operation::Messages, query: None, headers: &headers, content }.ask(RequestId(id), "hash")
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

/// The closing note of a request whose last attempt, if it had one, ended so.
pub fn closing(ask: &Ask, key: &KeyRecord, last: Option<(Ticket, Verdict)>, bill: Option<Bill>) -> Note {
    let attempts = last.iter().map(|(ticket, verdict)| Attempt {
        account: ticket.account_id.clone(),
        request_id: None,
        verdict: verdict.clone(),
    });
    let summary =
        Summary { key_id: Some(key.id.clone()), status: 200, attempts: attempts.collect(), ..Summary::default() };
    let outcomes = last.map(|(ticket, verdict)| ticket.outcome(verdict, &Headers::new(), START)).into_iter().collect();
    Note::Closed(Closing { id: ask.id, summary, outcomes, bill }.into())
}
