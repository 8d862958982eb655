//! Sends this isolate's outbox. An isolate runs only within requests, so those that end stay on to do it.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::pin::pin;

use futures_util::future::select;
use tidegate_core::coordinator::link::CALL_DEADLINE_MS;
use tidegate_core::coordinator::message::Message;
use tidegate_core::coordinator::outbox::{Carrier, Load, Mark, Outbox, Receipt};
use tidegate_core::desk::{Closing, Note};
use tidegate_core::time::Millis;
use worker::Env;

use super::{client, parked};
use crate::{js, log};

/// How long a note waits for a ride, or for others to go with.
const RIDE_WAIT_MS: u64 = 25;
const LOOK_EVERY_MS: u64 = 100;
/// Early, since the request's 30 s may have begun well before its end, when its client left.
const PARK_AFTER_MS: u64 = 3000;
const KV_WRITE_GAP_MS: u64 = 1000;
/// With one more call, within the 30 s that a finished request may stay.
const LONGEST_STAY_MS: u64 = 28_000 - CALL_DEADLINE_MS;

thread_local! {
    static OUTBOX: RefCell<Outbox> = RefCell::default();
    /// Until then one request is waiting to send all that is here, so no other has to.
    static TENDED_UNTIL: Cell<Millis> = const { Cell::new(Millis(0)) };
}

pub(crate) fn put(note: Note) {
    put_message(Message::Note(note));
}

pub(crate) fn put_closing(closing: Closing, holds: bool) {
    OUTBOX.with_borrow_mut(|outbox| outbox.put(Message::Note(Note::Closed(closing.into())), holds));
}

pub(crate) fn put_message(message: Message) {
    OUTBOX.with_borrow_mut(|outbox| outbox.put(message, false));
}

pub(crate) fn count_refused(method: &str) {
    OUTBOX.with_borrow_mut(|outbox| outbox.count_refused(method));
}

/// The messages that one call carries. Dropping it settles them, also if the call is given up.
pub(super) struct Carried {
    pub(super) load: Load,
    pub(super) receipt: Receipt,
}

impl Carried {
    pub(super) fn load(carrier: Carrier) -> Self {
        Self { load: OUTBOX.with_borrow_mut(|outbox| outbox.load(carrier, js::now())), receipt: Receipt::Unknown }
    }
}

impl Drop for Carried {
    fn drop(&mut self) {
        OUTBOX.with_borrow_mut(|outbox| outbox.settle(&self.load, &self.receipt, js::now()));
    }
}

/// Sends what is here now, and stays until the Pool has stored it, whichever call carries it. Bills that it cannot
/// deliver soon are parked meanwhile. `then` runs once the Pool has heard it all, or has failed to.
pub(crate) async fn send(env: &Env, then: impl FnOnce()) {
    let (mark, leaves_at) = (OUTBOX.with_borrow(Outbox::mark), Millis(js::now().0 + LONGEST_STAY_MS));
    let delivering = async {
        let mut is_well = true;
        while is_well && OUTBOX.with_borrow(|outbox| outbox.has_unheard(mark)) && js::now() < leaves_at {
            is_well = step(env, mark).await;
        }
        then();
        // In an outage only a bill is worth staying for, or every refused request would.
        let is_owed = |outbox: &Outbox| outbox.has_precious(mark);
        while OUTBOX.with_borrow(is_owed) && js::now() < leaves_at {
            if !step(env, mark).await {
                js::pause(LOOK_EVERY_MS).await;
            }
        }
    };
    select(pin!(delivering), pin!(park(env, mark))).await;
    let needless = OUTBOX.with_borrow_mut(Outbox::take_needless_parcels);
    if !needless.is_empty() {
        js::pause(KV_WRITE_GAP_MS).await;
        let _already_logged = Box::pin(js::within(CALL_DEADLINE_MS, parked::delete(env, &needless))).await;
    }
}

/// Makes a call, or waits a little for another's. False if the Pool is in trouble.
async fn step(env: &Env, mark: Mark) -> bool {
    if OUTBOX.with_borrow(|outbox| outbox.awaits_flush(mark, js::now())) {
        return client::flush(env).await;
    }
    js::pause(LOOK_EVERY_MS).await;
    true
}

/// Never ends.
async fn park(env: &Env, mark: Mark) {
    js::pause(PARK_AFTER_MS).await;
    while OUTBOX.with_borrow(|outbox| outbox.needs_parking(mark)) {
        match js::random().ok().and_then(|random| OUTBOX.with_borrow_mut(|outbox| outbox.parcel(random, js::now()))) {
            Some(parcel) if Box::pin(parked::put(env, &parcel)).await.is_ok() => {
                OUTBOX.with_borrow_mut(|outbox| outbox.parked(&parcel));
            }
            _ => js::pause(KV_WRITE_GAP_MS).await,
        }
    }
    pending().await
}

/// Sends the outbox and flushes the log after a short wait for a ride, unless another request is waiting to.
pub(crate) async fn send_soon(env: &Env) {
    /// Dropped when the wait ends, or is given up.
    struct Tending;
    impl Drop for Tending {
        fn drop(&mut self) {
            TENDED_UNTIL.set(Millis(0));
            log::flush();
        }
    }
    let now = js::now();
    if now < TENDED_UNTIL.get() {
        return;
    }
    TENDED_UNTIL.set(now.plus_secs(1));
    let tending = Tending;
    js::pause(RIDE_WAIT_MS).await;
    drop(tending);
    send(env, || ()).await;
}
