//! Memory for request bodies. An isolate has 128 MB for all its requests, and running out would end them all.
//!
//! Wasm memory never shrinks, and a freed block is soon broken up. So bodies near the limit take turns in one
//! buffer that is kept, and the others share an allowance.

use std::cell::{Cell, RefCell};
use std::mem;
use std::ops::Deref;

use js_sys::Uint8Array;
use tidegate_core::access::keys::Caller;
use tidegate_core::access::memory_budget::{self, MAX_CLAIM_BYTES, MemoryBudget};
use tidegate_core::base::error::ApiError;
use tidegate_core::wire::body::MAX_BYTES;

use crate::js;

const WAIT_STEP_MS: u64 = 50;
const WAIT_STEPS: u32 = 100;

thread_local! {
    static SHARED: RefCell<MemoryBudget> = RefCell::default();
    /// Absent while a request has it.
    static LARGE: Cell<Option<Vec<u8>>> = const { Cell::new(Some(Vec::new())) };
}

/// A part of the allowance.
pub(crate) struct Claim {
    caller: Caller,
    size: usize,
}

impl Claim {
    pub(crate) fn take(caller: Caller, size: usize) -> Option<Self> {
        SHARED.with_borrow_mut(|budget| budget.claim(caller, size)).then(|| Self { caller, size })
    }

    /// Waits until a body would fit beside it. Requests that each held one and waited for the other would block each other.
    pub(crate) async fn beside_body(caller: Caller, size: usize, body: usize) -> Result<Self, ApiError> {
        waiting(|| Self::take(caller, size).filter(|_| Buffer::take(caller, body).is_some())).await
    }

    /// It does not wait. If it fails, nothing is claimed any more.
    pub(crate) fn resize(&mut self, size: usize) -> Result<(), ApiError> {
        SHARED.with_borrow_mut(|budget| {
            let held = mem::take(&mut self.size);
            budget.release(self.caller, held.saturating_sub(size));
            if size > held {
                budget.release(self.caller, held);
                budget.claim(self.caller, size).then_some(()).ok_or_else(overloaded)?;
            }
            self.size = size;
            Ok(())
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        SHARED.with_borrow_mut(|budget| budget.release(self.caller, self.size));
    }
}

pub(crate) struct Buffer {
    bytes: Vec<u8>,
    caller: Caller,
    /// Absent for the large buffer.
    claim: Option<Claim>,
    /// The same bytes as the runtime has them, if they came in one piece. The first attempt takes them, so that they
    /// are never held beside an edited copy.
    pub(crate) original: Cell<Option<Uint8Array>>,
}

impl Buffer {
    /// Waits a few seconds for memory. The body is unread meanwhile, so waiting costs nothing.
    pub(crate) async fn within_budget(caller: Caller, size: usize) -> Result<Self, ApiError> {
        waiting(|| Self::take(caller, size)).await
    }

    /// The large buffer is every caller's only one, so it never may.
    pub(crate) fn may_wait(&self) -> bool {
        self.claim.is_some() && SHARED.with_borrow(|budget| budget.has_room_to_wait(self.caller))
    }

    /// Adds so many bytes, for the caller to fill. A body of unknown length moves to a larger buffer as it grows. It
    /// does not wait, as it holds some already.
    pub(crate) fn grow(&mut self, more: usize) -> Result<&mut [u8], ApiError> {
        let (start, end) = (self.bytes.len(), self.bytes.len() + more);
        if end > self.bytes.capacity() {
            let mut larger =
                Self::take(self.caller, memory_budget::estimated_claim(end, start * 3)).ok_or_else(overloaded)?;
            larger.bytes.extend_from_slice(&self.bytes);
            *self = larger;
        }
        self.bytes.resize(end, 0);
        Ok(self.bytes.get_mut(start..).unwrap_or_default())
    }

    fn take(caller: Caller, size: usize) -> Option<Self> {
        if let claim @ Some(_) = Claim::take(caller, size) {
            return Some(Self { bytes: Vec::with_capacity(size), caller, claim, original: Cell::default() });
        }
        // A small body must not keep a large one out.
        let mut bytes = (size > MAX_CLAIM_BYTES / 4).then(|| LARGE.take()).flatten()?;
        bytes.reserve_exact(MAX_BYTES);
        Some(Self { bytes, caller, claim: None, original: Cell::default() })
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
        if self.claim.is_none() {
            self.bytes.clear();
            LARGE.set(Some(mem::take(&mut self.bytes)));
        }
    }
}

async fn waiting<T>(take: impl Fn() -> Option<T>) -> Result<T, ApiError> {
    for _ in 0..WAIT_STEPS {
        match take() {
            Some(taken) => return Ok(taken),
            None => js::pause(WAIT_STEP_MS).await,
        }
    }
    Err(overloaded())
}

fn overloaded() -> ApiError {
    ApiError::new(529, "the gateway has no memory free for this body just now; try again").retry_after(1)
}
