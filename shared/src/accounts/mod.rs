//! Upstream accounts: their credentials, and what each can serve. It imports only from `wire` and `base`.

pub(crate) mod capabilities;
mod models;
