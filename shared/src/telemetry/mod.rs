//! What happened: the record of a request, usage and cost, and counters. Nothing here affects a request.

pub mod exchanges;
pub mod spending;
pub mod stats;
pub mod summary;
