//! This isolate's notes for the Pool. Those that bear on the next lease ride along with it, and the rest go in
//! batches. So a busy isolate makes about one Pool call for each request, not two.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use tidegate_core::desk::Note;
use tidegate_core::time::Millis;
use worker::Env;

use super::{Command, call};
use crate::{js, log};

/// How long a note waits for a ride, or for others to go with.
const RIDE_WAIT_MS: u64 = 25;
/// The pauses between looks at whether it has been heard, within the 30 s that a finished request may linger.
const CHECK_PAUSES_MS: [u64; 6] = [0, 100, 1000, 3000, 7000, 10_000];
/// A call that has not come back by then is taken to be lost.
const CARRIED_SECS: u64 = 10;
/// While the Pool is down, the oldest notes go first.
const MOST_NOTES: usize = 2000;

struct Entry {
    number: u64,
    note: Rc<Note>,
    bears_on_leases: bool,
    carried_until: Millis,
}

#[derive(Default)]
struct Outbox {
    entries: VecDeque<Entry>,
    last_number: u64,
    /// By method.
    refused: BTreeMap<String, u64>,
    /// Until then one request is waiting to send all that is here, so no other has to.
    tended_until: Millis,
}

thread_local! {
    static OUTBOX: RefCell<Outbox> = RefCell::default();
}

/// The notes that one call carries.
#[derive(Default)]
pub(super) struct Load {
    pub(super) notes: Vec<Rc<Note>>,
    numbers: Vec<u64>,
}

impl Outbox {
    fn put(&mut self, note: Note, bears_on_leases: bool) {
        self.last_number += 1;
        self.entries.push_back(Entry {
            number: self.last_number,
            note: note.into(),
            bears_on_leases,
            carried_until: Millis(0),
        });
        if self.entries.len() > MOST_NOTES {
            self.entries.pop_front();
        }
    }
}

pub(crate) fn put(note: Note) {
    OUTBOX.with_borrow_mut(|outbox| outbox.put(note, true));
}

/// For a note that no lease needs to know of, and so need not wait for.
pub(crate) fn put_routine(note: Note) {
    OUTBOX.with_borrow_mut(|outbox| outbox.put(note, false));
}

/// A stranger's request must not cost a call, so it is only counted.
pub(crate) fn count_refused(method: &str) {
    OUTBOX.with_borrow_mut(|outbox| *outbox.refused.entry(method.into()).or_default() += 1);
}

pub(super) fn load(is_lease: bool) -> Load {
    OUTBOX.with_borrow_mut(|outbox| {
        if is_lease && !outbox.entries.iter().any(|entry| entry.bears_on_leases) {
            return Load::default();
        }
        while let Some((method, count)) = outbox.refused.pop_first() {
            outbox.put(Note::Refused { method, count }, false);
        }
        let (mut load, now) = (Load::default(), js::now());
        for entry in outbox.entries.iter_mut().filter(|entry| entry.carried_until <= now) {
            entry.carried_until = now.plus_secs(CARRIED_SECS);
            load.notes.push(Rc::clone(&entry.note));
            load.numbers.push(entry.number);
        }
        load
    })
}

impl Load {
    pub(super) fn delivered(self, heard: bool) {
        OUTBOX.with_borrow_mut(|outbox| {
            outbox.entries.retain_mut(|entry| {
                let carried = self.numbers.binary_search(&entry.number).is_ok();
                if carried {
                    entry.carried_until = Millis(0);
                }
                // These can be heard twice without harm. Any other note is sent once.
                let repeatable = matches!(*entry.note, Note::Closed(_) | Note::Alive(_));
                !carried || (!heard && repeatable)
            });
        });
    }
}

/// Sends what is here now, and stays until the Pool has heard it, whichever call carries it.
pub(crate) async fn send(env: &Env) {
    let last = OUTBOX.with_borrow(|outbox| outbox.last_number);
    for pause in CHECK_PAUSES_MS {
        let unheard = |at_rest: bool| {
            let counts = |entry: &Entry| entry.number <= last && (!at_rest || entry.carried_until <= js::now());
            OUTBOX.with_borrow(|outbox| outbox.entries.iter().any(counts))
        };
        if !unheard(false) {
            return;
        }
        js::pause(pause).await;
        if unheard(true) {
            let _already_logged = call::<()>(env, &Command::Nothing).await;
        }
    }
}

/// Gives the work of sending, and of flushing the log, after a short wait for a ride, unless another request has that already.
pub(crate) fn send_soon(env: Env) -> Option<impl Future<Output = ()>> {
    let now = js::now();
    if OUTBOX.with_borrow(|outbox| now < outbox.tended_until) {
        return None;
    }
    OUTBOX.with_borrow_mut(|outbox| outbox.tended_until = now.plus_secs(1));
    Some(async move {
        js::pause(RIDE_WAIT_MS).await;
        OUTBOX.with_borrow_mut(|outbox| outbox.tended_until = Millis(0));
        log::flush();
        send(&env).await;
    })
}
