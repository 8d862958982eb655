//! Which account serves a request, and the evidence on which one is passed over.

pub(crate) mod breaker;
pub(crate) mod exclusion;
pub(crate) mod inquiry;
pub(crate) mod preference;
pub mod probe;
pub(crate) mod queue;
