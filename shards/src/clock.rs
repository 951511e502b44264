//! Time as a shard sees it: milliseconds since the Unix epoch, from a clock that it is handed.
//! That clock runs on from one run to the next, so it need not agree with the date.

use std::num::NonZeroU64;
use std::time::Duration;

/// A source of time that never goes back.
pub trait Clock {
    /// Milliseconds since the Unix epoch.
    fn now_millis(&self) -> u64;

    /// Milliseconds since the Unix epoch, read more cheaply. It may lag by a few milliseconds.
    fn rough_millis(&self) -> u64 {
        self.now_millis()
    }

    /// Microseconds since any fixed moment, for timing transfers.
    fn now_micros(&self) -> u64 {
        self.now_millis() * 1000
    }

    /// Whether `expiry` has come. This is on the hit path, and may be cheaper than `now_millis`.
    fn has_passed(&self, expiry: Expiry) -> bool {
        expiry.is_due(self.now_millis())
    }
}

/// The first millisecond in which an item is no longer served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expiry(NonZeroU64);

impl Expiry {
    /// For an item that had an expiry and no longer has.
    pub(crate) const NEVER: Self = Self(NonZeroU64::MAX);

    /// The expiry at `millis` since the Unix epoch.
    pub fn at(millis: u64) -> Self {
        Self(NonZeroU64::new(millis).unwrap_or(NonZeroU64::MIN))
    }

    /// The expiry of an item stored now. It rounds down, so that no item outlives its TTL.
    pub fn after(ttl: Duration, clock: &dyn Clock) -> Self {
        let ttl_millis = u64::try_from(ttl.as_millis()).unwrap_or(u64::MAX);
        Self::at(clock.now_millis().saturating_add(ttl_millis))
    }

    /// Milliseconds since the Unix epoch.
    pub fn millis(self) -> u64 {
        self.0.get()
    }

    /// Whether an item with this expiry has expired at `now_millis`.
    pub fn is_due(self, now_millis: u64) -> bool {
        now_millis >= self.millis()
    }
}
