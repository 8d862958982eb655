//! What a request needs of an account.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};

use crate::features::Features;

/// Anthropic meters these apart, so a throttle on one leaves the others in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bucket {
    Messages,
    Fast,
    CountTokens,
    Models,
    Uploads,
    Batches,
    /// Reading, cancelling or deleting a file or batch, which only its account can do.
    Lookups,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lane {
    pub bucket: Bucket,
    pub model: Option<String>,
    /// A batch's, an advisor's or a fallback's.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub more_models: Vec<String>,
    pub features: Features,
}

impl Lane {
    /// Only these calls count toward an account's `rpm`.
    pub(super) fn is_message(&self) -> bool {
        matches!(self.bucket, Bucket::Messages | Bucket::Fast)
    }

    pub(crate) fn model_checksum(&self) -> u32 {
        crc32fast::hash(self.model.as_deref().unwrap_or_default().as_bytes())
    }

    pub(crate) fn models(&self) -> impl Iterator<Item = &String> {
        self.model.iter().chain(&self.more_models)
    }

    pub(super) fn name(&self) -> String {
        // Escaped, so that no model name can spell another lane.
        let model = self.model.as_deref().unwrap_or_default().replace('(', "%28");
        match self.bucket {
            Bucket::Messages => model,
            Bucket::Fast => format!("{model} (fast mode)"),
            Bucket::CountTokens => format!("{model} (token counting)"),
            Bucket::Models => "(model list)".into(),
            Bucket::Uploads => "(uploads)".into(),
            Bucket::Batches => "(batches)".into(),
            Bucket::Lookups => "(files and batches)".into(),
        }
    }
}
