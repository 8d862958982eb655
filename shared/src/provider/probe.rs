//! A probe as a call to its provider, and what the reply to it shows.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use serde_json::json;

use super::phrases::cites_content_policy;
use super::present::presentable;
use super::{Reply, UpstreamCall};
use crate::call::{Call, Content};
use crate::classify::Verdict;
use crate::config::Config;
use crate::error::ApiError;
use crate::headers::{BETA, Headers};
use crate::operation::Operation;
use crate::routing::exclusion::Evidence;
use crate::routing::inquiry::Finding;
use crate::routing::probe::Probe;
use crate::time::Millis;

const LONGEST_REASON: usize = 300;

impl Probe {
    /// One word in and one token out, with nothing that a client or the `system_prefix` and `betas` settings add.
    pub fn call(&self, config: &Config, now: Millis) -> Result<UpstreamCall<'static>, ApiError> {
        let (operation, messages) = (self.operation(), json!([{"role": "user", "content": "Hi"}]));
        let body = match operation {
            Operation::CountTokens => json!({"model": self.model(), "messages": messages}),
            _ => json!({"model": self.model(), "max_tokens": 1, "messages": messages}),
        };
        let (bytes, headers) = (format!("{body}"), Headers::from([(BETA.into(), self.betas.join(","))]));
        let call =
            Call { content: Content::scan(&operation, bytes.as_bytes())?, operation, query: None, headers: &headers };
        let config = Config { system_prefix: None, betas: Vec::new(), prices: BTreeMap::new(), ..config.clone() };
        let UpstreamCall { method, url, headers, body } =
            self.lease.settings.provider.provider().shape(&call, &self.lease, &config, now)?;
        Ok(UpstreamCall { method, url, headers, body: body.map(|parts| parts.concat().into()) })
    }

    pub(crate) fn finding(&self, verdict: &Verdict, reply: Reply) -> Finding {
        let (answered, cites_policy) = (reply.status, cites_content_policy(&reply));
        let evidence = || {
            let shown = presentable(reply, verdict, &self.lease);
            let words = shown.error_message();
            let words = words.chars().map(|c| if c.is_control() { ' ' } else { c }).take(LONGEST_REASON).collect();
            Evidence { status: answered, words }
        };
        match verdict {
            Verdict::Served => Finding::Served,
            Verdict::ModelNotOffered | Verdict::BetaRefused | Verdict::Declined => Finding::Refused(evidence()),
            Verdict::OutOfCredit { .. } | Verdict::CredentialRefused { .. } | Verdict::Unauthenticated => {
                Finding::AccountRefused(verdict.clone(), evidence())
            }
            // A probe has no content to object to.
            Verdict::Rejected if cites_policy => Finding::Refused(evidence()),
            // The Pool's location need not be the Worker's.
            Verdict::WrongLocation
            | Verdict::Rejected
            | Verdict::ClientLeft
            | Verdict::Throttled { .. }
            | Verdict::Fault { .. } => Finding::Unclear,
        }
    }
}
