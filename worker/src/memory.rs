//! Room for request bodies. An isolate has 128 MB for all its requests, and running out would end them all.
//!
//! Wasm memory never shrinks, and a freed block is soon broken up. So bodies near the limit take turns in one
//! buffer that is kept, and the others share an allowance.

use std::cell::Cell;
use std::mem;
use std::ops::Deref;

use js_sys::Uint8Array;
use tidegate_core::body::MAX_BYTES;
use tidegate_core::error::ApiError;

use crate::js;

const SHARED_BYTES: usize = 24 << 20;
const LARGEST_SHARING: usize = SHARED_BYTES / 2;
/// A few slow large bodies must not keep ordinary ones out.
const KEPT_FOR_SMALL: usize = 6 << 20;
const SMALL_BYTES: usize = 1 << 20;
const WAIT_STEP_MS: u64 = 50;
const WAIT_STEPS: u32 = 100;

thread_local! {
    static SHARED_IN_USE: Cell<usize> = const { Cell::new(0) };
    /// Absent while a request has it.
    static LARGE: Cell<Option<Vec<u8>>> = const { Cell::new(Some(Vec::new())) };
}

#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    room: Room,
}

enum Room {
    Shared(usize),
    Large,
}

impl Default for Room {
    fn default() -> Self {
        Self::Shared(0)
    }
}

impl Buffer {
    /// Waits a few seconds for room. The body is unread meanwhile, so waiting costs nothing.
    pub(crate) async fn with_room(size: usize) -> Result<Self, ApiError> {
        for _ in 0..WAIT_STEPS {
            match Self::take(size) {
                Some(buffer) => return Ok(buffer),
                None => js::pause(WAIT_STEP_MS).await,
            }
        }
        Err(overloaded())
    }

    /// A body of unknown length moves to more room as it grows. It does not wait, as it holds some already.
    pub(crate) fn append(&mut self, piece: &Uint8Array) -> Result<(), ApiError> {
        let (start, end) = (self.bytes.len(), self.bytes.len() + piece.length() as usize);
        if end > self.bytes.capacity() {
            let mut larger = Self::take(end.max(start * 3)).ok_or_else(overloaded)?;
            larger.bytes.extend_from_slice(&self.bytes);
            *self = larger;
        }
        self.bytes.resize(end, 0);
        piece.copy_to(self.bytes.get_mut(start..).unwrap_or_default());
        Ok(())
    }

    fn take(size: usize) -> Option<Self> {
        let allowance = if size <= SMALL_BYTES { SHARED_BYTES } else { SHARED_BYTES - KEPT_FOR_SMALL };
        if size <= LARGEST_SHARING && SHARED_IN_USE.get() + size <= allowance {
            SHARED_IN_USE.set(SHARED_IN_USE.get() + size);
            return Some(Self { bytes: Vec::with_capacity(size), room: Room::Shared(size) });
        }
        // A small body must not keep a large one out.
        let mut bytes = (size > LARGEST_SHARING / 4).then(|| LARGE.take()).flatten()?;
        bytes.reserve_exact(MAX_BYTES);
        Some(Self { bytes, room: Room::Large })
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.bytes.clear();
        match self.room {
            Room::Shared(size) => SHARED_IN_USE.set(SHARED_IN_USE.get().saturating_sub(size)),
            Room::Large => LARGE.set(Some(mem::take(&mut self.bytes))),
        }
    }
}

fn overloaded() -> ApiError {
    ApiError::new(529, "the gateway has no memory free for this body just now; try again").retry_after(1)
}
