//! The rows in which many tokio tasks or threads call one cache. Nothing is pinned, so the callers
//! share every core with whatever threads the cache has.

mod caller;
mod mix;

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, panic, thread};

use anyhow::{Context, Result};
use futures_lite::future::block_on;
use futures_util::future::try_join_all;
use tokio::runtime::Runtime;

pub use self::caller::Caller;
pub use self::mix::Mix;
use self::mix::{CallerKind, Writes};
use super::row::Row;
use super::subject::Subject;
use super::timing;
use super::trial::Sample;
use super::work::{WARM_UP_DIVISOR, Work};
use crate::tally::Tally;

const TAIL: f64 = 0.99;
/// A cache that evicts is warmed up with at least this many gets for each item, however slow it is.
const WARM_UP_GETS_PER_ITEM: u64 = 2;

/// A cache that tokio tasks and threads can share. Generic code cannot tell that the futures of a
/// [`Subject`] are `Send`, so each cache implements this with [`shared_subject`].
pub trait SharedSubject: Subject + Sized + Send + Sync + 'static {
    /// Runs `caller` as a task.
    fn serve_task(
        self: Arc<Self>,
        caller: Caller,
        deadline: Instant,
    ) -> impl Future<Output = Result<Caller>> + Send;

    /// Runs `caller` on this thread.
    fn serve_thread(&self, caller: Caller, deadline: Instant) -> Result<Caller> {
        block_on(caller.run(self, deadline))
    }
}

/// Implements [`SharedSubject`], with any methods that follow the type in place of the provided ones.
macro_rules! shared_subject {
    ($subject:ty $(, $method:item)*) => {
        impl $crate::compare::concurrent::SharedSubject for $subject {
            async fn serve_task(
                self: std::sync::Arc<Self>,
                caller: $crate::compare::concurrent::Caller,
                deadline: std::time::Instant,
            ) -> anyhow::Result<$crate::compare::concurrent::Caller> {
                caller.run(&*self, deadline).await
            }

            $($method)*
        }
    };
}
pub(super) use shared_subject;

/// A multi-thread runtime with a worker for each core, as `#[tokio::main]` gives.
pub fn runtime() -> Result<Runtime> {
    Runtime::new().context("cannot start tokio")
}

pub fn load_and_measure(
    runtime: &Runtime,
    rows: &[Row],
    work: &Work,
    subject: &Arc<impl SharedSubject>,
) -> Result<Vec<Sample>> {
    runtime.block_on(work.load(&**subject))?;
    rows.iter()
        .map(|&row| measure(runtime, row, work, subject))
        .collect()
}

fn measure(
    runtime: &Runtime,
    row: Row,
    work: &Work,
    subject: &Arc<impl SharedSubject>,
) -> Result<Sample> {
    let mix = Mix::of(row);
    let work = if mix.has_hot_key {
        &work.with_hot_key()
    } else {
        work
    };
    let mut pool = CallerPool {
        runtime,
        subject,
        kind: mix.kind,
        callers: (0..mix.callers)
            .map(|nth| Caller::new(mix, work, nth))
            .collect(),
    };
    let evicts = mix.writes == Writes::AfterMiss;
    let least_gets = if evicts {
        work.items() * WARM_UP_GETS_PER_ITEM
    } else {
        1
    };
    let mut warm_up = Tally::default();
    while warm_up.gets < least_gets {
        warm_up.add(pool.run(work.duration / WARM_UP_DIVISOR)?.tally);
    }

    let before = subject.flash_counts();
    let mut timed = pool.run(work.duration)?;
    timed.tally.wrong_values += warm_up.wrong_values;
    let flash = subject.flash_counts().since(before);
    let mut sample = Sample::of_rate(row, timed.tally, timed.elapsed, flash);
    sample.items_held = evicts.then(|| subject.dram_items());
    if mix.compute.is_some() {
        sample.figure = timing::quantile_of(&mut timed.hit_nanos, TAIL)?;
    }
    Ok(sample)
}

/// A row's callers, which keep their places in the key sequence from one run to the next.
struct CallerPool<'a, S> {
    runtime: &'a Runtime,
    subject: &'a Arc<S>,
    kind: CallerKind,
    callers: Vec<Caller>,
}

/// What all callers did in one run.
#[derive(Default)]
struct RunResults {
    tally: Tally,
    hit_nanos: Vec<u64>,
    /// Until the last caller ended.
    elapsed: Duration,
}

impl<S: SharedSubject> CallerPool<'_, S> {
    fn run(&mut self, duration: Duration) -> Result<RunResults> {
        let (callers, started) = (mem::take(&mut self.callers), Instant::now());
        self.callers = match self.kind {
            CallerKind::TokioTask => self.run_tasks(callers, started + duration)?,
            CallerKind::Thread => self.run_threads(callers, started + duration)?,
        };
        let mut results = RunResults {
            elapsed: started.elapsed(),
            ..RunResults::default()
        };
        for (tally, hit_nanos) in self.callers.iter_mut().map(Caller::take_results) {
            results.tally.add(tally);
            results.hit_nanos.extend(hit_nanos);
        }
        Ok(results)
    }

    fn run_tasks(&self, callers: Vec<Caller>, deadline: Instant) -> Result<Vec<Caller>> {
        let spawn =
            |caller: Caller| tokio::spawn(self.subject.clone().serve_task(caller, deadline));
        let ended = self
            .runtime
            .block_on(async { try_join_all(callers.into_iter().map(spawn)).await });
        ended?.into_iter().collect()
    }

    fn run_threads(&self, callers: Vec<Caller>, deadline: Instant) -> Result<Vec<Caller>> {
        let subject = self.subject;
        thread::scope(|scope| {
            let spawn =
                |caller: Caller| scope.spawn(move || subject.serve_thread(caller, deadline));
            let threads: Vec<_> = callers.into_iter().map(spawn).collect();
            threads
                .into_iter()
                .map(|thread| {
                    thread
                        .join()
                        .unwrap_or_else(|cause| panic::resume_unwind(cause))
                })
                .collect()
        })
    }
}
