//! One client's counts and latencies. The warm-up is counted apart, and is not timed.

use std::cell::RefCell;
use std::mem;
use std::sync::{Arc, Mutex, PoisonError};

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::tally::Tally;

/// Latencies are kept to 1%, up to this.
const MAX_NANOS: u64 = 24 * 3600 * 1_000_000_000;
const SIGNIFICANT_DIGITS: u8 = 2;
const SHORT_NANOS: usize = 256;
const PUBLISH_EVERY_NANOS: u64 = 2_000_000;

/// The calls whose latencies are kept apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    DramHit,
    FlashHit,

    Miss,
    Write,
}

impl Kind {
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

/// A client's counts so far, for the thread that watches the run.
#[derive(Clone, Default)]
pub struct LiveTally(Arc<Mutex<Tally>>);

impl LiveTally {
    pub fn get(&self) -> Tally {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Meter {
    /// Since the end of the warm-up, or since the start while that lasts.
    pub tally: Tally,
    warmup: Tally,
    /// When the warm-up ended.
    pub warm_at_nanos: Option<u64>,
    /// When it may end, as far as is known yet.
    warm_from_nanos: u64,
    /// One for each [`Kind`].
    pub latencies: [Histogram<u64>; Kind::ALL.len()],
    /// How many calls took each of the shortest times. Counting costs less than a histogram does,
    /// so these join theirs only when meters are added up.
    short: Box<[[u64; SHORT_NANOS]; Kind::ALL.len()]>,
    /// Time spent waiting for the generator.
    pub starved_nanos: u64,
    live: LiveTally,
    publish_at_nanos: u64,
}

impl Meter {
    pub fn new(live: LiveTally) -> Self {
        let histogram = |_: Kind| {
            Histogram::new_with_max(MAX_NANOS, SIGNIFICANT_DIGITS).expect("the bounds are valid")
        };
        Self {
            tally: Tally::default(),
            warmup: Tally::default(),
            warm_at_nanos: None,
            warm_from_nanos: u64::MAX,
            latencies: Kind::ALL.map(histogram),
            short: Box::new([[0; SHORT_NANOS]; _]),
            starved_nanos: 0,
            live,
            publish_at_nanos: 0,
        }
    }

    /// Ends the warm-up with the first request that starts at `nanos` or later.
    pub fn warm_from(&mut self, nanos: u64) {
        (self.warm_from_nanos, self.publish_at_nanos) = (nanos, 0);
    }

    #[inline]
    pub fn start_request(&mut self, now_nanos: u64) {
        if now_nanos >= self.publish_at_nanos {
            if self.warm_at_nanos.is_none() && now_nanos >= self.warm_from_nanos {
                self.warm_at_nanos = Some(now_nanos);
                self.warmup = mem::take(&mut self.tally);
            }
            self.publish();
            self.publish_at_nanos = now_nanos + PUBLISH_EVERY_NANOS;
        }
        self.tally.requests += 1;
    }

    /// Makes the counts so far, with those of the warm-up, known to the watcher.
    pub fn publish(&self) {
        let mut total = self.warmup;
        total.add(self.tally);
        *self.live.0.lock().unwrap_or_else(PoisonError::into_inner) = total;
    }

    #[inline]
    pub fn time(&mut self, kind: Kind, nanos: u64) {
        if self.warm_at_nanos.is_some() {
            match self.short[kind as usize].get_mut(nanos as usize) {
                Some(count) => *count += 1,
                None => self.latencies[kind as usize].saturating_record(nanos),
            }
        }
    }

    /// Adds what `other` measured after its warm-up.
    pub fn add(&mut self, other: &Self) {
        self.starved_nanos += other.starved_nanos;
        let Some(warm_at) = other.warm_at_nanos else {
            return;
        };
        self.warm_at_nanos = Some(self.warm_at_nanos.map_or(warm_at, |own| own.min(warm_at)));
        self.tally.add(other.tally);
        for (kind, own) in self.latencies.iter_mut().enumerate() {
            own.add(&other.latencies[kind])
                .expect("the bounds are the same");
            let short = (0..).zip(other.short[kind]).filter(|(_, count)| *count > 0);
            short.for_each(|(nanos, count)| own.saturating_record_n(nanos, count));
        }
    }
}

/// A way to a meter, for requests that have it to themselves and for those that overlap.
pub trait Metered {
    fn with(&mut self, record: impl FnOnce(&mut Meter));
}

impl Metered for &mut Meter {
    #[inline]
    fn with(&mut self, record: impl FnOnce(&mut Meter)) {
        record(self);
    }
}

impl Metered for &RefCell<Meter> {
    #[inline]
    fn with(&mut self, record: impl FnOnce(&mut Meter)) {
        record(&mut self.borrow_mut());
    }
}
