//! Anthropic's own API.

use alloc::format;
use chrono::NaiveDateTime;

use super::{ANTHROPIC_URL, Provider, Reply, UpstreamCall, text_at};
use crate::account::Account;
use crate::auth::Credential;
use crate::call::Call;
use crate::classify::{Verdict, retry_after};
use crate::config::Config;
use crate::error::ApiError;
use crate::headers;
use crate::pool::{Lane, Lease};
use crate::time::Millis;

const LONGEST_COOLDOWN_SECS: u64 = 32 * 86_400;

pub(super) struct Anthropic;

impl Provider for Anthropic {
    fn serves(&self, _: &Account, _: &Lane) -> bool {
        true
    }

    fn shape<'a>(
        &self,
        call: &Call<'a>,
        lease: &Lease,
        config: &Config,
        _: Millis,
    ) -> Result<UpstreamCall<'a>, ApiError> {
        let settings = &lease.settings;
        let mut headers = call.upstream_headers(lease, config, |_| true);
        // A federation token is fixed to its workspace already.
        if let (Some(id), Credential::ApiKey(_)) = (&settings.workspace_id, &lease.credential) {
            headers.insert(headers::WORKSPACE.into(), id.clone());
        }
        let body = call.edited(config, |model| settings.renamed(model).unwrap_or(model).into())?;
        Ok(call.under(settings.base_url.as_deref().unwrap_or(ANTHROPIC_URL), headers, body))
    }

    fn classify(&self, reply: &Reply, now: Millis) -> Verdict {
        let status = reply.status;
        if (200..300).contains(&status) {
            return Verdict::Served;
        }
        let body = reply.error_body();
        let message = text_at(&body, "/error/message");
        let says = |phrase| states(message, phrase);
        let refused = |why| Verdict::CredentialRefused { reason: format!("{why} (HTTP {status})") };
        let spent = |why| Verdict::OutOfCredit {
            until: stated_time(message)
                .or_else(|| retry_after(&reply.headers, now))
                .filter(|until| *until > now)
                .map(|until| until.min(now.plus_secs(LONGEST_COOLDOWN_SECS))),
            reason: format!("{why} (HTTP {status})"),
        };
        match (status, text_at(&body, "/error/details/error_code")) {
            (401, _) => Verdict::Unauthenticated,
            // The client chose to bill a linked organization, so the trouble is not this account's.
            (402, "linked_organization_spend_limit_reached" | "linked_organization_billing_unavailable") => {
                Verdict::Rejected
            }
            (400 | 403, "storage_quota_exceeded" | "organization_url_fetch_disabled" | "linked_billing_required") => {
                Verdict::Declined
            }
            (402, _) => spent("billing problem"),
            (400 | 429, "enforced_spend_limit_reached" | "contract_spend_limit_reached") => {
                spent("spend limit reached")
            }
            (400 | 403, "organization_on_hold") => refused("the organization is on hold"),
            (400, "claude_code_key_creator_not_member") => refused("the key's creator has left the organization"),
            (400, "cmek_key_disabled" | "cmek_key_network_blocked") => {
                refused("the customer-managed encryption key is unusable")
            }
            (403, "ip_not_in_allowed_range") => {
                refused("the gateway's address is outside the organization's allow-list")
            }
            (400 | 429, _) if says("credit balance is too low") => spent("credit balance is too low"),
            (400 | 429, _)
                if says("your specified API usage limits") || says("your specified workspace API usage limits") =>
            {
                spent("spend limit reached")
            }
            (400 | 403, _) if says("organization has been disabled") => refused("the organization has been disabled"),
            (400, _) if says(headers::WORKSPACE) => refused("the account's workspace_id is missing or wrong"),
            (403, _) if text_at(&body, "/error/type") == "forbidden" => Verdict::WrongLocation,
            (404, _) if message.starts_with("model:") => Verdict::ModelNotOffered,
            (429, _) => Verdict::throttled_until(retry_after(&reply.headers, now), now),
            (400..500, _) if status != 408 => Verdict::Rejected,
            _ => Verdict::fault(format!("the upstream answered HTTP {status}")),
        }
    }
}

/// Whether the upstream says `phrase` in its own voice. Validation errors repeat the client's text,
/// as `path: problem` or in quotes, and a client must not be able to bench an account that way.
fn states(message: &str, phrase: &str) -> bool {
    !message.contains(": ")
        && !message.starts_with("Unexpected value")
        && message.split_once(phrase).is_some_and(|(before, _)| !before.contains(['`', '\'', '"']))
}

/// The time in a message that ends `on YYYY-MM-DD at HH:MM UTC.`
fn stated_time(message: &str) -> Option<Millis> {
    let (_, when) = message.rsplit_once(" UTC")?.0.rsplit_once(" on ")?;
    Millis::from_unix_secs(NaiveDateTime::parse_from_str(when, "%Y-%m-%d at %H:%M").ok()?.and_utc().timestamp())
}
