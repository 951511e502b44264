//! The cache's clock. Unless the user supplies one, it is the host's boot clock plus a fixed offset,
//! so it runs on through a suspend, and setting the date neither expires items nor revives them.
//!
//! A new cache's time starts at the date. A later run continues the time of the earlier run, from
//! that run's [`ClockRecord`].

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{SystemTime, UNIX_EPOCH};
use std::{fmt, fs};

use rustix::time::{ClockId, clock_gettime};
use slabtier_shards::persistence::{ClockRecord, HostTime};
use slabtier_shards::{Clock, Expiry};

/// A generous bound on how far the coarse boot clock, which advances once per kernel tick, lags.
const COARSE_LAG_MILLIS: u64 = 1000;

/// The clocks of the host, which tests replace.
pub(super) trait HostClocks {
    fn date_millis(&self) -> u64;

    /// The time since the machine booted, including suspends.
    fn boot_millis(&self) -> u64;

    /// A number that is cheap to read, and that changes at each kernel tick and at each resume.
    fn tick(&self) -> u64;

    fn coarse_boot_clock(&self) -> &CoarseBootClock;
}

/// The boot clock, as it was read early in the current tick. The precise boot clock stalls the
/// pipeline, and the kernel has no coarse form of it.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct CoarseBootClock {
    tick: AtomicU64,
    /// Was read during `tick` or later.
    millis: AtomicU64,
}

impl CoarseBootClock {
    #[inline]
    fn millis(&self, host: &impl HostClocks) -> u64 {
        let tick = host.tick();
        if self.tick.load(Acquire) != tick {
            self.advance(tick, host.boot_millis());
        }
        self.millis.load(Relaxed)
    }

