//! Building blocks that know nothing about Claude: time, money, secrets, errors, and reading and splicing JSON.

pub mod error;
pub(crate) mod eviction;
pub mod fields;
pub(crate) mod json;
pub mod money;
pub(crate) mod redact;
pub mod secret;
pub mod splice;
pub mod time;
pub mod token_bucket;
pub mod urls;
