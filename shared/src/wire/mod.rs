//! Anthropic's protocol, whichever account speaks it. It imports only from `base`.

pub(crate) mod model;
pub mod shape;
