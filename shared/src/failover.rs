//! One request's attempts: how many, how soon, and which error the client gets in the end.

use alloc::format;
use alloc::string::String;

use crate::auth::Credential;
use crate::classify::Verdict;
use crate::error::ApiError;
use crate::headers;
use crate::pool::{Lease, Tried};
use crate::provider::{Reply, text_at};
use crate::secret::redacted;

/// Keeps a request, with its Pool calls, well inside Cloudflare's limit on subrequests.
pub const MAX_ATTEMPTS: usize = 10;
/// After this many faults a request goes only to accounts that it has not tried.
const FAULTS_BEFORE_NO_REPEAT: u32 = 3;
const FIRST_PAUSE_MS: u64 = 50;
const LONGEST_PAUSE_MS: u64 = 1000;

/// Which failure tells the client most; the greatest is relayed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    ModelNotOffered,
    Unsupported,
    Fault,
    Throttle,
}

/// How often a call may be sent.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Repeat {
    #[default]
    Freely,
    /// A create goes again only after a refusal, which shows that nothing was made.
    IfRefused,
    /// A create whose body streams through, and is gone after one attempt.
    Never,
}

#[derive(Default)]
pub struct Failover {
    repeat: Repeat,
    tried: Tried,
    faults: u32,
    kept: Option<(Rank, Reply)>,
}

impl Failover {
    pub fn new(repeat: Repeat) -> Self {
        Self { repeat, ..Self::default() }
    }

    /// Whether `reply` ends the request, in which case it is made fit to do so.
    pub fn ends(&self, verdict: &Verdict, reply: &mut Reply) -> bool {
        // Only an overloaded API says for certain that it did nothing.
        let outcome_unknown = matches!(verdict, Verdict::Fault { .. }) && reply.status != 529;
        match self.repeat {
            _ if !verdict.fails_over() => {}
            Repeat::IfRefused | Repeat::Never if outcome_unknown => headers::forbid_retry(&mut reply.headers),
            Repeat::Never => {
                let again = ApiError::new(
                    503,
                    "an account refused the upload, which the gateway could not keep; send it again",
                );
                *reply = again.retry_after(1).into();
            }
            Repeat::Freely | Repeat::IfRefused => return false,
        }
        true
    }

    pub fn tried(&self) -> &Tried {
        &self.tried
    }

    pub fn is_last_attempt(&self) -> bool {
        self.tried.accounts.len() + 1 >= MAX_ATTEMPTS
    }

    /// Notes a failed attempt and gives the milliseconds to pause before the next. `random` is any value.
    pub fn failed(&mut self, lease: &Lease, verdict: &Verdict, reply: Reply, random: u16) -> u64 {
        let account_id = &lease.settings.id;
        let renewable = *verdict == Verdict::Unauthenticated && matches!(lease.credential, Credential::Bearer { .. });
        self.tried.again = (renewable && self.tried.again.as_ref() != Some(account_id)).then(|| account_id.clone());
        let rank = match verdict {
            Verdict::Throttled { .. } => Some(Rank::Throttle),
            Verdict::Fault { .. } => Some(Rank::Fault),
            Verdict::ModelNotOffered => Some(Rank::ModelNotOffered),
            Verdict::BetaRefused | Verdict::Declined => Some(Rank::Unsupported),
            // The operator's billing and credentials are not the client's business.
            _ => None,
        };
        if let Some(rank) = rank.filter(|rank| self.kept.as_ref().is_none_or(|(kept, _)| rank >= kept)) {
            self.kept = Some((rank, reply));
        }
        let is_fault = rank == Some(Rank::Fault);
        self.faults += u32::from(is_fault);
        self.tried.spent = self.is_last_attempt();
        self.tried.accounts.push(account_id.into());
        self.tried.may_repeat = (1..FAULTS_BEFORE_NO_REPEAT).contains(&self.faults);
        if !is_fault || self.tried.spent {
            return 0;
        }
        let half = FIRST_PAUSE_MS.saturating_mul(2u64.saturating_pow(self.faults)).min(LONGEST_PAUSE_MS) / 2;
        half + u64::from(random) % half
    }

    /// Notes that the pool asked for a wait, and gives it with some jitter. A resting account may then be tried again.
    pub fn waited(&mut self, ms: u64, random: u16) -> u64 {
        self.tried.waits += 1;
        self.tried.waited_ms += ms;
        self.tried.may_repeat = self.faults < FAULTS_BEFORE_NO_REPEAT;
        ms + u64::from(random) % FIRST_PAUSE_MS
    }

    /// The reply for a request to which the pool gives no further lease.
    pub fn give_up(self, refusal: ApiError) -> Reply {
        let nothing_to_wait_for = refusal.pool.is_some() && refusal.retry_after_secs.is_none();
        match self.kept {
            // Its code tells the client how to go on at once.
            Some((Rank::Throttle, _)) if refusal.code.is_some() => refusal.into(),
            Some((Rank::ModelNotOffered, reply))
                if refusal.status == 404 || (reply.status == 404 && nothing_to_wait_for) =>
            {
                reply
            }
            Some((Rank::Unsupported, reply)) if refusal.status != 401 && refusal.retry_after_secs.is_none() => reply,
            // Another account is free, so the throttled one's wait does not apply.
            Some((Rank::Throttle, mut reply)) if nothing_to_wait_for => {
                headers::advise_retry(&mut reply.headers, 1);
                reply
            }
            Some((Rank::Fault | Rank::Throttle, mut reply)) if refusal.status != 401 => {
                if let Some(secs) = refusal.retry_after_secs.or_else(|| reply.headers.get("retry-after")?.parse().ok())
                {
                    headers::advise_retry(&mut reply.headers, secs);
                }
                reply
            }
            _ => refusal.into(),
        }
    }
}

/// An upstream's reply as the client may see it. Errors in Anthropic's envelope stay as they are,
/// because clients match their wording.
pub fn presentable(mut reply: Reply, verdict: &Verdict, lease: &Lease) -> Reply {
    reply.headers = headers::for_client(&reply.headers, &lease.settings.id);
    if *verdict == Verdict::Served {
        return reply;
    }
    let status = reply.status;
    let body = reply.error_body();
    let error = if *verdict == Verdict::WrongLocation {
        ApiError::new(
            403,
            "the upstream refuses requests from the gateway's location; place the Worker in a region that it serves",
        )
    } else if body.pointer("/error/type").is_none() {
        // A cloud's own message can name the project or the resource, so only its code is kept.
        let code =
            ["/error/status", "/error/code"].into_iter().map(|pointer| text_at(&body, pointer)).find(crate::is_name);
        let message = format!("the upstream answered HTTP {status} ({})", code.unwrap_or("no API error"));
        ApiError::new(if status < 400 { 502 } else { status }, message)
    } else {
        reply.body = redacted(&String::from_utf8_lossy(&reply.body), &lease.private_words()).into_bytes();
        return reply;
    };
    let mut own = Reply::from(error);
    reply.headers.append(&mut own.headers);
    Reply { headers: reply.headers, ..own }
}

/// For a file or batch that was made but could not be recorded as its key's.
pub fn unrecorded(cause: &ApiError) -> Reply {
    let mut reply = Reply::from(ApiError::new(
        502,
        format!("the upstream made the resource, but the gateway could not record it: {cause}"),
    ));
    headers::forbid_retry(&mut reply.headers);
    reply
}
