//! Anthropic's protocol, whichever account speaks it. It imports only from `base`.

pub mod assembly;
pub(crate) mod model;
pub mod shape;
