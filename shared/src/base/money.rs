//! Dollars, as whole billionths, so that sums are exact.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NanoUsd(pub u64);

impl NanoUsd {
    /// For an amount that a person wrote.
    pub fn from_usd(usd: f64) -> Self {
        Self((usd * 1e9 + 0.5) as u64)
    }

    /// For showing only.
    pub fn usd(self) -> f64 {
        self.0 as f64 / 1e9
    }

    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    #[must_use]
    pub fn minus(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}
