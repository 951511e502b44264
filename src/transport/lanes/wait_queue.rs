//! Where callers wait for room in a lane or in one of a shard's queues. They wait outside the
//! lanes, in their own memory, so a full queue delays only the callers that need it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use event_listener::Event;

use super::waker::with_wrapped_waker;

#[derive(Default)]
pub(crate) struct WaitQueue {
    event: Event,
    has_waiters: AtomicBool,
}

impl WaitQueue {
    /// Joins the queue, and returns a future that is ready when the caller should retry. The caller
    /// must then ring the core's doorbell.
    pub fn join(&self) -> impl Future<Output = ()> + use<> {
        let listener = self.event.listen();
        self.has_waiters.store(true, SeqCst);
        with_wrapped_waker(listener)
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        self.has_waiters.load(Relaxed)
    }

    /// Wakes up to `count` more waiters, so that they retry.
    pub fn wake(&self, count: usize) {
        self.has_waiters.swap(false, SeqCst);
        if self.event.notify_additional(count) == count {
            self.has_waiters.store(true, Relaxed);
        }
    }
}
