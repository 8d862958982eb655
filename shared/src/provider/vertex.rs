//! Claude on Google's Vertex AI.

use alloc::format;
use alloc::string::String;
use serde_json::Value;

use super::{Provider, Reply, UpstreamCall, cloud, text_at};
use crate::account::{Account, Settings};
use crate::body::{Edits, Reshape};
use crate::call::Call;
use crate::classify::Verdict;
use crate::config::Config;
use crate::error::ApiError;
use crate::features::Feature;
use crate::operation::Operation;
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

pub(super) struct Vertex;

impl Provider for Vertex {
    fn serves(&self, Account { settings, .. }: &Account, lane: &Lane) -> bool {
        let Some(model) = &lane.model else { return false };
        // The model goes into the URL, where it must not be able to name another resource.
        model_id(settings, model).bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.@".contains(&b))
            && !LACKS.iter().any(|feature| lane.features.contains(feature))
            && (lane.bucket != Bucket::CountTokens || COUNTING_LOCATIONS.contains(&location(settings)))
    }

    fn shape<'a>(
        &self,
        call: &Call<'a>,
        lease: &Lease,
        config: &Config,
        _: Millis,
    ) -> Result<UpstreamCall<'a>, ApiError> {
        let body = call.body().ok_or_else(cloud::unserved)?;
        let settings = &lease.settings;
        let location = location(settings);
        let base = settings.base_url.clone().unwrap_or_else(|| match location {
            "global" => "https://aiplatform.googleapis.com".into(),
            "us" | "eu" => format!("https://aiplatform.{location}.rep.googleapis.com"),
            region => format!("https://{region}-aiplatform.googleapis.com"),
        });
        let model = model_id(settings, call.model());
        let counting = call.operation == Operation::CountTokens;
        let target = match (counting, body.stream) {
            (true, _) => "count-tokens:rawPredict".into(),
            (false, true) => format!("{model}:streamRawPredict"),
            (false, false) => format!("{model}:rawPredict"),
        };
        let project = settings.project.as_deref().unwrap_or_default();

        // Vertex refuses the effort flag, and effort works without it.
        let mut headers =
            call.upstream_headers(lease, config, |beta| beta != "effort-2025-11-24" && cloud::takes_beta(beta, body));
        let version = headers.remove("anthropic-version").filter(|version| version != "2023-06-01");
        let version = version.as_deref().unwrap_or("vertex-2023-10-16");
        let reshape = Some(Reshape { version, drops_model: !counting, ..Reshape::default() });
        Ok(UpstreamCall {
            method: "POST",
            url: format!("{base}/v1/projects/{project}/locations/{location}/publishers/anthropic/models/{target}"),
            headers,
            body: Some(body.edited(&Edits { reshape, ..call.edits(body, &model, config) })),
        })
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
    match cloud::dated(model) {
        Some((name, date)) => format!("{name}@{date}"),
        None => model.into(),
    }
}
