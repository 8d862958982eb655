//! `/v1/models` for a pool whose clouds have no such route.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use serde_json::{Value, json};
use url::form_urlencoded;

use crate::error::ApiError;
use crate::operation::Operation;
use crate::pool::Pool;
use crate::provider::{ProviderKind, cloud};

/// What a cloud account without an allow-list is taken to offer.
const USUAL_MODELS: [&str; 10] = [
    "claude-haiku-4-5",
    "claude-haiku-5-5",
    "claude-opus-4-6",
    "claude-opus-4-7",
    "claude-opus-4-8",
    "claude-opus-5",
    "claude-opus-5-5",
    "claude-sonnet-4-6",
    "claude-sonnet-5",
    "claude-sonnet-5-5",
];

impl Pool {
    /// The models of the cloud accounts in use, highest version first.
    pub fn cloud_models(&self) -> Vec<String> {
        let mut models = Vec::new();
        for member in self.members.values().filter(|member| !member.is_disabled()) {
            match (&member.account.settings.provider, &member.account.settings.models) {
                (ProviderKind::Anthropic, _) => {}
                (_, Some(allowed)) => models.extend(allowed.keys().cloned()),
                (_, None) => models.extend(USUAL_MODELS.map(String::from)),
            }
        }
        models.sort();
        models.dedup();
        models.sort_by_key(|model| core::cmp::Reverse(cloud::version(model)));
        models
    }
}

/// One model, or one page of `models`, as the Models API gives them.
pub fn answer(models: &[String], operation: &Operation, query: Option<&str>) -> Result<Value, ApiError> {
    let position = |id: &str| {
        models.iter().position(|model| model == id).ok_or_else(|| ApiError::new(404, format!("model: {id}")))
    };
    if let Operation::GetModel { id } = operation {
        return position(id).map(|_| describe(id));
    }
    let pairs = form_urlencoded::parse(query.unwrap_or_default().as_bytes());
    let mut lifecycles = pairs.filter(|(name, _)| name.starts_with("lifecycle")).peekable();
    let wants_active = lifecycles.peek().is_none() || lifecycles.any(|(_, wanted)| wanted.contains("active"));
    let query: BTreeMap<_, _> = pairs.collect();
    let limit = page_size(query.get("limit").map(|limit| &**limit))?;
    let (span, has_more) = if let Some(id) = query.get("before_id") {
        let end = position(id)?;
        (end.saturating_sub(limit)..end, end > limit)
    } else {
        let start = query.get("after_id").map_or(Ok(0), |id| position(id).map(|at| at + 1))?;
        (start..models.len().min(start + limit), start + limit < models.len())
    };
    let page = models.get(span).filter(|_| wants_active).unwrap_or_default();
    let data: Vec<Value> = page.iter().map(|id| describe(id)).collect();
    Ok(json!({"data": data, "has_more": has_more && wants_active, "first_id": page.first(), "last_id": page.last()}))
}

/// The `limit` of any of the API's lists.
pub(crate) fn page_size(given: Option<&str>) -> Result<usize, ApiError> {
    let limit = given.map_or(Some(20), |limit| limit.parse().ok()).filter(|limit| (1..=1000).contains(limit));
    limit.ok_or_else(|| ApiError::new(400, "limit: must be a whole number from 1 to 1000"))
}

/// The epoch stands for an unknown release date.
fn describe(id: &str) -> Value {
    json!({
        "type": "model", "id": id, "display_name": id, "created_at": "1970-01-01T00:00:00Z", "lifecycle": "active",
        "capabilities": null, "line": null, "max_input_tokens": null, "max_tokens": null, "deprecated_at": null, "retires_at": null,
    })
}
