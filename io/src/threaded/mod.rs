//! Direct I/O without io_uring: blocking reads and writes on a pool of threads.
//!
//! Each [`ThreadedDevice`] hands its transfers in batches to the volume's one [`ThreadPool`]
//! (`pool.rs`), whose threads return them through the device's [`CompletionQueue`]
//! (`completions.rs`). A transfer owns its buffer and a reference to the members, so a thread that
//! is stuck on a stalled disk keeps both alive, and the members locked, after the device has gone.

mod completions;
mod pool;

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use crate::device::{Completion, Device, Io};
use crate::striped_members::StripedMembers;
use completions::CompletionQueue;
pub(crate) use pool::LazyThreadPool;
use pool::{Request, ThreadPool};

/// Transfers are started as soon as this many are queued, so that the disk does not idle while the
/// owner queues a long batch.
const START_BATCH: usize = 8;

/// A queue to the members of a volume.
pub(crate) struct ThreadedDevice {
    pool: Arc<ThreadPool>,
    target: StripedMembers,
    completions: Arc<CompletionQueue>,
    unstarted: Vec<Request>,
    /// Completions that have been taken from `completions`, and not yet returned by `poll`.
    collected: VecDeque<Completion>,
    /// How many transfers have been submitted, and not yet returned by `poll`.
    in_flight: usize,
}

impl ThreadedDevice {
    /// A queue for up to `depth` transfers at once.
    pub fn new(pool: &LazyThreadPool, target: StripedMembers, depth: usize) -> io::Result<Self> {
        Ok(Self {
            completions: Arc::new(CompletionQueue::new(depth)?),
            pool: pool.get_or_start()?,
            target,
            unstarted: Vec::with_capacity(START_BATCH),
            collected: VecDeque::with_capacity(depth),
            in_flight: 0,
        })
    }
}

impl Device for ThreadedDevice {
    fn submit(&mut self, io: Io) {
        assert!(io.len <= io.buf.len(), "the transfer exceeds its buffer");
        self.in_flight += 1;
        self.unstarted.push(Request {
            io,
            target: self.target.clone(),
            completions: self.completions.clone(),
        });
        if self.unstarted.len() >= START_BATCH {
            self.start();
        }
    }

    fn start(&mut self) {
        if !self.unstarted.is_empty() {
            self.pool.enqueue(self.unstarted.drain(..));
        }
    }

    fn poll(&mut self) -> Option<Completion> {
        if self.collected.is_empty() {
            self.completions.collect(&mut self.collected);
        }
        let completion = self.collected.pop_front()?;
        self.in_flight -= 1;
        Some(completion)
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.completions.ready_fd())
    }
}

impl Drop for ThreadedDevice {
    fn drop(&mut self) {
        while self.poll().is_some() {}
        let started = self.in_flight - self.unstarted.len();
        self.pool.abandon(&self.completions, started);
    }
}
