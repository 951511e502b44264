//! Returns finished transfers from the pool's threads to the thread that submitted them.
//!
//! The first completion of a batch signals the descriptor. The descriptor then stays readable, and
//! further completions cost no system call, until the owner finds the queue empty.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::device::Completion;
use crate::event_fd::EventFd;

pub(super) struct CompletionQueue {
    finished: Mutex<VecDeque<Completion>>,
    /// Whether `ready` has been signalled or is about to be. It changes only while `finished` is
    /// locked, and is always set if `finished` is not empty.
    is_signalled: AtomicBool,
    ready: EventFd,
}

impl CompletionQueue {
    /// A queue that holds `depth` completions without allocating.
    pub fn new(depth: usize) -> io::Result<Self> {
        Ok(Self {
            finished: Mutex::new(VecDeque::with_capacity(depth)),
            is_signalled: AtomicBool::new(false),
            ready: EventFd::new()?,
        })
    }

    fn finished(&self) -> MutexGuard<'_, VecDeque<Completion>> {
        self.finished.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn ready_fd(&self) -> BorrowedFd<'_> {
        self.ready.as_fd()
    }

    pub fn push(&self, completion: Completion) {
        let mut finished = self.finished();
        finished.push_back(completion);
        let was_signalled = self.is_signalled.swap(true, Relaxed);
        // Unlock first, because the owner may preempt this thread as soon as it is woken.
        drop(finished);
        if !was_signalled {
            self.ready.signal();
        }
    }

    /// Moves all completions to `out`, which must be empty. If there are none, clears the signal.
    #[inline]
    pub fn collect(&self, out: &mut VecDeque<Completion>) {
        if !self.is_signalled.load(Relaxed) {
            return;
        }
        std::mem::swap(&mut *self.finished(), out);
        // If the signal is still on its way, a later call clears it.
        if !out.is_empty() || !self.ready.drain() {
            return;
        }
        let mut finished = self.finished();
        std::mem::swap(&mut *finished, out);
        self.is_signalled.store(!out.is_empty(), Relaxed);
        drop(finished);
        if !out.is_empty() {
            // These arrived during the drain, and relied on the signal that it cleared.
            self.ready.signal();
        }
    }
}
