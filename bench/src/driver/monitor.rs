//! Monitors a run from the main thread: shows its progress, and keeps a timeline of bounded length.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use slabtier::Cache;

use super::counts::OpCounts;
use super::recorder::LiveCounts;
use crate::stats::{rate, share};
use crate::system::terminal;
use crate::units::{format_count, format_percent};

/// How often the main thread checks on the run.
pub const TICK: Duration = Duration::from_millis(20);
/// When the timeline reaches this length, every other point is dropped and the interval doubles.
const MAX_TIMELINE_POINTS: usize = 160;
const BAR_STEPS: u64 = 1000;
/// Without a terminal, the first progress line comes after a second. The interval then grows to
/// this.
const MAX_LINE_INTERVAL: Duration = Duration::from_secs(30);

/// Totals since the start of the run.
#[derive(Clone, Copy, Default, Serialize)]
pub struct TimelinePoint {
    pub seconds: f64,
    pub ops: u64,
    pub gets: u64,
    pub hits: u64,
    pub flash_hits: u64,
    pub flash_bytes_written: u64,
}

/// The limits that can end a run. Progress is measured toward the nearest limit.
#[derive(Default)]
pub struct RunLimits {
    pub requests: Option<u64>,
    pub time: Option<Duration>,
    /// How many bytes of the trace have been read, and how many there are.
    pub trace_bytes: Option<(Arc<AtomicU64>, u64)>,
}

impl RunLimits {
    fn progress(&self, requests: u64, elapsed: Duration) -> Option<f64> {
        let shares = [
            self.requests.map(|limits| share(requests, limits)),
            self.time.map(|limits| elapsed.div_duration_f64(limits)),
            (self.trace_bytes.as_ref()).map(|(read, all)| share(read.load(Relaxed), *all)),
        ];
        shares
            .into_iter()
            .flatten()
            .reduce(f64::max)
            .map(|share| share.min(1.0))
    }
}

pub struct Monitor<'a> {
    live_counts: Vec<LiveCounts>,
    cache: Option<&'a Cache>,
    limits: &'a RunLimits,
    timeline: Vec<TimelinePoint>,
    point_interval: Duration,
    next_point: Duration,
    /// `None` if standard error is no terminal.
    bar: Option<ProgressBar>,
    next_line: Duration,
}

impl<'a> Monitor<'a> {
    pub fn new(
        live_counts: Vec<LiveCounts>,
        cache: Option<&'a Cache>,
        limits: &'a RunLimits,
    ) -> Self {
        let template = match limits.progress(0, Duration::ZERO) {
            Some(_) => "{bar:24} {percent:>3}% {wide_msg}",
            None => "{spinner} {wide_msg}",
        };
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar = io::stderr()
            .is_terminal()
            .then(|| ProgressBar::new(BAR_STEPS).with_style(style));
        Self {
            live_counts,
            cache,
            limits,
            timeline: Vec::new(),
            point_interval: TICK,
            next_point: TICK,
            bar: bar.filter(|bar| !bar.is_hidden()),
            next_line: Duration::from_secs(1),
        }
    }

    pub fn total(&self) -> OpCounts {
        let mut total = OpCounts::default();
        self.live_counts
            .iter()
            .for_each(|live| total.add(live.get()));
        total
    }

    pub fn tick(&mut self, elapsed: Duration) {
        let counts = self.total();
        if elapsed >= self.next_point {
            if self.timeline.len() == MAX_TIMELINE_POINTS {
                self.timeline = self.timeline.iter().copied().skip(1).step_by(2).collect();
                self.point_interval *= 2;
            }
            self.timeline.push(self.point(&counts, elapsed));
            self.next_point = elapsed + self.point_interval - TICK / 2;
        }

        let progress = self.limits.progress(counts.requests, elapsed);
        let status = || {
            format!(
                "{} s, {} requests, {} operations a second, {} hits",
                elapsed.as_secs(),
                format_count(counts.requests),
                format_count(rate(counts.ops(), elapsed) as u64),
                format_percent(share(counts.hits, counts.gets))
            )
        };
        if let Some(bar) = &self.bar {
            bar.set_position((progress.unwrap_or(0.0) * BAR_STEPS as f64) as u64);
            bar.set_message(status());
        } else if elapsed >= self.next_line {
            let done = progress.map(|done| format!("{:.0}%: ", done * 100.0));
            terminal::log(format_args!("{}{}", done.unwrap_or_default(), status()));
            self.next_line =
                elapsed + (elapsed / 2).clamp(Duration::from_secs(1), MAX_LINE_INTERVAL);
        }
    }

    pub fn finish(mut self, elapsed: Duration) -> Vec<TimelinePoint> {
        // Drop a point that is close to the end: a very short last interval would show as a spike.
        let is_recent = |last: &mut TimelinePoint| {
            elapsed.as_secs_f64() - last.seconds < self.point_interval.as_secs_f64() / 2.0
        };
        self.timeline.pop_if(is_recent);
        self.timeline.push(self.point(&self.total(), elapsed));
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
        self.timeline
    }

    fn point(&self, counts: &OpCounts, elapsed: Duration) -> TimelinePoint {
        let stats = self.cache.map(Cache::stats).unwrap_or_default();
        TimelinePoint {
            seconds: elapsed.as_secs_f64(),
            ops: counts.ops(),
            gets: counts.gets,
            hits: counts.hits,
            flash_hits: stats.flash_hits,
            flash_bytes_written: stats.flash_bytes_written,
        }
    }
}
