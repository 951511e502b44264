//! Measures the rows that time single calls, and the rows that make no calls.

use std::cell::RefCell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::time::{ClockId, clock_gettime};

use super::cache::ComparedCache;
use super::row::Row;
use super::trial::{Sample, TrialCores};
use super::workload::{TrialWorkload, WARM_UP_DIVISOR};
use crate::driver::OpCounts;
use crate::system::host;

const QUIET_TIME: Duration = Duration::from_millis(10);
/// The pause between gets from another thread. Without it, most gets would arrive just when the
/// shard has become free, and the tail would look too good.
const TAIL_GAP: Duration = Duration::from_micros(10);
const MEDIAN: f64 = 0.5;
const TAIL: f64 = 0.999;

/// Collects the latencies of a row's hits after the warm-up.
struct HitTimer<'a> {
    workload: &'a TrialWorkload,
    warmup_end: Instant,
    counts: OpCounts,
    nanos: Vec<u64>,
}

impl<'a> HitTimer<'a> {
    fn new(workload: &'a TrialWorkload) -> Self {
        Self {
            warmup_end: Instant::now() + workload.duration / WARM_UP_DIVISOR,
            counts: OpCounts::default(),
            nanos: Vec::new(),
            workload,
        }
    }

    fn deadline(&self) -> Instant {
        self.warmup_end + self.workload.duration
    }

    fn record(&mut self, get: TimedGet) {
        if get.counts.hits > 0 && (get.started >= self.warmup_end || self.nanos.is_empty()) {
            self.nanos.push((get.ended - get.started).as_nanos() as u64);
        }
        self.counts.add(get.counts);
    }

    fn finish(mut self, row: Row, quantile: f64) -> Result<Sample> {
        Ok(Sample {
            counts: self.counts,
            elapsed: self.workload.duration,
            ..Sample::of(row, quantile_of(&mut self.nanos, quantile)?)
        })
    }
}

/// The latency at `quantile`, which is between 0 and 1. Fails if `nanos` is empty.
pub fn quantile_of(nanos: &mut [u64], quantile: f64) -> Result<f64> {
    ensure!(!nanos.is_empty(), "no timed get was a hit");
    let rank = (nanos.len() as f64 * quantile) as usize;
    Ok(*nanos.select_nth_unstable(rank).1 as f64)
}

/// One get: its counts, and when it started and ended.
struct TimedGet {
    counts: OpCounts,
    started: Instant,
    ended: Instant,
}

#[inline]
async fn time_get(workload: &TrialWorkload, cache: &impl ComparedCache) -> Result<TimedGet> {
    let (key, mut checker) = (workload.next_keys(1)[0], workload.checker());
    let started = Instant::now();
    cache.get(&key, &mut checker).await?;
    Ok(TimedGet {
        ended: Instant::now(),
        started,
        counts: checker.counts,
    })
}

/// Times one get after another.
pub async fn time_gets(
    row: Row,
    workload: &TrialWorkload,
    cache: &impl ComparedCache,
) -> Result<Sample> {
    let mut timer = HitTimer::new(workload);
    loop {
        if row == Row::LatencyQuiet {
            thread::sleep(QUIET_TIME);
        }
        let timed = time_get(workload, cache).await?;
        let ended = timed.ended;
        timer.record(timed);
        if ended >= timer.deadline() {
            let is_median = matches!(row, Row::LatencyPoll | Row::LatencyQuiet);
            return timer.finish(row, if is_median { MEDIAN } else { TAIL });
        }
        while matches!(row, Row::RoutedTailIdle | Row::RoutedTailBusy) && ended.elapsed() < TAIL_GAP
        {
        }
    }
}

/// Keeps flash busy with the gets of `flash`, and times one get of `dram` after each of them.
pub async fn time_hits_during_flash_gets(
    dram: (&TrialWorkload, &impl ComparedCache),
    flash: (&TrialWorkload, &impl ComparedCache),
) -> Result<Sample> {
    let timer = RefCell::new(HitTimer::new(dram.0));
    let deadline = timer.borrow().deadline();
    let between = async || {
        let timed = time_get(dram.0, dram.1).await?;
        timer.borrow_mut().record(timed);
        Ok(())
    };
    let others = flash.0.keep_in_flight(flash.1, deadline, between).await?;
    let mut sample = timer.into_inner().finish(Row::TailBusy, TAIL)?;
    sample.counts.wrong_values += others.wrong_values;
    Ok(sample)
}

/// Measures the processor time that the whole process uses while this thread sleeps.
pub fn idle_cpu(duration: Duration) -> Result<Sample> {
    let used = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime));
    let (before, started) = (used()?, Instant::now());
    thread::sleep(duration);
    let share = (used()? - before).div_duration_f64(started.elapsed());
    Ok(Sample::of(Row::IdleCpu, share))
}

/// Measures the mean time for a word to go from one core to the other and back. On a virtual
/// machine this can suddenly change several times over, and the routed rows change with it.
pub fn round_trip(duration: Duration, cores: TrialCores) -> Result<Sample> {
    const STOP: u64 = u64::MAX;
    const TRIPS_PER_CLOCK_READ: u64 = 64;
    let counter = AtomicU64::new(0);
    let wait_for = |count: u64| loop {
        match counter.load(Acquire) {
            seen if seen >= count => return seen,
            _ if cores.owner == cores.other => thread::yield_now(),
            _ => std::hint::spin_loop(),
        }
    };
    let pong = || {
        for count in (1..).step_by(2) {
            if wait_for(count) == STOP
                || counter
                    .compare_exchange(count, count + 1, Release, Acquire)
                    .is_err()
            {
                break;
            }
        }
        Ok(())
    };
    let ping = || {
        let (started, mut trips) = (Instant::now(), 0);
        while trips % TRIPS_PER_CLOCK_READ != 0 || trips == 0 || started.elapsed() < duration {
            counter.fetch_max(2 * trips + 1, Release);
            trips += 1;
            wait_for(2 * trips);
        }
        Ok(started.elapsed().as_nanos() as f64 / trips as f64)
    };
    // Whichever side ends first, the other must not wait for it.
    let run_side = |core: usize, side: &(dyn Fn() -> Result<f64> + Sync)| {
        let result = host::on_core(core, side);
        counter.store(STOP, Release);
        result
    };
    thread::scope(|scope| {
        let other = scope.spawn(|| run_side(cores.other, &|| pong().map(|()| 0.0)));
        let nanos = run_side(cores.owner, &ping)?;
        host::propagate_panic(other.join())?;
        Ok(Sample::of(Row::RoundTrip, nanos))
    })
}
