//! Claude in Microsoft Foundry.

use alloc::format;

use super::{Provider, Reply, UpstreamCall, cloud, text_at};
use crate::account::Account;
use crate::auth::{Auth, Credential};
use crate::call::Call;
use crate::classify::Verdict;
use crate::config::Config;
use crate::error::ApiError;
use crate::features::Feature;
use crate::pool::{Bucket, Lane, Lease};
use crate::time::Millis;

pub(super) struct Foundry;

impl Provider for Foundry {
    fn serves(&self, account: &Account, lane: &Lane) -> bool {
        // Only for a file that code execution made on this account.
        if lane.bucket == Bucket::Lookups {
            return true;
        }
        // Mythos takes Entra only, and its refusal of a key would disable the account.
        let has_key = matches!(account.auth, Auth::ApiKey { .. });
        lane.model.as_ref().is_some_and(|model| !(has_key && model.to_ascii_lowercase().contains("mythos")))
            && ![Feature::Advisor, Feature::Fallbacks].iter().any(|feature| lane.features.contains(feature))
    }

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
        // A deployment is named after the undated model, unless the operator says otherwise.
        let deployment = |model: &str| {
            settings.renamed(model).or(cloud::split_date(model).map(|(name, _)| name)).unwrap_or(model).into()
        };
        Ok(call.under(&format!("{base}/anthropic"), headers, call.edited(config, deployment)?))
    }

    fn classify(&self, reply: &Reply, now: Millis) -> Verdict {
        cloud::classify(reply, now, |body| match reply.status {
            403 if body.get("error").is_some() => Some(Verdict::CredentialRefused {
                reason: "permission denied: check the Foundry User role (HTTP 403)".into(),
            }),
            404 => Some(Verdict::ModelNotOffered),
            429 if !reply.headers.contains_key("retry-after") => {
                let (_, wait) = text_at(body, "/error/message").split_once("wait ")?;
                Some(Verdict::throttled_until(Some(now.plus_secs(wait.split_once(" second")?.0.parse().ok()?)), now))
            }
            _ => None,
        })
    }
}
