//! The handshake between an executor that parks and those who bring it work.
//!
//! The executor arms the bell, looks for work once more, and sleeps. Others publish their work
//! and then ring. Each side has a full fence in between, so at least one sees the other.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

use super::sync::{AtomicBool, fence};

#[repr(align(64))]
pub(crate) struct Doorbell {
    is_armed: AtomicBool,
    /// The executor owns the descriptor, so that it closes when the executor ends.
    eventfd: Weak<OwnedFd>,
}

impl Doorbell {
    /// A doorbell, and the descriptor that becomes readable when it rings.
    pub fn new() -> io::Result<(Self, Arc<OwnedFd>)> {
        let fd = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let doorbell = Self {
            is_armed: AtomicBool::new(false),
            eventfd: Arc::downgrade(&fd),
        };
        Ok((doorbell, fd))
    }

    /// Makes sure that the executor sees what this thread has published.
    pub fn ring(&self) {
        fence(SeqCst);
        if self.is_armed.load(Relaxed)
            && self.is_armed.swap(false, Relaxed)
            && let Some(fd) = self.eventfd.upgrade()
        {
            // This fails only if the count is full, and then the descriptor is readable anyway.
            let _ = rustix::io::write(&fd, &1u64.to_ne_bytes());
        }
    }

    /// After this, work that the executor does not see will be followed by a ring.
    pub fn arm(&self) {
        self.is_armed.swap(true, Relaxed);
        fence(SeqCst);
    }

    pub fn disarm(&self) {
        self.is_armed.swap(false, Relaxed);
    }

    /// Blocks the thread until the doorbell of `fd` rings, one of `others` is readable, or `timeout`
    /// has passed.
    pub fn sleep(fd: &OwnedFd, others: &[RawFd], timeout: Option<Duration>) {
        // SAFETY: polling does nothing to a descriptor, so one that has been closed costs only a wake-up.
        let others = others
            .iter()
            .map(|&fd| unsafe { BorrowedFd::borrow_raw(fd) });
        let mut fds: Vec<PollFd<'_>> = ([fd.as_fd()].into_iter().chain(others))
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN))
            .collect();
        let timeout = timeout.and_then(|time| Timespec::try_from(time).ok());
        // An interruption is one more reason to look for work.
        let _ = poll(&mut fds, timeout.as_ref());
        if !fds[0].revents().is_empty() {
            Self::silence(fd);
        }
    }

    /// Takes in any rings. True if there were some.
    pub fn silence(fd: &OwnedFd) -> bool {
        rustix::io::read(fd, &mut [0; 8]).is_ok()
    }
}
