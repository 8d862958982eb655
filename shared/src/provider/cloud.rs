//! What the clouds have in common: a cloud's own front end, with Anthropic's API behind it.

use super::adapter::Provider;
use super::anthropic::Anthropic;
use crate::base::error::ApiError;
use crate::base::time::Millis;
use crate::wire::body::Body;
use crate::wire::reply::Reply;
use crate::wire::verdict::Verdict;

pub(super) fn classify(reply: &Reply, now: Millis) -> Verdict {
    match Anthropic.classify(reply, now) {
        // A cloud has the model, or its deployment, in the place of a resource.
        Verdict::Declined if reply.status == 404 => Verdict::ModelNotOffered,
        verdict => verdict,
    }
}

/// Vertex and Bedrock refuse the cache-scope flag, so it goes only with a body that uses it.
pub(super) fn takes_beta(beta: &str, body: &Body<'_>) -> bool {
    beta != "prompt-caching-scope-2026-01-05" || body.has_cache_scope()
}

/// For a call that `serves` would have refused.
pub(super) fn unserved() -> ApiError {
    ApiError::new(400, "this account's provider has no such operation")
}
