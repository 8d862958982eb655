//! An access token, and when it is due for a refresh.

use serde::{Deserialize, Serialize};

use crate::base::secret::Secret;
use crate::base::time::Millis;

const REFRESH_ON_USE_MS: u64 = 60_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Token {
    pub access: Option<Secret>,
    pub expires: Option<Millis>,
    /// When the Pool got it; absent for an uploaded token.
    pub obtained: Option<Millis>,
}

impl Token {
    pub(crate) fn ms_left(&self, now: Millis) -> u64 {
        self.access.as_ref().and(self.expires).map_or(0, |expires| expires.0.saturating_sub(now.0))
    }

    /// A token that lives for under two minutes is used for half its life, or every call would refresh.
    pub(crate) fn is_due(&self, now: Millis) -> bool {
        let half_life = self.obtained.map_or(u64::MAX, |obtained| self.ms_left(obtained) / 2);
        self.ms_left(now) <= REFRESH_ON_USE_MS.min(half_life)
    }
}
