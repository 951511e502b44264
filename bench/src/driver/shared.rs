//! What all the threads of a run have in common: its clock, its history, and its end.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};

use anyhow::Error;

use super::load::{Load, Pace};
use crate::check::{Check, History};

pub struct Shared {
    pub pace: Pace,
    pub check: Check,
    pub history: History,
    /// Whether more than one client serves a key.
    pub are_keys_shared: bool,
    /// Until this time nothing is measured.
    pub warmup_nanos: u64,
    /// The processor's cycle counter, where that is steady. The system's clock costs twice as much.
    clock: quanta::Clock,
    origin: u64,
    /// In 2³²nds of a nanosecond.
    tick: u64,
    first_due_nanos: OnceLock<u64>,
    is_stopped: AtomicBool,
    failure: Mutex<Option<Error>>,
}

impl Shared {
    pub fn new(load: &Load, history: History, are_keys_shared: bool, warmup_nanos: u64) -> Self {
        let clock = quanta::Clock::new();
        Self {
            pace: load.pace,
            check: load.check,
            history,
            are_keys_shared,
            warmup_nanos,
            origin: clock.raw(),
            tick: clock.delta_as_nanos(0, 1 << 32),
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
        ((u128::from(ticks) * u128::from(self.tick)) >> 32) as u64
    }

    /// When a request is due that follows the first by `offset_nanos`. The schedule begins when
    /// the first is ready, so the time that threads take to start is nobody's latency.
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
