//! Talk to a Tidegate gateway's admin API, keep profiles for it, and sign in to clouds ([`login`]).
//!
//! ```no_run
//! use tidegate::client::Client;
//! use tidegate_core::base::secret::Secret;
//!
//! let client = Client::new("http://127.0.0.1:8787", Secret::new("the admin token"))?;
//! println!("{} available", client.pool()?.counts.accounts_available);
//! # Ok::<(), tidegate::client::Error>(())
//! ```

pub mod client;
pub mod login;
pub mod profile;
pub mod system;
