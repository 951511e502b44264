//! Where callers wait for room in something that a core owns. They wait outside the lanes, in
//! their own memory, so that a full queue holds up nobody who does not need it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use event_listener::Event;

use super::waker::confined;

#[derive(Default)]
pub(crate) struct WaitQueue {
    event: Event,
    has_waiters: AtomicBool,
}

impl WaitQueue {
    /// Joins the line. The caller must then ring the core's doorbell.
    pub fn join(&self) -> impl Future<Output = ()> + use<> {
        let listener = self.event.listen();
        self.has_waiters.store(true, SeqCst);
        confined(listener)
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        self.has_waiters.load(Relaxed)
    }

    /// Lets up to `count` more callers try again.
    pub fn admit(&self, count: usize) {
        self.has_waiters.swap(false, SeqCst);
        if self.event.notify_additional(count) == count {
            self.has_waiters.store(true, Relaxed);
        }
    }
}
