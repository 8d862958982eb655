//! Frees what a request held when the runtime cut it off.
//!
//! A request's work ends 30 s after its reply does, or its client leaves, and then its future is neither polled nor
//! dropped. So the isolate keeps each future, and a later request drops those whose heartbeat has stopped.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use tidegate_core::base::time::Millis;

use crate::js::{self, Heartbeat};

const BEAT_MS: u32 = 2000;
const SILENT_SECS: u64 = 5;
/// A machine that was suspended has silent tasks too, until their overdue timers have run.
const SECOND_LOOK_MS: u64 = 1000;

type Work = Rc<RefCell<Option<Pin<Box<dyn Future<Output = ()>>>>>>;

struct Running {
    work: Work,
    began: Millis,
    heartbeat: Heartbeat,
}

thread_local! {
    static RUNNING: RefCell<BTreeMap<u64, Running>> = const { RefCell::new(BTreeMap::new()) };
    static LAST_NUMBER: Cell<u64> = const { Cell::new(0) };
    static NEXT_LOOK: Cell<Millis> = const { Cell::new(Millis(0)) };
}

pub(crate) struct Task {
    number: u64,
    work: Work,
}

impl Task {
    pub(crate) fn new(work: impl Future<Output = ()> + 'static, now: Millis) -> Self {
        let (number, work): (_, Work) = (LAST_NUMBER.get() + 1, Rc::new(RefCell::new(Some(Box::pin(work)))));
        LAST_NUMBER.set(number);
        let running = Running { work: Rc::clone(&work), began: now, heartbeat: Heartbeat::new(BEAT_MS) };
        RUNNING.with_borrow_mut(|all| all.insert(number, running));
        Self { number, work }
    }
}

impl Future for Task {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if self.work.borrow_mut().as_mut().is_some_and(|work| work.as_mut().poll(context).is_pending()) {
            return Poll::Pending;
        }
        if let Some(running) = RUNNING.with_borrow_mut(|all| all.remove(&self.number)) {
            running.heartbeat.stop();
        }
        Poll::Ready(())
    }
}

/// Gives the work of dropping the tasks that were cut off, if there may be any.
pub(crate) fn reap(now: Millis) -> Option<impl Future<Output = ()>> {
    if now < NEXT_LOOK.get() {
        return None;
    }
    NEXT_LOOK.set(now.plus_secs(1));
    let since = now.minus_secs(SILENT_SECS);
    let is_silent = move |running: &Running| running.began < since && running.heartbeat.last() < since;
    RUNNING.with_borrow(|all| all.values().any(is_silent)).then_some(async move {
        js::pause(SECOND_LOOK_MS).await;
        let dead: Vec<_> = RUNNING.with_borrow_mut(|all| all.extract_if(.., |_, running| is_silent(running)).collect());
        for (_, running) in dead {
            js::disown(running.work.take());
        }
    })
}
