//! Follows a batch's results, a line of JSON each, as they pass to the client.

use alloc::vec::Vec;
use core::mem;

use super::{Resource, made_in};
use crate::sse::{EventTooLarge, MAX_EVENT_BYTES};

#[derive(Default)]
pub struct Results {
    line: Vec<u8>,
    made: Vec<Resource>,
}

impl Results {
    pub fn push(&mut self, chunk: &[u8]) -> Result<(), EventTooLarge> {
        for piece in chunk.split_inclusive(|byte| *byte == b'\n') {
            self.line.extend_from_slice(piece);
            if self.line.len() > MAX_EVENT_BYTES {
                return Err(EventTooLarge);
            }
            if piece.ends_with(b"\n") {
                self.end_line();
            }
        }
        Ok(())
    }

    /// Also for the end of the results, whose last line may lack a line feed.
    pub fn end_line(&mut self) {
        self.made.extend(made_in(&mem::take(&mut self.line)));
    }

    pub fn take_made(&mut self) -> Vec<Resource> {
        mem::take(&mut self.made)
    }
}