    #[cold]
    fn advance(&self, tick: u64, millis: u64) {
        // In a sandbox whose coarse clocks are precise, every reading is a new tick. The condition
        // keeps threads from then writing this shared line at every hit.
        if millis > self.millis.load(Relaxed) {
            self.millis.fetch_max(millis, Relaxed);
            self.tick.store(tick, Release);
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct KernelClocks;

impl KernelClocks {
    #[cfg(target_os = "linux")]
    const BOOT: ClockId = ClockId::Boottime;
    /// On macOS, the monotonic clock includes the time asleep.
    #[cfg(not(target_os = "linux"))]
    const BOOT: ClockId = ClockId::Monotonic;
}

impl HostClocks for KernelClocks {
    fn date_millis(&self) -> u64 {
        millis_since_epoch(SystemTime::now())
    }

    #[inline]
    fn boot_millis(&self) -> u64 {
        let time = clock_gettime(Self::BOOT);
        time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
    }

    /// The date is the only coarse clock that moves during a suspend. It is compared to the
    /// nanosecond, so a date that has been set back does not pass for the remembered tick.
    #[cfg(target_os = "linux")]
    #[inline]
    fn tick(&self) -> u64 {
        let time = clock_gettime(ClockId::RealtimeCoarse);
        (time.tv_sec as u64) << 30 | time.tv_nsec as u64
    }

    #[cfg(not(target_os = "linux"))]
    fn tick(&self) -> u64 {
        self.boot_millis()
    }

    #[inline]
    fn coarse_boot_clock(&self) -> &CoarseBootClock {
        static CLOCK: CoarseBootClock = CoarseBootClock {
            tick: AtomicU64::new(0),
            millis: AtomicU64::new(0),
        };
        &CLOCK
    }
}

fn millis_since_epoch(time: SystemTime) -> u64 {
    let millis = time
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis();
    // The cap, which is in the year 2248, keeps later additions from overflowing.
    millis.min(1 << 43) as u64
}

/// One boot of the machine, as this process sees it.
#[derive(Clone, Copy, Default)]
struct Boot {
    id: u64,
    /// How far this process's boot clock is ahead of the machine's. Two runs on one boot can be in
    /// containers that have different time namespaces.
    namespace_offset_millis: i64,
}

fn namespace_offset_millis() -> Option<i64> {
    let offsets = fs::read_to_string("/proc/self/timens_offsets").ok()?;
    let mut words = offsets.split_once("boottime")?.1.split_whitespace();
    let mut number = || words.next()?.parse::<i64>().ok();
    Some(number()? * 1000 + number()? / 1_000_000)
}

#[derive(Clone, Copy)]
pub(super) struct SystemClock<H = KernelClocks> {
    host: H,
    boot: Boot,
    /// Added to the boot clock, this gives the cache's time.
    offset_millis: i64,
}

impl SystemClock {
    /// A clock that starts at the date.
    pub fn new() -> Self {
        Self::resume(KernelClocks, Boot::default(), None)
    }
}

impl<H: HostClocks> SystemClock<H> {
    /// A clock that continues from `earlier`, or else starts at the date.
    fn resume(host: H, boot: Boot, earlier: Option<ClockRecord>) -> Self {
        let mut clock = Self {
            host,
            boot,
            offset_millis: 0,
        };
        let ClockRecord {
            cache_millis,
            host: now,
        } = clock.record();
        let start_millis = earlier.map_or(now.date_millis, |earlier| earlier.cache_millis_at(now));
        clock.offset_millis = start_millis.wrapping_sub(cache_millis) as i64;
        clock
    }

    fn record(&self) -> ClockRecord {
        let boot_millis = self.host.boot_millis();
        ClockRecord {
            cache_millis: boot_millis.saturating_add_signed(self.offset_millis),
            host: HostTime {
                boot_id: self.boot.id,
                boot_millis: boot_millis.saturating_sub_signed(self.boot.namespace_offset_millis),
                date_millis: self.host.date_millis(),
            },
        }
    }
}

impl<H: HostClocks> Clock for SystemClock<H> {
    fn now_millis(&self) -> u64 {
        self.host
            .boot_millis()
            .saturating_add_signed(self.offset_millis)
    }

    #[inline]
    fn rough_millis(&self) -> u64 {
        let boot_millis = self.host.coarse_boot_clock().millis(&self.host);
        boot_millis.saturating_add_signed(self.offset_millis)
    }

    /// On Linux this leaves out suspends, so that a suspend does not time transfers out.
    fn now_micros(&self) -> u64 {
        let time = clock_gettime(ClockId::Monotonic);
        time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
    }

    /// The precise clock is read only when the expiry is near.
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
        let millis = millis_since_epoch(date);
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
    /// The clock of a run on the boot `boot_id`. Unless it is the `user`'s, it continues from
    /// `earlier`, or else starts at the date.
    pub fn new(user: Option<UserClock>, boot_id: u64, earlier: Option<ClockRecord>) -> Self {
        let boot = Boot {
            id: boot_id,
            namespace_offset_millis: namespace_offset_millis().unwrap_or(0),
        };
        let monotonic = |user: UserClock| MonotonicUserClock {
            user,
            latest_millis: AtomicU64::new(0),
        };
        Self {
            system: SystemClock::resume(KernelClocks, boot, earlier),
            user: user.map(monotonic).map(Arc::new),
        }
    }

    /// The time on the system's clock, even if the user has supplied another.
    pub fn system_millis(&self) -> u64 {
        self.system.now_millis()
    }

    /// What a later run needs to continue from this moment. A user's clock needs nothing.
    pub fn record(&self) -> Option<ClockRecord> {
        self.user.is_none().then(|| self.system.record())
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use std::cell::Cell;

    use super::*;

    const HOUR_MILLIS: u64 = 3_600_000;
    const DATE_MILLIS: u64 = 500_000 * HOUR_MILLIS;

    #[derive(Default)]
    struct TestHost {
        date_millis: Cell<u64>,
        boot_millis: Cell<u64>,
        tick: Cell<u64>,
        precise_reads: Cell<u64>,
        coarse: CoarseBootClock,
    }

    impl TestHost {
        fn booted_at(date_millis: u64) -> Self {
            let host = Self::default();
            host.set_date(date_millis);
            host.pass(HOUR_MILLIS);
            host
        }

        fn set_date(&self, millis: u64) {
            self.date_millis.set(millis);
            self.tick.update(|tick| tick + 1);
        }

        fn pass_within_tick(&self, millis: u64) {
            self.date_millis.update(|date| date + millis);
            self.boot_millis.update(|boot| boot + millis);
        }

        /// Lets time pass in which nothing reads a clock, as in a suspend.
        fn pass(&self, millis: u64) {
            self.pass_within_tick(millis);
            self.set_date(self.date_millis.get());
        }

        fn open(&self, id: u64, earlier: Option<ClockRecord>) -> SystemClock<&Self> {
            SystemClock::resume(
                self,
                Boot {
                    id,
                    ..Boot::default()
                },
                earlier,
            )
        }
    }

    impl HostClocks for &TestHost {
        fn date_millis(&self) -> u64 {
            self.date_millis.get()
        }

        fn boot_millis(&self) -> u64 {
            self.precise_reads.update(|reads| reads + 1);
            self.boot_millis.get()
        }

        fn tick(&self) -> u64 {
            self.tick.get()
        }

        fn coarse_boot_clock(&self) -> &CoarseBootClock {
            &self.coarse
        }
    }

    #[test]
    fn the_first_hit_after_a_suspend_sees_that_its_item_has_expired() {
        let host = TestHost::booted_at(DATE_MILLIS);
        let clock = host.open(1, None);
        let expiry = Expiry::at(clock.now_millis() + HOUR_MILLIS);
        assert!(!clock.has_passed(expiry));
        host.pass(HOUR_MILLIS);
        assert!(clock.has_passed(expiry));
    }

    #[test]
    fn hits_read_the_precise_clock_once_in_a_tick_unless_their_expiry_is_near() {
        let host = TestHost::booted_at(DATE_MILLIS);
        let clock = host.open(1, None);
        let [near, far] = [3, HOUR_MILLIS].map(|ttl| Expiry::at(clock.now_millis() + ttl));
        host.precise_reads.set(0);
        assert!((0..100).all(|_| !clock.has_passed(far)));
        assert_eq!(host.precise_reads.get(), 1);
        host.pass_within_tick(2);
        assert!(!clock.has_passed(near));
        host.pass_within_tick(1);
        assert!(clock.has_passed(near));
    }

    #[test]
    fn the_time_is_what_has_really_passed_through_steps_suspends_kills_and_reboots() {
        let (mut rng, mut boot_id) = (fastrand::Rng::with_seed(1), 0);
        let (mut host, mut at_shutdown) = (TestHost::booted_at(DATE_MILLIS), None);
        let mut true_millis = host.date_millis.get();
        while boot_id < 100 {
            let mut clock = host.open(boot_id, at_shutdown);
            let mut at_open = clock.record();
            for _ in 0..50 {
                assert_eq!([clock.now_millis(), clock.rough_millis()], [true_millis; 2]);
                let is_killed = rng.bool();
                let stored = if is_killed { at_open } else { clock.record() };
                let millis = rng.u64(..9 * HOUR_MILLIS);
                host.pass(millis);
                true_millis += millis;
                host.set_date(rng.u64(..2 * DATE_MILLIS));
                if rng.bool() {
                    clock = host.open(boot_id, Some(stored));
                    at_open = clock.record();
                }
            }
            let off_millis = rng.u64(..9 * HOUR_MILLIS);
            at_shutdown = Some(clock.record());
            host = TestHost::booted_at(host.date_millis.get() + off_millis);
            (boot_id, true_millis) = (boot_id + 1, true_millis + off_millis + HOUR_MILLIS);
        }
    }

    #[test]
    fn the_coarse_boot_clock_of_the_kernel_follows_the_precise_one() {
        let clock = SystemClock::new();
        for _ in 0..3 {
            let before_millis = clock.now_millis();
            std::thread::sleep(Duration::from_millis(100));
            let rough_millis = clock.rough_millis();
            assert!((before_millis..=clock.now_millis()).contains(&rough_millis));
        }
    }
}
