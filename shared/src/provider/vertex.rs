//! Claude on Google's Vertex AI.

use alloc::format;
use alloc::string::String;

use super::{Provider, Reply, UpstreamCall, cloud};
use crate::account::{Account, Settings};
use crate::body::{Edits, Reshape};
use crate::call::Call;
use crate::classify::Verdict;
use crate::config::Config;
use crate::error::ApiError;
use crate::operation::Operation;
use crate::pool::{Lane, Lease};
use crate::time::Millis;
use crate::wire::model::ModelName;

pub(super) struct Vertex;

impl Provider for Vertex {
    fn serves(&self, Account { settings, .. }: &Account, lane: &Lane) -> bool {
        let Some(model) = &lane.model else { return false };
        // The model goes into the URL, where it must not be able to name another resource.
        model_id(settings, model).bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.@".contains(&b))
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
        let location = settings.location();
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

        let mut headers = call.upstream_headers(lease, config, |beta| cloud::takes_beta(beta, body));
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
        cloud::classify(reply, now)
    }
}

/// Before 4.6, Vertex knows a model only with its date.
fn model_id(settings: &Settings, model: &str) -> String {
    let name = settings.upstream_name(model);
    let parsed = ModelName::parse(&name);
    match parsed.snapshot().filter(|_| settings.renamed(model).is_none() && parsed.place().is_none()) {
        Some(date) => format!("{}@{date}", parsed.alias),
        None => name.into(),
    }
}
