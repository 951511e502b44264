//! The memory budget for large requests and replies, which all connections share. A slow client
//! that holds a reservation loses its connection when another client is waiting for the memory.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::poller::sleep;

/// How long a reservation can be held before it may be revoked.
const GRACE_PERIOD: Duration = Duration::from_secs(1);
const RESERVE_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_millis(5);
const REVOKE_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub struct BufferBudget {
    free_bytes: AtomicUsize,
    waiters: AtomicUsize,
}

/// Bytes taken from the budget, which are returned on drop.
pub struct Reservation<'a> {
    budget: &'a BufferBudget,
    bytes: usize,
    pub since: Instant,
}

impl BufferBudget {
    pub fn new(bytes: usize) -> Self {
        Self {
            free_bytes: AtomicUsize::new(bytes),
            waiters: AtomicUsize::new(0),
        }
    }

    /// Reserves `bytes`. Returns `None` if they do not become free within `RESERVE_TIMEOUT`.
    pub async fn reserve(&self, bytes: usize) -> Option<Reservation<'_>> {
        let take = || {
            (self.free_bytes)
                .fetch_update(Relaxed, Relaxed, |free| free.checked_sub(bytes))
                .is_ok()
        };
        let (mut is_taken, started) = (take(), Instant::now());
        if !is_taken {
            self.waiters.fetch_add(1, Relaxed);
            while !is_taken && started.elapsed() < RESERVE_TIMEOUT {
                sleep(RETRY_INTERVAL).await;
                is_taken = take();
            }
            self.waiters.fetch_sub(1, Relaxed);
        }
        is_taken.then(|| Reservation {
            budget: self,
            bytes,
            since: Instant::now(),
        })
    }

    /// Completes once a reservation made at `since` is past its grace period and another connection
    /// is waiting for memory.
    pub async fn until_revoked(&self, since: Instant) {
        while since.elapsed() < GRACE_PERIOD || self.waiters.load(Relaxed) == 0 {
            sleep(REVOKE_CHECK_INTERVAL).await;
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.budget.free_bytes.fetch_add(self.bytes, Relaxed);
    }
}
