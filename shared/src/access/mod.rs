//! Who may call, and how much: gateway keys, their limits, and their share of memory.

pub mod keys;
pub mod limits;
pub mod memory_budget;
