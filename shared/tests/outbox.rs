#![cfg(test)]

use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::message::Message;
use tidegate_core::coordinator::notification::Notification;
use tidegate_core::coordinator::outbox::{CallKind, Outbox, Receipt};
use tidegate_core::routing::request::RequestId;

#[test]
fn messages_ride_with_the_next_lease_unless_they_may_be_what_was_not_understood() {
    for (receipt, riding) in [(Receipt::Unhandled, 3), (Receipt::NotUnderstood, 0)] {
        let (mut outbox, now) = (Outbox::default(), Millis(1));
        for id in 0..3 {
            outbox.put(Message::Notification(Notification::Alive(RequestId(id))), false);
        }
        let refused = outbox.take_batch(CallKind::Lease, now);
        outbox.settle(&refused, &receipt, now);
        assert_eq!(outbox.take_batch(CallKind::Lease, now).messages().count(), riding);
    }
}
