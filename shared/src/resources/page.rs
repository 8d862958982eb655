//! A page of one key's files or batches, newest first.

use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use url::form_urlencoded;

use super::{Kind, Known, Resource};
use crate::error::ApiError;
use crate::provider::Reply;

const MOST_IDS: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cursor {
    Newest,
    OlderThan(String),
    NewerThan(String),
    Only(Vec<String>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PageQuery {
    pub kind: Kind,
    pub cursor: Cursor,
    pub limit: usize,
}

impl PageQuery {
    /// Takes both ways of paging that SDKs use: `after_id` and `before_id`, or `page`.
    pub fn parse(kind: Kind, query: Option<&str>) -> Result<Self, ApiError> {
        let (mut cursor, mut limit, mut ids) = (Cursor::Newest, None, None);
        for (name, value) in form_urlencoded::parse(query.unwrap_or_default().as_bytes()) {
            match &*name {
                "limit" => limit = Some(value),
                "after_id" | "page" if !value.is_empty() => cursor = Cursor::OlderThan(value.into()),
                "before_id" if !value.is_empty() => cursor = Cursor::NewerThan(value.into()),
                "ids" | "ids[]" => ids.get_or_insert_with(Vec::new).extend(value.split(',').map(String::from)),
                // Scopes belong to APIs that a gateway key cannot reach, so none of its files has one.
                "scope_id" => return Ok(Self { kind, cursor: Cursor::Only(Vec::new()), limit: MOST_IDS }),
                _ => {}
            }
        }
        match ids {
            None => Ok(Self { kind, cursor, limit: crate::catalogue::page_size(limit.as_deref())? }),
            Some(ids) if ids.len() <= MOST_IDS => Ok(Self { kind, cursor: Cursor::Only(ids), limit: MOST_IDS }),
            Some(_) => Err(ApiError::new(400, "ids: must hold at most 100 ids")),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Page {
    pub resources: Vec<Resource>,
    pub has_more: bool,
}

impl Page {
    pub fn reply(&self, query: &PageQuery) -> Reply {
        #[derive(Serialize)]
        struct Listing<'a> {
            data: Vec<&'a RawValue>,
            has_more: bool,
            first_id: Option<&'a str>,
            last_id: Option<&'a str>,
            next_page: Option<&'a str>,
        }
        let data = self.resources.iter().filter_map(|resource| match &resource.known {
            Known::Changing(description) | Known::Settled(description) => serde_json::from_str(description).ok(),
            Known::Named | Known::Missing | Known::Deleted => None,
        });
        let [first_id, last_id] = [self.resources.first(), self.resources.last()].map(|end| Some(end?.id.as_str()));
        let next_page = last_id.filter(|_| self.has_more && !matches!(query.cursor, Cursor::NewerThan(_)));
        Reply::json(200, &Listing { data: data.collect(), has_more: self.has_more, first_id, last_id, next_page })
    }
}
