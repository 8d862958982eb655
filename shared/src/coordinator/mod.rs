//! How many isolates deal with one Pool that can fail, or be of another release.

pub mod closed;
pub mod link;
pub mod message;
pub mod outbox;
