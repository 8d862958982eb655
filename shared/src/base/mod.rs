//! Tools that know nothing about Claude. They import from no other layer.

pub(crate) mod redact;
