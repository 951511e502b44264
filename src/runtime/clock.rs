//! The cache's clock. Unless the user supplies one, it is the date at opening plus the monotonic
//! time since, so that setting the system's date neither expires items nor revives them.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use slabtier_shards::{Clock, Expiry};

/// A generous bound on how far the coarse clock, which advances once per kernel tick, lags.
const COARSE_LAG_MILLIS: u64 = 1000;

#[derive(Clone, Copy)]
pub(super) struct SystemClock {
    /// Added to monotonic time, this gives the time since the Unix epoch.
    offset_millis: u64,
}

fn millis_on(clock: ClockId) -> u64 {
    let time = clock_gettime(clock);
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

impl SystemClock {
    pub fn new() -> Self {
        let date = SystemTime::now().duration_since(UNIX_EPOCH);
        let date_millis = date.unwrap_or_default().as_millis() as u64;
        Self {
            offset_millis: date_millis.saturating_sub(millis_on(ClockId::Monotonic)),
        }
    }
}

impl Clock for SystemClock {
    fn now_millis(&self) -> u64 {
        self.offset_millis + millis_on(ClockId::Monotonic)
    }

    fn rough_millis(&self) -> u64 {
        self.offset_millis + millis_on(ClockId::MonotonicCoarse)
    }

    fn now_micros(&self) -> u64 {
        let time = clock_gettime(ClockId::Monotonic);
        time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
    }

    /// The precise clock stalls the pipeline, so it is read only when the expiry is near.
    #[inline]
    fn has_passed(&self, expiry: Expiry) -> bool {
        expiry.is_due(self.rough_millis() + COARSE_LAG_MILLIS) && expiry.is_due(self.now_millis())
    }
}

/// The function that a user gave as the clock.
#[derive(Clone)]
pub(crate) struct UserClock(pub Arc<dyn Fn() -> SystemTime + Send + Sync>);

impl fmt::Debug for UserClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Clock")
    }
}

/// A user's clock, clamped so that it never goes backwards. If the clock panics, time stands still.
struct MonotonicUserClock {
    user: UserClock,
    latest_millis: AtomicU64,
}

impl MonotonicUserClock {
    fn now_millis(&self) -> u64 {
        let date = catch_unwind(AssertUnwindSafe(|| self.user.0())).unwrap_or(UNIX_EPOCH);
        let millis = date
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_millis();
        // The cap, which is in the year 2248, keeps later additions from overflowing.
        let millis = millis.min(1 << 43) as u64;
        match self.latest_millis.load(Relaxed) {
            latest if latest >= millis => latest,
            _ => self.latest_millis.fetch_max(millis, Relaxed).max(millis),
        }
    }
}

/// The clock that a cache's shards and its direct readers share, so that all agree on what has
/// expired. Flash transfers are timed by the system's clock even if the user has supplied another.
#[derive(Clone)]
pub(crate) struct CacheClock {
    system: SystemClock,
    user: Option<Arc<MonotonicUserClock>>,
}

impl CacheClock {
    pub fn new(user: Option<UserClock>) -> Self {
        let monotonic = |user: UserClock| MonotonicUserClock {
            user,
            latest_millis: AtomicU64::new(0),
        };
        Self {
            system: SystemClock::new(),
            user: user.map(monotonic).map(Arc::new),
        }
    }
}

impl Clock for CacheClock {
    fn now_millis(&self) -> u64 {
        (self.user.as_ref()).map_or_else(|| self.system.now_millis(), |user| user.now_millis())
    }

    fn rough_millis(&self) -> u64 {
        (self.user.as_ref()).map_or_else(|| self.system.rough_millis(), |user| user.now_millis())
    }

    fn now_micros(&self) -> u64 {
        self.system.now_micros()
    }

    fn has_passed(&self, expiry: Expiry) -> bool {
        match &self.user {
            Some(user) => expiry.is_due(user.now_millis()),
            None => self.system.has_passed(expiry),
        }
    }
}
