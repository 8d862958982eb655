//! What, beside its model and features, makes one request like another to an account that refuses it.

use alloc::collections::BTreeSet;
use alloc::string::String;

use serde::{Deserialize, Serialize};

use crate::base::fields::is_name;

/// Further flags are sent upstream, but never probed or dropped.
const MAX_BETAS: usize = 32;
/// Any account takes these, so they tell no request from another.
const COMMON_MEMBERS: [&str; 6] = ["model", "messages", "max_tokens", "stream", "system", "metadata"];

/// It holds names from the protocol, and nothing of a prompt.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Shape {
    /// Of the names of the body's members and of the beta flags, in any order.
    pub(crate) checksum: u32,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) betas: BTreeSet<String>,
}

impl Shape {
    pub(crate) fn add_member(&mut self, name: &str) {
        if !COMMON_MEMBERS.contains(&name) {
            self.add_name(name);
        }
    }

    pub(crate) fn add_beta(&mut self, beta: &str) {
        self.add_name(beta);
        if self.betas.len() < MAX_BETAS && is_name(&beta) {
            self.betas.insert(beta.into());
        }
    }

    pub(crate) fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    fn add_name(&mut self, name: &str) {
        self.checksum = self.checksum.wrapping_add(crc32fast::hash(name.as_bytes()));
    }
}
