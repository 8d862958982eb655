//! Wall-clock instants, supplied by the caller.

use serde::{Deserialize, Serialize};

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Millis(pub u64);

impl Millis {
    #[must_use]
    pub fn plus_secs(self, secs: u64) -> Self {
        Self(self.0.saturating_add(secs.saturating_mul(1000)))
    }

    /// Rounded up, so that a client which waits this long is never early.
    pub fn secs_until(self, later: Self) -> u64 {
        later.0.saturating_sub(self.0).div_ceil(1000)
    }

    pub(crate) fn utc(self) -> chrono::DateTime<chrono::Utc> {
        i64::try_from(self.0).ok().and_then(chrono::DateTime::from_timestamp_millis).unwrap_or_default()
    }

    pub(crate) fn from_unix_secs(secs: i64) -> Option<Self> {
        u64::try_from(secs).ok().map(|secs| Self(0).plus_secs(secs))
    }
}
