//! A limit of requests a minute, as a bucket that refills evenly. Anthropic's own limits work this way.

use serde::{Deserialize, Serialize};

use super::time::Millis;

const MINUTE_US: u64 = 60_000_000;

/// When the bucket is full again, in microseconds since the epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenBucket(u64);

impl TokenBucket {
    /// When the next request may go, if not now.
    pub fn available_at(self, rpm: u64, now: Millis) -> Option<Millis> {
        Some(Millis((self.0 + step(rpm)).saturating_sub(MINUTE_US).div_ceil(1000))).filter(|at| *at > now)
    }

    pub fn take(&mut self, rpm: u64, now: Millis) {
        self.0 = self.0.max(now.0.saturating_mul(1000)) + step(rpm);
    }
}

fn step(rpm: u64) -> u64 {
    MINUTE_US / rpm.max(1)
}
