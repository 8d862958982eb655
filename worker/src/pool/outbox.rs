//! This isolate's notes for the Pool. They ride along with its next call, so a busy isolate makes one Pool call
//! for each request, not two.

use std::cell::RefCell;

use tidegate_core::desk::Note;
use worker::Env;

use super::{Command, call};
use crate::js;

/// How long a note waits for another request to take it along.
const RIDE_WAIT_MS: u64 = 25;
const RETRY_PAUSES_MS: [u64; 3] = [0, 1000, 5000];
/// While the Pool is down, the oldest notes go first.
const MOST_NOTES: usize = 2000;

thread_local! {
    static NOTES: RefCell<Vec<Note>> = const { RefCell::new(Vec::new()) };
}

pub(crate) fn put(note: Note) {
    NOTES.with_borrow_mut(|notes| notes.push(note));
}

/// A stranger's request must not cost a call, so it is only counted.
pub(crate) fn count_refused(refused: &str) {
    NOTES.with_borrow_mut(|notes| {
        let counted = notes.iter_mut().find_map(|note| match note {
            Note::Refused { method, count } if method == refused => Some(count),
            _ => None,
        });
        match counted {
            Some(count) => *count += 1,
            None => notes.push(Note::Refused { method: refused.into(), count: 1 }),
        }
    });
}

pub(super) fn take() -> Vec<Note> {
    NOTES.take()
}

/// Only closing notes can be heard twice without harm.
pub(super) fn put_back(unheard: Vec<Note>) {
    NOTES.with_borrow_mut(|notes| {
        notes.splice(..0, unheard.into_iter().filter(|note| matches!(note, Note::Closed(_))));
        notes.drain(..notes.len().saturating_sub(MOST_NOTES));
    });
}

pub(crate) async fn send(env: &Env) {
    for pause in RETRY_PAUSES_MS {
        js::pause(pause).await;
        if NOTES.with_borrow(Vec::is_empty) || call::<()>(env, &Command::Nothing).await.is_ok() {
            return;
        }
    }
}

pub(crate) async fn send_unless_taken(env: &Env, own: impl Fn(&Note) -> bool) {
    js::pause(RIDE_WAIT_MS).await;
    if NOTES.with_borrow(|notes| notes.iter().any(own)) {
        send(env).await;
    }
}
