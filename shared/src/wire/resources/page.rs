//! A page of one key's files or batches, newest first.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use url::form_urlencoded;

use super::{Resource, ResourceState};
use crate::base::error::ApiError;
use crate::wire::operation::ResourceKind;
use crate::wire::reply::Reply;

const MAX_IDS: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cursor {
    Newest,
    OlderThan(String),
    NewerThan(String),
    Only(Vec<String>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PageQuery {
    pub kind: ResourceKind,
    pub cursor: Cursor,
    pub limit: usize,
}

impl PageQuery {
    /// Takes both ways of paging that SDKs use: `after_id` and `before_id`, or `page`.
    pub fn parse(kind: ResourceKind, query: Option<&str>) -> Result<Self, ApiError> {
        let (mut cursor, mut limit, mut ids) = (Cursor::Newest, None, None);
        for (name, value) in form_urlencoded::parse(query.unwrap_or_default().as_bytes()) {
            match &*name {
                "limit" => limit = Some(value),
                "after_id" | "page" if !value.is_empty() => cursor = Cursor::OlderThan(value.into()),
                "before_id" if !value.is_empty() => cursor = Cursor::NewerThan(value.into()),
                "ids" | "ids[]" => ids.get_or_insert_with(Vec::new).extend(value.split(',').map(String::from)),
                // Scopes belong to APIs that a gateway key cannot reach, so none of its files has one.
                "scope_id" => return Ok(Self { kind, cursor: Cursor::Only(Vec::new()), limit: MAX_IDS }),
                _ => {}
            }
        }
        match ids {
            None => Ok(Self { kind, cursor, limit: page_size(limit.as_deref())? }),
            Some(ids) if ids.len() <= MAX_IDS => Ok(Self { kind, cursor: Cursor::Only(ids), limit: MAX_IDS }),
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
            ResourceState::Changing(description) | ResourceState::Settled(description) => {
                serde_json::from_str(description).ok()
            }
            ResourceState::Named | ResourceState::Missing | ResourceState::Deleted => None,
        });
        let [first_id, last_id] = [self.resources.first(), self.resources.last()].map(|end| Some(end?.id.as_str()));
        let next_page = last_id.filter(|_| self.has_more && !matches!(query.cursor, Cursor::NewerThan(_)));
        Reply::json(200, &Listing { data: data.collect(), has_more: self.has_more, first_id, last_id, next_page })
    }
}

/// The `limit` of any of the API's lists.
pub(crate) fn page_size(given: Option<&str>) -> Result<usize, ApiError> {
    let limit = given.map_or(Some(20), |limit| limit.parse().ok()).filter(|limit| (1..=1000).contains(limit));
    limit.ok_or_else(|| ApiError::new(400, "limit: must be a whole number from 1 to 1000"))
}
