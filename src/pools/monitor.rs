//! Shrinking the cache under memory pressure, and regrowing it afterwards. Reading the kernel's
//! figures can take milliseconds, so a thread of its own does that; the shards do the rest.

use std::io;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::pressure::Gauges;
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
/// It looks at one figure at each interval. Past one limit the cache shrinks by a step and returns
/// those pages to the kernel, and past the other it takes a step back. Keep the limits more than
/// a step apart, or it will go back and forth.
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

    /// Keeps the memory that is still available within `bytes`, as far as it can. That is the
    /// least of what the host has and what the limits of the process's cgroups (v1 or v2) leave.
    pub fn available(bytes: RangeInclusive<u64>) -> Self {
        Self::new(Watch::Available, bytes)
    }

    /// Keeps the resident memory of the whole process within `bytes`, as far as it can.
    pub fn resident(bytes: RangeInclusive<u64>) -> Self {
        Self::new(Watch::Resident, bytes)
    }

    /// The percentage of [`dram`](crate::Builder::dram) in one step, 2 by default.
    pub fn step_percent(mut self, percent: u32) -> Self {
        self.step_percent = percent;
        self
    }

    /// The percentage of `dram` that it may give up in all, 25 by default.
    pub fn max_percent(mut self, percent: u32) -> Self {
        self.max_percent = percent;
        self
    }

    /// The time from one look to the next, a second by default.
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
        let gauges = Gauges::at("/".as_ref());
        self.read(&gauges).map_err(|error| {
            let message = format!("the memory monitor cannot read {error}; mount /proc");
            Error::new(ErrorKind::Host, message)
        })?;
        let monitor = self.clone();
        Ok(move |router: &Router| monitor.run(&gauges, router))
    }

    fn read(&self, gauges: &Gauges) -> io::Result<u64> {
        match self.watch {
            Watch::Available => gauges.available_bytes(),
            Watch::Resident => gauges.resident_bytes(),
        }
    }

    /// The percentage to have given up, after `percent`, when the figure is `bytes`.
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
    fn run(&self, gauges: &Gauges, router: &Router) {
        let (mut percent, mut looked_at) = (0, Instant::now());
        while router.give_up_at.get().is_none() {
            if let Some(left) = self.interval.checked_sub(looked_at.elapsed()) {
                std::thread::park_timeout(left);
                continue;
            }
            looked_at = Instant::now();
            let bytes = self.read(gauges);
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
                router.pools.give_up(next);
                router.ring_cores();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::MemoryMonitor;

    fn follow(monitor: MemoryMonitor, figures: [u64; 8]) -> [u32; 8] {
        let (monitor, mut percent) = (monitor.step_percent(10).max_percent(25), 0);
        figures.map(|bytes| {
            percent = monitor.next_percent(percent, bytes);
            percent
        })
    }

    #[test]
    fn it_steps_down_to_its_maximum_rests_between_its_limits_and_steps_back() {
        let expected = [0, 10, 20, 25, 25, 15, 5, 0];
        let available = MemoryMonitor::available(100..=200);
        assert_eq!(
            follow(available, [100, 99, 0, 0, 200, 201, 300, 300]),
            expected
        );
        let resident = MemoryMonitor::resident(100..=200);
        assert_eq!(
            follow(resident, [200, 201, 300, 300, 100, 99, 0, 0]),
            expected
        );
    }
}
