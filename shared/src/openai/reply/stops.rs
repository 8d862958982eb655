//! Ends a text at a stop sequence of white space alone, which the upstream cannot be given.

use alloc::string::String;
use core::mem;

use crate::base::json;

#[derive(Default)]
pub(super) struct BlankStops {
    /// An end of the text so far that could begin a sequence.
    held: String,
    pub(super) has_stopped: bool,
}

impl BlankStops {
    /// Gives what can go out now. Both are escaped.
    pub(super) fn pass(&mut self, piece: &str, stops: &[String]) -> String {
        // Half of a surrogate pair is no white space.
        let Some(decoded) = json::unescaped(piece) else { return self.release() + piece };
        let text = mem::take(&mut self.held) + &decoded;
        let found = stops.iter().filter_map(|stop| text.find(stop)).min();
        self.has_stopped = found.is_some();
        let could_begin =
            |at: &usize| text.get(*at..).is_some_and(|end| stops.iter().any(|stop| stop.starts_with(end)));
        let end = found.or_else(|| (text.trim_end().len()..text.len()).find(could_begin)).unwrap_or(text.len());
        let (passed, held) = text.split_at_checked(end).unwrap_or((&text, ""));
        self.held = if self.has_stopped { String::new() } else { held.into() };
        json::escape(passed)
    }

    pub(super) fn release(&mut self) -> String {
        json::escape(&mem::take(&mut self.held))
    }
}
