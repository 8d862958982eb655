//! Claude in Microsoft Foundry.

use alloc::format;
use alloc::string::String;

use super::adapter::Provider;
use super::call::Call;
use super::cloud;
use crate::accounts::auth::Credential;
use crate::accounts::settings::AccountSettings;
use crate::base::error::ApiError;
use crate::base::time::Millis;
use crate::routing::lease::Lease;
use crate::settings::config::Config;
use crate::wire::model::{FAST_SUFFIX, ModelName};
use crate::wire::reply::Reply;
use crate::wire::upstream_call::UpstreamCall;
use crate::wire::verdict::{Verdict, retry_after};

pub(super) struct Foundry;

impl Provider for Foundry {
    fn shape<'a>(
        &self,
        call: &Call<'a>,
        lease: &Lease,
        config: &Config,
        _: Millis,
    ) -> Result<UpstreamCall<'a>, ApiError> {
        let settings = &lease.settings;
        let resource = settings.resource.as_deref().unwrap_or_default();
        let base = settings.base_url.clone().unwrap_or_else(|| format!("https://{resource}.services.ai.azure.com"));
        let mut headers = call.upstream_headers(lease, config, |_| true);
        if let Credential::ApiKey(key) = &lease.credential {
            headers.insert("api-key".into(), key.expose().into());
        }
        let body = call.body().map(|body| {
            body.edited_without_speed(&call.edits(body, &deployment(settings, &body.model, body.fast), config))
        });
        Ok(call.under(&format!("{base}/anthropic"), headers, body))
    }

    fn classify(&self, reply: &Reply, now: Millis) -> Verdict {
        match cloud::classify(reply, now) {
            Verdict::Throttled { .. } if retry_after(&reply.headers, now).is_none() => {
                Verdict::throttled_until(stated_wait(&reply.error_message()).map(|secs| now.plus_secs(secs)), now)
            }
            verdict => verdict,
        }
    }
}

/// A deployment is named after the undated model, unless the operator says otherwise. Fast mode has its own.
fn deployment(settings: &AccountSettings, model: &str, fast: bool) -> String {
    let name = settings.upstream_name(model);
    let parsed = ModelName::parse(&name);
    let is_renamed = settings.renamed(model).is_some();
    if parsed.place().is_some() && !is_renamed {
        return name.into();
    }
    let usual = if parsed.date.is_some() && !is_renamed { parsed.alias } else { &name };
    if !fast || usual.ends_with(FAST_SUFFIX) {
        return usual.into();
    }
    let asked = ModelName::parse(model);
    let family = if parsed.is_claude() && !asked.is_claude() { parsed } else { asked };
    let fast_model = format!("{}{FAST_SUFFIX}", family.alias);
    settings.renamed(&fast_model).unwrap_or(&fast_model).into()
}

/// The seconds in a message such as `Please wait 23 seconds`.
fn stated_wait(message: &str) -> Option<u64> {
    message.split_once("wait ")?.1.split_once(" second")?.0.parse().ok()
}
