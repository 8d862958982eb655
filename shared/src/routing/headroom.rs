//! Follows Anthropic's rate-limit buckets between replies, to place work before a 429 comes.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;

use serde::{Deserialize, Serialize};

use super::member::Member;
use crate::base::time::Millis;
use crate::wire::headers::Headers;

const METERS: [&str; 4] = ["requests", "tokens", "input-tokens", "output-tokens"];
/// A bucket is full after a minute, so an older gauge says nothing.
const FORGOTTEN_SECS: u64 = 120;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Meter {
    limit: f64,
    level: f64,
    refill_per_ms: f64,
}

/// The rate-limit headers of one reply.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RateLimitReading([Option<Meter>; 4]);

impl RateLimitReading {
    pub fn of(headers: &Headers, now: Millis) -> Option<Self> {
        let meters = METERS.map(|meter| {
            let header = |part| headers.get(&format!("anthropic-ratelimit-{meter}-{part}"));
            let number = |part| header(part)?.trim().parse::<u64>().ok().map(|number| number as f64);
            let (limit, level) = (number("limit").filter(|limit| *limit > 0.0)?, number("remaining")?);
            // The time is given in whole seconds, so a near one tells too little.
            let full_in = header("reset").and_then(|time| Millis::from_rfc3339(time)?.0.checked_sub(now.0));
            let refill_per_ms = match full_in.filter(|ms| *ms >= 3000 && level < limit) {
                Some(ms) => (limit - level) / ms as f64,
                None => limit / 60_000.0,
            };
            Some(Meter { limit, level, refill_per_ms })
        });
        meters.iter().any(Option::is_some).then_some(Self(meters))
    }

    fn after(&self, ms: u64, load: Load) -> Self {
        let mut later = self.clone();
        for (meter, taken) in later.0.iter_mut().zip(load.by_meter()) {
            if let Some(meter) = meter {
                meter.level = (meter.level + meter.refill_per_ms * ms as f64).min(meter.limit) - taken;
            }
        }
        later
    }
}

/// Requests, and a guess at the input tokens that they are metered for.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Load {
    requests: u64,
    tokens: u64,
}

impl Load {
    fn by_meter(self) -> [f64; 4] {
        [self.requests, self.tokens, self.tokens, 0].map(|count| count as f64)
    }
}

/// Where an attempt stood in the run of leases. Its reply cannot have counted the later ones.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    at: Millis,
    leased: Load,
}

#[derive(Default)]
struct Gauge {
    reading: RateLimitReading,
    at: Millis,
    leased: Load,
    /// How many leases the newest reading had seen.
    read_through: u64,
}

/// What an account would have left after one more call.
pub(super) struct Headroom {
    /// Of its tightest limit. `None` if it reports none.
    pub(super) share: Option<f64>,
    pub(super) wait_ms: u64,
}

/// By quota group or account, and lane.
#[derive(Default)]
pub(super) struct Gauges(BTreeMap<String, Gauge>);

impl Gauges {
    pub(super) fn headroom(&self, member: &Member, lane: &str, tokens: u64, now: Millis) -> Headroom {
        let gauge = self.0.get(&name(member, lane)).filter(|gauge| now < gauge.at.plus_secs(FORGOTTEN_SECS));
        let reading = gauge.map(|gauge| gauge.reading.after(now.0.saturating_sub(gauge.at.0), Load::default()));
        let mut headroom = Headroom { share: None, wait_ms: 0 };
        for (meter, need) in reading.unwrap_or_default().0.iter().zip(Load { requests: 1, tokens }.by_meter()) {
            let Some(meter) = meter else { continue };
            let left = meter.level - need.clamp(1.0, meter.limit);
            headroom.share = Some(headroom.share.unwrap_or(1.0).min(left / meter.limit));
            if left < 0.0 {
                headroom.wait_ms = headroom.wait_ms.max(((-left / meter.refill_per_ms) as u64).saturating_add(1));
            }
        }
        headroom
    }

    pub(super) fn take(&mut self, member: &Member, lane: &str, tokens: u64, now: Millis) -> Checkpoint {
        self.0.retain(|_, gauge| now < gauge.at.plus_secs(FORGOTTEN_SECS));
        let gauge = self.0.entry(name(member, lane)).or_default();
        gauge.reading = gauge.reading.after(now.0.saturating_sub(gauge.at.0), Load { requests: 1, tokens });
        gauge.leased = Load { requests: gauge.leased.requests + 1, tokens: gauge.leased.tokens.saturating_add(tokens) };
        gauge.at = now;
        Checkpoint { at: now, leased: gauge.leased }
    }

    pub(super) fn observe(
        &mut self,
        member: &Member,
        lane: &str,
        mark: Checkpoint,
        reading: &RateLimitReading,
        now: Millis,
    ) {
        let Some(gauge) = self.0.get_mut(&name(member, lane)) else { return };
        if (gauge.read_through + 1..=gauge.leased.requests).contains(&mark.leased.requests) {
            let tokens = gauge.leased.tokens.saturating_sub(mark.leased.tokens);
            let since = Load { requests: gauge.leased.requests - mark.leased.requests, tokens };
            gauge.reading = reading.after(0, since).after(now.0.saturating_sub(mark.at.0), Load::default());
            (gauge.at, gauge.read_through) = (now, mark.leased.requests);
        }
    }
}

fn name(member: &Member, lane: &str) -> String {
    match &member.account.settings.quota_group {
        Some(group) => format!("group {group} {lane}"),
        None => format!("account {} {lane}", member.id()),
    }
}
