//! A request's id begins with its arrival, so ids sort by time and one is found without an index.

use alloc::format;
use alloc::string::String;

use crate::base::time::Millis;

const PREFIX: &str = "tgreq_";
const HALF: usize = 12;

/// One isolate's. Ids of the same millisecond count up, and so stay in order.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct RequestIds {
    time: Millis,
    number: u64,
}

impl RequestIds {
    pub fn next(&mut self, arrived: Millis, random: impl FnOnce() -> u64) -> String {
        // The top bit is left free to count into.
        self.number = if self.time == arrived { self.number + 1 } else { random() >> 17 };
        self.time = arrived;
        request_id(arrived, self.number)
    }
}

pub(super) fn request_id(arrived: Millis, number: u64) -> String {
    format!("{PREFIX}{:0HALF$x}{:0HALF$x}", arrived.0, number & ((1 << 48) - 1))
}

pub(super) fn arrival(id: &str) -> Option<Millis> {
    let is_hex =
        |digits: &&str| digits.len() == 2 * HALF && digits.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
    u64::from_str_radix(id.strip_prefix(PREFIX).filter(is_hex)?.get(..HALF)?, 16).ok().map(Millis)
}
