//! Wakes a parked executor without losing a wake-up.
//!
//! The executor arms the doorbell, checks for work once more, and parks. A sender publishes its
//! work and then rings. Each side has a sequentially consistent fence between its two steps, so
//! either the executor sees the work or the sender sees that the doorbell is armed.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use slabtier_io::EventFd;

use super::sync::{AtomicBool, fence};

#[repr(align(64))]
pub(crate) struct Doorbell {
    is_armed: AtomicBool,
    /// The executor owns the descriptor, so that it closes when the executor ends.
    eventfd: Weak<EventFd>,
}

impl Doorbell {
    /// A doorbell, and the descriptor that becomes readable when it rings.
    pub fn new() -> io::Result<(Self, Arc<EventFd>)> {
        let fd = Arc::new(EventFd::new()?);
        let doorbell = Self {
            is_armed: AtomicBool::new(false),
            eventfd: Arc::downgrade(&fd),
        };
        Ok((doorbell, fd))
    }

    /// Wakes the executor if the doorbell is armed. Call this after publishing work.
    pub fn ring(&self) {
        fence(SeqCst);
        if self.is_armed.load(Relaxed)
            && self.is_armed.swap(false, Relaxed)
            && let Some(fd) = self.eventfd.upgrade()
        {
            fd.signal();
        }
    }

    /// Prepares to park. After this call, any work that the executor does not see is followed by a
    /// ring that makes the descriptor readable.
    pub fn arm(&self) {
        self.is_armed.swap(true, Relaxed);
        fence(SeqCst);
    }

    pub fn disarm(&self) {
        self.is_armed.swap(false, Relaxed);
    }

    /// Blocks the thread until the doorbell of `fd` rings, one of `others` is readable, or `timeout`
    /// has passed.
    pub fn park(fd: &EventFd, others: &[RawFd], timeout: Option<Duration>) {
        // SAFETY: polling does not change a descriptor, so a descriptor that has been closed costs
        // only a spurious wake-up.
        let others = others
            .iter()
            .map(|&fd| unsafe { BorrowedFd::borrow_raw(fd) });
        let mut fds: Vec<PollFd<'_>> = ([fd.as_fd()].into_iter().chain(others))
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN))
            .collect();
        let timeout = timeout.and_then(|time| Timespec::try_from(time).ok());
        // An interrupted poll is just an early wake-up.
        let _ = poll(&mut fds, timeout.as_ref());
        if !fds[0].revents().is_empty() {
            Self::drain(fd);
        }
    }

    /// Clears any pending rings from `fd`, and returns whether there were some.
    pub fn drain(fd: &EventFd) -> bool {
        fd.drain()
    }
}
