//! The clock: the user's, or the date when the cache was opened, carried on by monotonic time, so
//! that setting the date neither expires items nor brings them back.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use slabtier_shards::{Clock, Expiry};

/// Far more than the coarse clock, which moves with the kernel's tick, ever lags.
const COARSE_LAG_MILLIS: u64 = 1000;

#[derive(Clone, Copy)]
pub(super) struct SystemClock {
    /// From monotonic time to time since the Unix epoch.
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

/// A user's clock, made never to go back.
struct Steadied {
    user: UserClock,
    latest_millis: AtomicU64,
}

impl Steadied {
    fn now_millis(&self) -> u64 {
        let date = catch_unwind(AssertUnwindSafe(|| self.user.0())).unwrap_or(UNIX_EPOCH);
        let millis = date
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_millis();
        // Far enough for any date, and leaves room for sums.
        let millis = millis.min(1 << 43) as u64;
        match self.latest_millis.load(Relaxed) {
            latest if latest >= millis => latest,
            _ => self.latest_millis.fetch_max(millis, Relaxed).max(millis),
        }
    }
}

/// The one clock of a cache's shards and of the threads that read them, so that all agree on what
/// has expired. Transfers are timed by the system's clock even if the user has given another.
#[derive(Clone)]
pub(crate) struct CacheClock {
    system: SystemClock,
    user: Option<Arc<Steadied>>,
}

impl CacheClock {
    pub fn new(user: Option<UserClock>) -> Self {
        let steady = |user: UserClock| Steadied {
            user,
            latest_millis: AtomicU64::new(0),
        };
        Self {
            system: SystemClock::new(),
            user: user.map(steady).map(Arc::new),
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
