//! Claude on Google's Vertex AI.

use alloc::format;
use alloc::string::String;
use serde_json::Value;

use super::{Call, Operation, Provider, Reply, UpstreamCall, cloud, text_at};
use crate::account::{Account, Settings};
use crate::body::{Body, Edits, Version};
use crate::classify::Verdict;
use crate::config::Config;
use crate::features::Feature;
use crate::pool::{Bucket, Lane, Lease};
use crate::time::Millis;

const LACKS: [Feature; 8] = [
    Feature::BodyOver30Mb,
    Feature::CodeExecution,
    Feature::Containers,
    Feature::Fallbacks,
    Feature::Files,
    Feature::Mcp,
    Feature::UrlSources,
    Feature::WebFetch,
];
const COUNTING_LOCATIONS: [&str; 4] = ["global", "us", "eu", "asia-southeast1"];
/// Before 4.6, Vertex knows a model only with its date.
const DATES: [(&str, &str); 3] =
    [("claude-haiku-4-5", "20251001"), ("claude-sonnet-4-5", "20250929"), ("claude-opus-4-5", "20251101")];
const CACHE_SCOPE_BETA: &str = "prompt-caching-scope-2026-01-05";
const EFFORT_BETA: &str = "effort-2025-11-24";

pub(super) struct Vertex;

impl Provider for Vertex {
    fn serves(&self, Account { settings, .. }: &Account, lane: &Lane) -> bool {
        let Some(model) = &lane.model else { return false };
        // The model goes into the URL, where it must not be able to name another resource.
        model_id(settings, model).bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.@".contains(&b))
            && !LACKS.iter().any(|feature| lane.features.contains(feature))
            && (lane.bucket != Bucket::CountTokens || COUNTING_LOCATIONS.contains(&location(settings)))
    }

    fn shape<'a>(&self, call: &Call<'a>, lease: &Lease, config: &Config) -> UpstreamCall<'a> {
        let settings = &lease.settings;
        let location = location(settings);
        let base = settings.base_url.clone().unwrap_or_else(|| match location {
            "global" => "https://aiplatform.googleapis.com".into(),
            "us" | "eu" => format!("https://aiplatform.{location}.rep.googleapis.com"),
            region => format!("https://{region}-aiplatform.googleapis.com"),
        });
        let model = model_id(settings, call.model());
        let counting = call.operation == Operation::CountTokens;
        let target = match &call.body {
            _ if counting => "count-tokens:rawPredict".into(),
            Some(body) if body.stream => format!("{model}:streamRawPredict"),
            _ => format!("{model}:rawPredict"),
        };
        let project = settings.project.as_deref().unwrap_or_default();

        // Vertex refuses both flags. Effort works without its flag; a cache scope and its flag stay together.
        let scoped = || call.body.as_ref().is_some_and(Body::has_cache_scope);
        let mut headers =
            call.upstream_headers(lease, config, |beta| beta != EFFORT_BETA && (beta != CACHE_SCOPE_BETA || scoped()));
        let version = headers.remove("anthropic-version").filter(|version| version != "2023-06-01");
        let version = Version { value: version.as_deref().unwrap_or("vertex-2023-10-16"), replaces_model: !counting };
        UpstreamCall {
            url: format!("{base}/v1/projects/{project}/locations/{location}/publishers/anthropic/models/{target}"),
            headers,
            body: call.edited(&Edits { version: Some(version), ..call.edits(&model, config) }),
        }
    }

    fn classify(&self, reply: &Reply, now: Millis) -> Verdict {
        cloud::classify(reply, now, |body: &Value| match (reply.status, text_at(body, "/error/status")) {
            (404, _) | (400, "FAILED_PRECONDITION") => Some(Verdict::ModelNotOffered),
            // Google words a missing model as a missing permission, and clients choose the model.
            (403, _) if text_at(body, "/error/message").contains("/models/") => Some(Verdict::ModelNotOffered),
            (403, "PERMISSION_DENIED") => Some(Verdict::CredentialRefused {
                reason: "permission denied: check the API, billing and roles/aiplatform.user (HTTP 403)".into(),
            }),
            _ => None,
        })
    }
}

fn location(settings: &Settings) -> &str {
    settings.location.as_deref().unwrap_or("global")
}

fn model_id(settings: &Settings, model: &str) -> String {
    if let Some(renamed) = settings.renamed(model) {
        return renamed.into();
    }
    match cloud::split_date(model).or_else(|| DATES.into_iter().find(|(name, _)| *name == model)) {
        Some((name, date)) => format!("{name}@{date}"),
        None => model.into(),
    }
}
