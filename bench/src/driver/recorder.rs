//! Records one client's counts and latencies. The warm-up is counted separately, and is not timed.

use std::cell::RefCell;
use std::mem;
use std::sync::{Arc, Mutex, PoisonError};

use hdrhistogram::Histogram;
use serde::Serialize;

use super::counts::OpCounts;

/// The longest latency that a histogram holds.
const MAX_NANOS: u64 = 24 * 3600 * 1_000_000_000;
/// Latencies are recorded with a precision of 1%.
const SIGNIFICANT_DIGITS: u8 = 2;
const SHORT_NANOS: usize = 256;
const PUBLISH_EVERY_NANOS: u64 = 2_000_000;

/// The kinds of call that have separate latency histograms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CallKind {
    DramHit,
    FlashHit,
    Miss,
    Write,
}

impl CallKind {
    pub const ALL: [Self; 4] = [Self::DramHit, Self::FlashHit, Self::Miss, Self::Write];

    pub fn label(self) -> &'static str {
        match self {
            Self::DramHit => "DRAM hits",
            Self::FlashHit => "flash hits",
            Self::Miss => "misses",
            Self::Write => "writes",
        }
    }
}

/// A client's counts so far, which the monitor reads during the run.
#[derive(Clone, Default)]
pub struct LiveCounts(Arc<Mutex<OpCounts>>);

impl LiveCounts {
    pub fn get(&self) -> OpCounts {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Recorder {
    /// The counts since the end of the warm-up, or since the start while the warm-up lasts.
    pub counts: OpCounts,
    warmup: OpCounts,
    /// When the warm-up ended.
    pub warmup_end_nanos: Option<u64>,
    /// The earliest time at which the warm-up may end. `u64::MAX` until a measured batch arrives.
    warmup_deadline_nanos: u64,
    /// One histogram for each [`CallKind`].
    pub latencies: [Histogram<u64>; CallKind::ALL.len()],
    /// For each kind, how many calls took each number of nanoseconds below [`SHORT_NANOS`]. A plain
    /// counter is cheaper than a histogram, so [`add`](Self::add) merges these in at the end.
    short: Box<[[u64; SHORT_NANOS]; CallKind::ALL.len()]>,
    /// Time spent waiting for the generator.
    pub idle_nanos: u64,
    live: LiveCounts,
    publish_at_nanos: u64,
}

impl Recorder {
    pub fn new(live: LiveCounts) -> Self {
        let histogram = |_: CallKind| {
            Histogram::new_with_max(MAX_NANOS, SIGNIFICANT_DIGITS).expect("the bounds are valid")
        };
        Self {
            counts: OpCounts::default(),
            warmup: OpCounts::default(),
            warmup_end_nanos: None,
            warmup_deadline_nanos: u64::MAX,
            latencies: CallKind::ALL.map(histogram),
            short: Box::new([[0; SHORT_NANOS]; _]),
            idle_nanos: 0,
            live,
            publish_at_nanos: 0,
        }
    }

    /// Ends the warm-up with the first request that starts at `nanos` or later.
    pub fn end_warmup_at(&mut self, nanos: u64) {
        (self.warmup_deadline_nanos, self.publish_at_nanos) = (nanos, 0);
    }

    #[inline]
    pub fn start_request(&mut self, now_nanos: u64) {
        if now_nanos >= self.publish_at_nanos {
            if self.warmup_end_nanos.is_none() && now_nanos >= self.warmup_deadline_nanos {
                self.warmup_end_nanos = Some(now_nanos);
                self.warmup = mem::take(&mut self.counts);
            }
            self.publish();
            self.publish_at_nanos = now_nanos + PUBLISH_EVERY_NANOS;
        }
        self.counts.requests += 1;
    }

    /// Publishes the counts so far, including those of the warm-up, for the monitor.
    pub fn publish(&self) {
        let mut total = self.warmup;
        total.add(self.counts);
        *self.live.0.lock().unwrap_or_else(PoisonError::into_inner) = total;
    }

    /// Records a call's latency, unless the warm-up is still going on.
    #[inline]
    pub fn time(&mut self, kind: CallKind, nanos: u64) {
        if self.warmup_end_nanos.is_some() {
            match self.short[kind as usize].get_mut(nanos as usize) {
                Some(count) => *count += 1,
                None => self.latencies[kind as usize].saturating_record(nanos),
            }
        }
    }

    /// Adds what `other` measured after its warm-up.
    pub fn add(&mut self, other: &Self) {
        self.idle_nanos += other.idle_nanos;
        let Some(warmup_end) = other.warmup_end_nanos else {
            return;
        };
        self.warmup_end_nanos = Some(
            self.warmup_end_nanos
                .map_or(warmup_end, |own| own.min(warmup_end)),
        );
        self.counts.add(other.counts);
        for (kind, own) in self.latencies.iter_mut().enumerate() {
            own.add(&other.latencies[kind])
                .expect("the bounds are the same");
            let short = (0..).zip(other.short[kind]).filter(|(_, count)| *count > 0);
            short.for_each(|(nanos, count)| own.saturating_record_n(nanos, count));
        }
    }
}

/// Access to a recorder: `&mut` when requests run one at a time, and a `RefCell` when they overlap.
pub trait RecorderAccess {
    fn with(&mut self, record: impl FnOnce(&mut Recorder));
}

impl RecorderAccess for &mut Recorder {
    #[inline]
    fn with(&mut self, record: impl FnOnce(&mut Recorder)) {
        record(self);
    }
}

impl RecorderAccess for &RefCell<Recorder> {
    #[inline]
    fn with(&mut self, record: impl FnOnce(&mut Recorder)) {
        record(&mut self.borrow_mut());
    }
}
