//! The clock that a cache follows while a trace is replayed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// A trace's clock stops here, long before the date would overflow.
const MAX_TRACE_SECS: u64 = 1 << 40;

/// The time in a trace. The cache's TTLs follow this clock instead of the wall clock.
#[derive(Clone, Default)]
pub struct TraceClock(Arc<AtomicU64>);

impl TraceClock {
    pub fn set(&self, secs: u64) {
        self.0.store(secs.min(MAX_TRACE_SECS), Ordering::Release);
    }

    /// Seconds since the trace began.
    pub fn secs(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }
}
