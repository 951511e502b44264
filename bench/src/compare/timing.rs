//! The rows that time single calls, and those that make none.

use std::cell::RefCell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Result, ensure};
use rustix::time::{ClockId, clock_gettime};

use super::row::Row;
use super::subject::{Checker, Subject};
use super::trial::{Cores, Sample};
use super::work::{WARM_UP_DIVISOR, Work};
use crate::host;

const QUIET: Duration = Duration::from_millis(10);
/// Between gets from another thread. Back to back, most would fall where the shard has just been free.
const TAIL_GAP: Duration = Duration::from_micros(10);
const MEDIAN: f64 = 0.5;
const TAIL: f64 = 0.999;

/// The times of a row's hits.
struct Timer<'a> {
    work: &'a Work,
    counts_from: Instant,
    checker: Checker,
    nanos: Vec<u64>,
}

impl<'a> Timer<'a> {
    fn new(work: &'a Work) -> Self {
        Self {
            counts_from: Instant::now() + work.duration / WARM_UP_DIVISOR,
            checker: work.checker(),
            nanos: Vec::new(),
            work,
        }
    }

    fn deadline(&self) -> Instant {
        self.counts_from + self.work.duration
    }

    fn note(&mut self, (checker, started, ended): Timed) {
        if checker.tally.hits > 0 && (started >= self.counts_from || self.nanos.is_empty()) {
            self.nanos.push((ended - started).as_nanos() as u64);
        }
        self.checker.tally.add(checker.tally);
    }

    fn finish(mut self, row: Row, quantile: f64) -> Result<Sample> {
        Ok(Sample {
            tally: self.checker.tally,
            elapsed: self.work.duration,
            ..Sample::of(row, quantile_of(&mut self.nanos, quantile)?)
        })
    }
}

/// The time within which the share `quantile` of the hits in `nanos` ended.
pub fn quantile_of(nanos: &mut [u64], quantile: f64) -> Result<f64> {
    ensure!(!nanos.is_empty(), "no timed get was a hit");
    let rank = (nanos.len() as f64 * quantile) as usize;
    Ok(*nanos.select_nth_unstable(rank).1 as f64)
}

type Timed = (Checker, Instant, Instant);

#[inline]
async fn time_get(work: &Work, subject: &impl Subject) -> Result<Timed> {
    let (key, mut checker) = (work.next_keys(1)[0], work.checker());
    let started = Instant::now();
    subject.get(&key, &mut checker).await?;
    Ok((checker, started, Instant::now()))
}

/// Times one get after another.
pub async fn time_gets(row: Row, work: &Work, subject: &impl Subject) -> Result<Sample> {
    let mut timer = Timer::new(work);
    loop {
        if row == Row::LatencyQuiet {
            thread::sleep(QUIET);
        }
        let timed = time_get(work, subject).await?;
        let ended = timed.2;
        timer.note(timed);
        if ended >= timer.deadline() {
            let is_median = matches!(row, Row::LatencyPoll | Row::LatencyQuiet);
            return timer.finish(row, if is_median { MEDIAN } else { TAIL });
        }
        while matches!(row, Row::RoutedTailIdle | Row::RoutedTailBusy) && ended.elapsed() < TAIL_GAP
        {
        }
    }
}

/// Keeps flash busy with the gets of `flash`, and times one of `dram` after each of those.
pub async fn time_gets_among(
    dram: (&Work, &impl Subject),
    flash: (&Work, &impl Subject),
) -> Result<Sample> {
    let timer = RefCell::new(Timer::new(dram.0));
    let deadline = timer.borrow().deadline();
    let between = async || {
        let timed = time_get(dram.0, dram.1).await?;
        timer.borrow_mut().note(timed);
        Ok(())
    };
    let others = flash.0.keep_in_flight(flash.1, deadline, between).await?;
    let mut sample = timer.into_inner().finish(Row::TailBusy, TAIL)?;
    sample.tally.wrong_values += others.wrong_values;
    Ok(sample)
}

/// The processor time of the whole process, while this thread sleeps.
pub fn idle_cpu(duration: Duration) -> Result<Sample> {
    let used = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime));
    let (before, started) = (used()?, Instant::now());
    thread::sleep(duration);
    let share = (used()? - before).div_duration_f64(started.elapsed());
    Ok(Sample::of(Row::IdleCpu, share))
}

/// The mean time for a word to go from one core to the other and back. On a virtual machine it can
/// change several times over from one moment to the next, and the routed rows with it.
pub fn round_trip(duration: Duration, cores: Cores) -> Result<Sample> {
    const STOP: u64 = u64::MAX;
    const TRIPS_PER_CLOCK_READ: u64 = 64;
    let ball = AtomicU64::new(0);
    let wait_for = |count: u64| loop {
        match ball.load(Acquire) {
            seen if seen >= count => return seen,
            _ if cores.owner == cores.other => thread::yield_now(),
            _ => std::hint::spin_loop(),
        }
    };
    let answer = || {
        for count in (1..).step_by(2) {
            if wait_for(count) == STOP
                || ball
                    .compare_exchange(count, count + 1, Release, Acquire)
                    .is_err()
            {
                break;
            }
        }
        Ok(())
    };
    let serve = || {
        let (started, mut trips) = (Instant::now(), 0);
        while trips % TRIPS_PER_CLOCK_READ != 0 || trips == 0 || started.elapsed() < duration {
            ball.fetch_max(2 * trips + 1, Release);
            trips += 1;
            wait_for(2 * trips);
        }
        Ok(started.elapsed().as_nanos() as f64 / trips as f64)
    };
    // Whichever side ends first, the other must not wait for it.
    let play = |core: usize, side: &(dyn Fn() -> Result<f64> + Sync)| {
        let result = host::on_core(core, side);
        ball.store(STOP, Release);
        result
    };
    thread::scope(|scope| {
        let other = scope.spawn(|| play(cores.other, &|| answer().map(|()| 0.0)));
        let nanos = play(cores.owner, &serve)?;
        other
            .join()
            .unwrap_or_else(|cause| panic::resume_unwind(cause))?;
        Ok(Sample::of(Row::RoundTrip, nanos))
    })
}
