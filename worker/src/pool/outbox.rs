//! This isolate's messages for the Pool, until `delivery` has sent them.

use std::cell::RefCell;

use tidegate_core::coordinator::message::Message;
use tidegate_core::coordinator::notification::{Completion, Notification};
use tidegate_core::coordinator::outbox::{CallKind, MessageBatch, Outbox, Receipt};
use tidegate_core::telemetry::exchanges::Exchanges;

use crate::js;

thread_local! {
    pub(super) static OUTBOX: RefCell<Outbox> = RefCell::default();
}

pub(crate) fn put(notification: Notification) {
    put_message(Message::Notification(notification));
}

pub(crate) fn put_completion(completion: Completion, holds: bool) {
    OUTBOX.with_borrow_mut(|outbox| outbox.put(Message::Notification(Notification::Closed(completion.into())), holds));
}

pub(crate) fn put_message(message: Message) {
    OUTBOX.with_borrow_mut(|outbox| outbox.put(message, false));
}

pub(crate) fn count_refused(method: &str) {
    OUTBOX.with_borrow_mut(|outbox| outbox.count_refused(method));
}

pub(crate) fn count_exchange(count: impl FnOnce(&mut Exchanges)) {
    OUTBOX.with_borrow_mut(|outbox| count(&mut outbox.exchanges));
}

/// The messages that one call carries. Dropping it settles them, also if the call is given up.
pub(super) struct InTransit {
    pub(super) batch: MessageBatch,
    pub(super) receipt: Receipt,
}

impl InTransit {
    pub(super) fn take(call_kind: CallKind) -> Self {
        Self {
            batch: OUTBOX.with_borrow_mut(|outbox| outbox.take_batch(call_kind, js::now())),
            receipt: Receipt::Unknown,
        }
    }
}

impl Drop for InTransit {
    fn drop(&mut self) {
        OUTBOX.with_borrow_mut(|outbox| outbox.settle(&self.batch, &self.receipt, js::now()));
    }
}
