//! Workload identity: a platform's identity token is exchanged for a short-lived token of the gateway's.
//!
//! An [`exchange`] names a [`rule`] and brings an [`assertion`]. That has to pass every [`check`], one of them against
//! the issuer's [`jwks`], which [`issuer`] fetches. It then stands for a [`workload`].

pub mod assertion;
pub mod check;
pub mod exchange;
pub mod issuer;
pub mod jwks;
mod pattern;
pub mod rule;
pub mod shared_issuers;
pub mod workload;
