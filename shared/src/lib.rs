//! Everything Tidegate decides. Time and randomness come in as arguments; I/O stays with the caller.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod account;
mod accounts;
pub mod admin;
pub mod auth;
pub mod backup;
mod base;
pub mod body;
pub mod call;
pub mod catalogue;
pub mod classify;
pub mod config;
pub mod coordinator;
pub mod desk;
pub mod error;
pub mod failover;
pub mod features;
mod fields;
pub mod headers;
pub mod health;
mod json;
pub mod keys;
pub mod limits;
pub mod money;
pub mod oauth;
pub mod operation;
pub mod pace;
pub mod passthrough;
pub mod pool;
pub mod prices;
pub mod provider;
mod refresh;
pub mod resources;
pub mod room;
pub mod routing;
pub mod scope;
pub mod secret;
pub mod spending;
pub mod splice;
pub mod sse;
pub mod stats;
pub mod time;
pub mod usage;
pub mod vault;
pub mod wire;

pub use fields::is_name;
