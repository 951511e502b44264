//! The rows in which many tokio tasks or threads call one cache. Nothing is pinned, so the callers
//! share every core with whatever threads the cache has.

mod caller;

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use anyhow::{Context, Result};
use futures_lite::future::block_on;
use futures_util::future::try_join_all;
use tokio::runtime::Runtime;

pub use self::caller::Caller;
use super::cache::ComparedCache;
use super::call_mix::{CallerKind, Writes};
use super::row::Row;
use super::timing;
use super::trial::Sample;
use super::workload::{TrialWorkload, WARM_UP_DIVISOR};
use crate::driver::OpCounts;
use crate::system::host;

const TAIL: f64 = 0.99;
/// A cache that evicts is warmed up with at least this many gets for each item, however long that
/// takes.
const WARM_UP_GETS_PER_ITEM: u64 = 2;

/// A cache that tokio tasks and threads can share. Generic code cannot tell that the futures of a
/// [`ComparedCache`] are `Send`, so each cache implements this with [`impl_shared_cache`].
pub trait SharedCache: ComparedCache + Sized + Send + Sync + 'static {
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

/// Implements [`SharedCache`]. Any methods given after the type replace the provided ones.
macro_rules! impl_shared_cache {
    ($cache:ty $(, $method:item)*) => {
        impl $crate::commands::compare::concurrent::SharedCache for $cache {
            async fn serve_task(
                self: std::sync::Arc<Self>,
                caller: $crate::commands::compare::concurrent::Caller,
                deadline: std::time::Instant,
            ) -> anyhow::Result<$crate::commands::compare::concurrent::Caller> {
                caller.run(&*self, deadline).await
            }

            $($method)*
        }
    };
}
pub(super) use impl_shared_cache;

/// A multi-thread runtime with a worker for each core, as `#[tokio::main]` gives.
pub fn runtime() -> Result<Runtime> {
    Runtime::new().context("cannot start tokio")
}

pub fn load_and_measure(
    runtime: &Runtime,
    rows: &[Row],
    workload: &TrialWorkload,
    cache: &Arc<impl SharedCache>,
) -> Result<Vec<Sample>> {
    runtime.block_on(workload.load(&**cache))?;
    rows.iter()
        .map(|&row| measure(runtime, row, workload, cache))
        .collect()
}

fn measure(
    runtime: &Runtime,
    row: Row,
    workload: &TrialWorkload,
    cache: &Arc<impl SharedCache>,
) -> Result<Sample> {
    let mix = row.call_mix();
    let workload = if mix.has_hot_key {
        &workload.with_hot_key()
    } else {
        workload
    };
    let mut pool = CallerPool {
        runtime,
        cache,
        kind: mix.kind,
        callers: (0..mix.callers)
            .map(|nth| Caller::new(mix, workload, nth))
            .collect(),
    };
    let evicts = mix.writes == Writes::AfterMiss;
    let least_gets = if evicts {
        workload.items() * WARM_UP_GETS_PER_ITEM
    } else {
        1
    };
    let mut warm_up = OpCounts::default();
    while warm_up.gets < least_gets {
        warm_up.add(pool.run(workload.duration / WARM_UP_DIVISOR)?.counts);
    }

    let before = cache.flash_counts();
    let mut timed = pool.run(workload.duration)?;
    timed.counts.wrong_values += warm_up.wrong_values;
    let flash = cache.flash_counts().since(before);
    let mut sample = Sample::of_rate(row, timed.counts, timed.elapsed, flash);
    sample.items_held = evicts.then(|| cache.dram_items());
    if mix.compute.is_some() {
        sample.figure = timing::quantile_of(&mut timed.hit_nanos, TAIL)?;
    }
    Ok(sample)
}

/// A row's callers, which keep their positions in the key sequence from one run to the next.
struct CallerPool<'a, S> {
    runtime: &'a Runtime,
    cache: &'a Arc<S>,
    kind: CallerKind,
    callers: Vec<Caller>,
}

/// What all callers did in one run.
#[derive(Default)]
struct PoolResults {
    counts: OpCounts,
    hit_nanos: Vec<u64>,
    /// The time until the last caller ended.
    elapsed: Duration,
}

impl<S: SharedCache> CallerPool<'_, S> {
    fn run(&mut self, duration: Duration) -> Result<PoolResults> {
        let (callers, started) = (mem::take(&mut self.callers), Instant::now());
        self.callers = match self.kind {
            CallerKind::TokioTask => self.run_tasks(callers, started + duration)?,
            CallerKind::Thread => self.run_threads(callers, started + duration)?,
        };
        let mut results = PoolResults {
            elapsed: started.elapsed(),
            ..PoolResults::default()
        };
        for (counts, hit_nanos) in self.callers.iter_mut().map(Caller::take_results) {
            results.counts.add(counts);
            results.hit_nanos.extend(hit_nanos);
        }
        Ok(results)
    }

    fn run_tasks(&self, callers: Vec<Caller>, deadline: Instant) -> Result<Vec<Caller>> {
        let spawn = |caller: Caller| tokio::spawn(self.cache.clone().serve_task(caller, deadline));
        let ended = self
            .runtime
            .block_on(async { try_join_all(callers.into_iter().map(spawn)).await });
        ended?.into_iter().collect()
    }

    fn run_threads(&self, callers: Vec<Caller>, deadline: Instant) -> Result<Vec<Caller>> {
        let cache = self.cache;
        thread::scope(|scope| {
            let spawn = |caller: Caller| scope.spawn(move || cache.serve_thread(caller, deadline));
            let threads: Vec<_> = callers.into_iter().map(spawn).collect();
            threads
                .into_iter()
                .map(|thread| host::propagate_panic(thread.join()))
                .collect()
        })
    }
}
