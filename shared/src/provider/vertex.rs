//! Claude on Google's Vertex AI.

use alloc::format;

use super::adapter::Provider;
use super::call::Call;
use super::cloud;
use crate::accounts::model_ids::vertex_id;
use crate::base::error::ApiError;
use crate::base::time::Millis;
use crate::routing::lease::Lease;
use crate::settings::config::Config;
use crate::wire::body::{Edits, Reshape};
use crate::wire::operation::Operation;
use crate::wire::reply::Reply;
use crate::wire::upstream_call::UpstreamCall;
use crate::wire::verdict::Verdict;

pub(super) struct Vertex;

impl Provider for Vertex {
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
        let model = vertex_id(settings, call.model());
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
