//! The state that all threads of a run share: the clock, the write history, and whether to stop.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};

use anyhow::Error;

use super::check::{CheckLevel, WriteHistory};
use super::load::{LoadSpec, Pace};

pub struct RunState {
    pub pace: Pace,
    pub check: CheckLevel,
    pub history: WriteHistory,
    /// Whether more than one client serves a key.
    pub are_keys_shared: bool,
    /// The length of the warm-up, or 0 if it is a number of requests.
    pub warmup_nanos: u64,
    /// Reads the processor's cycle counter, where that is steady. The system's clock costs twice as
    /// much.
    clock: quanta::Clock,
    origin: u64,
    /// The length of one tick of `clock`, in units of 2⁻³² nanoseconds.
    tick_length: u64,
    first_due_nanos: OnceLock<u64>,
    is_stopped: AtomicBool,
    failure: Mutex<Option<Error>>,
}

impl RunState {
    pub fn new(
        load: &LoadSpec,
        history: WriteHistory,
        are_keys_shared: bool,
        warmup_nanos: u64,
    ) -> Self {
        let clock = quanta::Clock::new();
        Self {
            pace: load.pace,
            check: load.check,
            history,
            are_keys_shared,
            warmup_nanos,
            origin: clock.raw(),
            tick_length: clock.delta_as_nanos(0, 1 << 32),
            clock,
            first_due_nanos: OnceLock::new(),
            is_stopped: AtomicBool::new(false),
            failure: Mutex::new(None),
        }
    }

    /// The time since the run began.
    #[inline]
    pub fn now_nanos(&self) -> u64 {
        let ticks = self.clock.raw().saturating_sub(self.origin);
        ((u128::from(ticks) * u128::from(self.tick_length)) >> 32) as u64
    }

    /// The due time of the request that is scheduled `offset_nanos` after the first. The schedule
    /// begins when the first request is ready, so that starting threads does not count as latency.
    #[inline]
    pub fn due_nanos(&self, offset_nanos: u64) -> u64 {
        let first = self.first_due_nanos.get_or_init(|| self.now_nanos());
        first.saturating_add(offset_nanos)
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    #[inline]
    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }

    /// Stops the run. Only the first error is kept, since the others follow from it.
    pub fn fail(&self, error: Error) {
        let mut failure = self.failure.lock().unwrap_or_else(PoisonError::into_inner);
        failure.get_or_insert(error);
        self.stop();
    }

    pub fn take_failure(&self) -> Option<Error> {
        let mut failure = self.failure.lock().unwrap_or_else(PoisonError::into_inner);
        failure.take()
    }
}
