//! Everything Tidegate decides. Time and randomness come in as arguments; I/O stays with the caller.
//!
//! The modules are layers, and each uses only those before it: [`base`], [`wire`], [`accounts`], [`settings`],
//! [`access`], [`routing`], [`provider`], [`openai`], [`telemetry`], [`coordinator`].
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod access;
pub mod accounts;
pub mod base;
#[cfg(not(feature = "compat-check"))]
mod compat;
pub mod coordinator;
pub mod openai;
pub mod provider;
pub mod routing;
pub mod settings;
pub mod telemetry;
pub mod wire;

#[cfg(not(feature = "compat-check"))]
#[doc(hidden)]
pub use compat::*;
