//! Deciding when to stop trusting the device: after too many errors, or too long a silence.
//!
//! Reads, writes and checksums each have their own history of errors, so that a full disk is noticed
//! although its reads succeed.
//!
//! Only the time that the device has a transfer counts as silence. The thread that owns a queue to the
//! device therefore ages its own transfers, and does so just after it has started the queued ones and
//! collected all finished ones. `job_queue.rs` has the shard's part in timing its jobs.

use std::fmt::Display;
use std::ops::Range;
use std::rc::Rc;

use super::engine::JobOutcome;
use crate::events::ShardEvents;

/// Flash is switched off when this many of the last 64 checks of one kind have failed.
const MAX_FAILURES: u32 = 32;
/// A transfer's age is counted in ticks of this length and not by the clock, so that a thread that
/// was itself kept from running does not blame the device.
const TICK_MICROS: u64 = 100_000;
/// A transfer is overdue after 2 seconds. A get then gives up on its read.
pub(super) const OVERDUE_TICKS: u32 = 20;
/// Flash is switched off when a transfer has taken 30 seconds.
const DEAD_TICKS: u32 = 300;

/// Says when the transfers on one queue to the device must be aged.
#[derive(Default)]
pub(super) struct Ticker {
    next_tick_micros: u64,
}

impl Ticker {
    /// Whether a tick has passed since the last time that this was true.
    pub fn tick(&mut self, now_micros: u64) -> bool {
        let is_due = now_micros >= self.next_tick_micros;
        if is_due {
            self.next_tick_micros = now_micros + TICK_MICROS;
        }
        is_due
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Check {
    Read,
    Write,
    Checksum,
}

pub(super) struct DeviceHealth {
    /// For each kind of check, a bit for each of the last 64 results, which is set for a failure.
    failures: [u64; 3],
    /// Why flash must be switched off, once that has been decided.
    fatal_reason: Option<String>,
    /// The addresses of the latest failure, or of the failure that was one too many.
    suspect: Option<Range<u64>>,
    has_too_many_failures: bool,
    is_stalled: bool,
    events: Rc<ShardEvents>,
}

impl DeviceHealth {
    pub fn new(events: Rc<ShardEvents>) -> Self {
        Self {
            failures: [0; 3],
            fatal_reason: None,
            suspect: None,
            has_too_many_failures: false,
            is_stalled: false,
            events,
        }
    }

    /// Records the result of a transfer or a checksum of `addresses`.
    pub fn record(&mut self, check: Check, addresses: Range<u64>, error: Option<&impl Display>) {
        let history = &mut self.failures[check as usize];
        let Some(error) = error else {
            *history <<= 1;
            return;
        };
        self.events.counters.flash_errors.add(1);
        // Only the first error of a run is a warning, to keep a failing disk from flooding the log.
        if *history == 0 {
            tracing::warn!(?check, %error, "flash error");
        } else {
            tracing::debug!(?check, %error, "flash error");
        }
        *history = *history << 1 | 1;
        if self.has_too_many_failures {
            return;
        }
        self.suspect = Some(addresses);
        if history.count_ones() >= MAX_FAILURES {
            self.has_too_many_failures = true;
            self.fatal_reason = Some(format!("repeated errors, the last of them: {error}"));
        }
    }

    pub fn record_checksum(&mut self, addresses: Range<u64>, is_good: bool) {
        let damage = (!is_good).then_some(&"what was read is not what was written");
        self.record(Check::Checksum, addresses, damage);
    }

    pub fn record_job(&mut self, outcome: &JobOutcome) {
        if outcome.read_bytes > 0 {
            self.record(
                Check::Read,
                outcome.read_addresses.clone(),
                outcome.read_error.as_ref(),
            );
        }
        if outcome.was_read() {
            self.record_checksum(outcome.read_addresses.clone(), !outcome.is_damaged);
        }
        if outcome.writes > 0 {
            self.record(
                Check::Write,
                outcome.failed_addresses.clone(),
                outcome.write_error.as_ref(),
            );
        }
    }

    /// Counts an error that says nothing new about the device.
    pub fn count_error(&self) {
        self.events.counters.flash_errors.add(1);
    }

    /// Records the ages of the oldest read and the oldest job in flight, which are zero if there is none.
    pub fn record_ages(&mut self, read_ticks: u32, job_ticks: u32) {
        let was_stalled = std::mem::replace(&mut self.is_stalled, read_ticks >= OVERDUE_TICKS);
        if self.is_stalled && !was_stalled {
            tracing::warn!("flash has not answered a read for 2 seconds; gets miss until it does");
        }
        if read_ticks.max(job_ticks) >= DEAD_TICKS {
            self.fatal_reason = Some("the device has not answered for 30 seconds".into());
        }
    }

    /// The addresses that a probe should test, if any transfer has failed.
    pub fn suspect(&self) -> Option<Range<u64>> {
        self.suspect.clone()
    }

    /// Whether a read is overdue. Gets then miss, rather than queue up behind that read.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// Why flash must be switched off now, if it must.
    pub fn take_fatal_reason(&mut self) -> Option<String> {
        self.fatal_reason.take()
    }
}
