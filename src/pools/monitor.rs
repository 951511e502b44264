//! The memory monitor, which shrinks the cache under memory pressure and regrows it afterwards.
//! Reading the kernel's figures can take milliseconds, so the monitor has its own thread. It only
//! sets the target size; the shards free the memory.

use std::io;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::pressure;
use crate::error::Size;
use crate::transport::router::Router;
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Watch {
    Available,
    Resident,
}

/// The settings of a memory monitor, for [`Builder::memory_monitor`](crate::Builder::memory_monitor).
///
/// At each interval the monitor reads one figure, the available or the resident memory, and
/// compares it with a range. While memory is too tight, the cache shrinks by one step and returns
/// those pages to the kernel. While the figure is past the other end of the range, the cache grows
/// back by one step. Make the range wider than a step, or the cache will shrink and grow in turn.
///
/// The monitor needs Linux. On other hosts, `open` fails with [`ErrorKind::Host`].
#[derive(Clone, Debug)]
#[must_use]
pub struct MemoryMonitor {
    watch: Watch,
    limits: RangeInclusive<u64>,
    step_percent: u32,
    max_percent: u32,
    interval: Duration,
}

impl MemoryMonitor {
    fn new(watch: Watch, limits: RangeInclusive<u64>) -> Self {
        Self {
            watch,
            limits,
            step_percent: 2,
            max_percent: 25,
            interval: Duration::from_secs(1),
        }
    }

    /// Resizes the cache to keep the available memory within `bytes`, as far as
    /// [`max_percent`](Self::max_percent) allows. The available memory is the lesser of what the
    /// host has free and what is left under the limits of the process's cgroups (v1 or v2).
    #[doc(alias = "enableFreeMemoryMonitor")]
    pub fn available(bytes: RangeInclusive<u64>) -> Self {
        Self::new(Watch::Available, bytes)
    }

    /// Resizes the cache to keep the resident memory of the whole process within `bytes`, as far
    /// as [`max_percent`](Self::max_percent) allows.
    #[doc(alias = "enableResidentMemoryMonitor")]
    pub fn resident(bytes: RangeInclusive<u64>) -> Self {
        Self::new(Watch::Resident, bytes)
    }

    /// Sets how much the cache shrinks or grows in one step, as a percentage of
    /// [`dram`](crate::Builder::dram). The default is 2.
    pub fn step_percent(mut self, percent: u32) -> Self {
        self.step_percent = percent;
        self
    }

    /// Sets the most that the cache may shrink in total, as a percentage of
    /// [`dram`](crate::Builder::dram). The default is 25.
    pub fn max_percent(mut self, percent: u32) -> Self {
        self.max_percent = percent;
        self
    }

    /// Sets how often the monitor reads the memory figure. The default is once a second.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// Checks the settings and the host, and returns the monitor's main loop.
    pub(crate) fn prepare(&self) -> Result<impl FnOnce(&Router) + Send + use<>> {
        let [lower, upper] = [*self.limits.start(), *self.limits.end()].map(Size);
        let problem = if self.limits.is_empty() {
            Some(format!(
                "lower limit, {lower}, is above its upper one, {upper}"
            ))
        } else if [self.step_percent, self.max_percent]
            .iter()
            .any(|p| !(1..=100).contains(p))
        {
            Some("step_percent and max_percent must be from 1 to 100".into())
        } else {
            (self.interval < Duration::from_millis(1))
                .then(|| "interval must be 1 ms or more".into())
        };
        if let Some(problem) = problem {
            let message = format!("the memory monitor's {problem}");
            return Err(Error::new(ErrorKind::Config, message));
        }
        if !cfg!(target_os = "linux") {
            let message = "the memory monitor needs Linux; leave out `memory_monitor` on this host";
            return Err(Error::new(ErrorKind::Host, message));
        }
        self.read_figure().map_err(|error| {
            let message = format!("the memory monitor cannot read {error}; mount /proc");
            Error::new(ErrorKind::Host, message)
        })?;
        let monitor = self.clone();
        Ok(move |router: &Router| monitor.run(router))
    }

    fn read_figure(&self) -> io::Result<u64> {
        let root = "/".as_ref();
        match self.watch {
            Watch::Available => pressure::available_bytes(root),
            Watch::Resident => pressure::resident_bytes(root),
        }
    }

    /// How far the cache should be shrunk next, if it is shrunk by `percent` now and the watched
    /// figure reads `bytes`.
    fn next_percent(&self, percent: u32, bytes: u64) -> u32 {
        let is_low = bytes < *self.limits.start();
        match (
            self.limits.contains(&bytes),
            is_low == (self.watch == Watch::Available),
        ) {
            (true, _) => percent,
            (false, true) => (percent + self.step_percent).min(self.max_percent),
            (false, false) => percent.saturating_sub(self.step_percent),
        }
    }

    /// Runs until the cache closes, which unparks this thread.
    fn run(&self, router: &Router) {
        let (mut percent, mut read_at) = (0, Instant::now());
        while router.give_up_at.get().is_none() {
            if let Some(left) = self.interval.checked_sub(read_at.elapsed()) {
                std::thread::park_timeout(left);
                continue;
            }
            read_at = Instant::now();
            let bytes = self.read_figure();
            let Ok(bytes) =
                bytes.inspect_err(|error| tracing::warn!("the memory monitor cannot read {error}"))
            else {
                continue;
            };
            let next = self.next_percent(percent, bytes);
            if std::mem::replace(&mut percent, next) != next {
                let watch = self.watch;
                tracing::info!(
                    ?watch,
                    bytes,
                    given_up_percent = next,
                    "the cache is resized"
                );
                router.pools.set_monitor_cut_percent(next);
                router.ring_cores();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::MemoryMonitor;

    fn shrink_percents(monitor: MemoryMonitor, figures: [u64; 8]) -> [u32; 8] {
        let (monitor, mut percent) = (monitor.step_percent(10).max_percent(25), 0);
        figures.map(|bytes| {
            percent = monitor.next_percent(percent, bytes);
            percent
        })
    }

    #[test]
    fn the_cache_shrinks_up_to_the_maximum_holds_within_the_range_and_regrows() {
        let expected = [0, 10, 20, 25, 25, 15, 5, 0];
        let available = MemoryMonitor::available(100..=200);
        assert_eq!(
            shrink_percents(available, [100, 99, 0, 0, 200, 201, 300, 300]),
            expected
        );
        let resident = MemoryMonitor::resident(100..=200);
        assert_eq!(
            shrink_percents(resident, [200, 201, 300, 300, 100, 99, 0, 0]),
            expected
        );
    }
}
