//! The memory for large requests and replies, which all connections share. A client that dawdles
//! with some loses its connection as soon as another needs the memory.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use slabtier::attach::glommio::timer::sleep;

/// How long a lease is safe from those who wait.
const GRACE: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(3);
const ASK_EVERY: Duration = Duration::from_millis(5);
const CHECK_EVERY: Duration = Duration::from_millis(250);

pub struct Buffers {
    free_bytes: AtomicUsize,
    waiting: AtomicUsize,
}

pub struct Lease<'a> {
    buffers: &'a Buffers,
    bytes: usize,
    pub since: Instant,
}

impl Buffers {
    pub fn new(bytes: usize) -> Self {
        Self {
            free_bytes: AtomicUsize::new(bytes),
            waiting: AtomicUsize::new(0),
        }
    }

    /// `None` if the memory does not come free in time.
    pub async fn lease(&self, bytes: usize) -> Option<Lease<'_>> {
        let take = || {
            (self.free_bytes)
                .fetch_update(Relaxed, Relaxed, |free| free.checked_sub(bytes))
                .is_ok()
        };
        let (mut is_taken, asked) = (take(), Instant::now());
        if !is_taken {
            self.waiting.fetch_add(1, Relaxed);
            while !is_taken && asked.elapsed() < PATIENCE {
                sleep(ASK_EVERY).await;
                is_taken = take();
            }
            self.waiting.fetch_sub(1, Relaxed);
        }
        is_taken.then(|| Lease {
            buffers: self,
            bytes,
            since: Instant::now(),
        })
    }

    /// Ends when a lease that began at `since` must be given up.
    pub async fn until_recalled(&self, since: Instant) {
        while since.elapsed() < GRACE || self.waiting.load(Relaxed) == 0 {
            sleep(CHECK_EVERY).await;
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.buffers.free_bytes.fetch_add(self.bytes, Relaxed);
    }
}
