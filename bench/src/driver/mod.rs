//! Runs a workload against a cache. Generator threads send the workload's requests to clients in
//! batches, and the clients call the cache. The calling thread monitors the run until the requests
//! are done, the time is up, or the user interrupts it.
//!
//! A request goes from `generator`, in a `batch`, to a `client`. There `calls` makes its calls on a
//! `target`, has `check` verify the values, and gives the times to a `recorder`.

mod batch;
mod calls;
pub mod check;
mod client;
mod client_pool;
mod counts;
mod generator;
mod load;
mod monitor;
mod recorder;
mod state;
mod target;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_channel::{Receiver, Sender};
use slabtier::Cache;

use self::batch::Batch;
use self::check::WriteHistory;
use self::client::Client;
pub use self::client_pool::{CacheClients, ClientPool};
pub use self::counts::OpCounts;
pub use self::generator::Dispatch;
use self::generator::{Generator, Route};
use self::load::Warmup;
pub use self::load::{DriverKind, LoadArgs, LoadSpec, MAX_CLIENTS, Pace};
use self::monitor::{Monitor, TICK};
pub use self::monitor::{RunLimits, TimelinePoint};
use self::recorder::LiveCounts;
pub use self::recorder::{CallKind, Recorder};
use self::state::RunState;
use crate::setup::TraceClock;
use crate::system::interrupt;

/// A generator waits for a client that already has this many batches queued.
const QUEUED_BATCHES: usize = 4;

/// The workloads of a run, and what the generators need to know to send their requests.
pub struct RunInput {
    /// One workload for each generator thread.
    pub workloads: Vec<Box<dyn Dispatch>>,
    pub history: WriteHistory,
    pub limits: RunLimits,
    pub warmup: Warmup,
    pub max_value_bytes: usize,
    pub clock: Option<TraceClock>,
    /// Whether the cache's behavior depends on the time even when no request has a TTL.
    pub depends_on_time: bool,
}

/// What the clients counted and timed in a run.
pub struct RunOutcome {
    /// The counts of the whole run, including the warm-up.
    pub counts: OpCounts,
    /// The counts and latencies after the warm-up.
    pub measured: Recorder,
    pub elapsed: Duration,
    pub timeline: Vec<TimelinePoint>,
    pub is_interrupted: bool,
}

/// Runs the workloads to their end on the clients of `client_pool`. `cache` is used only to read
/// statistics for the timeline.
pub fn drive(
    load: &LoadSpec,
    mut input: RunInput,
    client_pool: &impl ClientPool,
    cache: Option<&Cache>,
) -> Result<RunOutcome> {
    let warmup_nanos = match input.warmup {
        Warmup::Time(time) => time.as_nanos() as u64,
        Warmup::Requests(_) => 0,
    };
    let history = std::mem::replace(&mut input.history, WriteHistory::none());
    let are_keys_shared =
        client_pool.clients() > 1 && matches!(client_pool.route(), Route::RoundRobin);
    let state = Arc::new(RunState::new(load, history, are_keys_shared, warmup_nanos));
    let (queues, batches): (Vec<Sender<Batch>>, Vec<Receiver<Batch>>) = (0..client_pool.clients())
        .map(|_| async_channel::bounded(QUEUED_BATCHES))
        .unzip();
    let (returns, returned): (Vec<Sender<Batch>>, Vec<Receiver<Batch>>) = input
        .workloads
        .iter()
        .map(|_| async_channel::unbounded())
        .unzip();
    let live_counts: Vec<LiveCounts> = queues.iter().map(|_| LiveCounts::default()).collect();
    let (results, recorders) = mpsc::channel();

    for (number, (batches, live)) in batches.iter().zip(&live_counts).enumerate() {
        client_pool.start(Client {
            number,
            state: state.clone(),
            batches: batches.clone(),
            returns: returns.clone(),
            live: live.clone(),
            results: Some(results.clone()),
        })?;
    }
    drop((results, returns));
    let generators = start_generators(&mut input, &state, client_pool, queues, returned)?;

    let mut monitor = Monitor::new(live_counts, cache, &input.limits);
    let (mut measured, mut is_interrupted) = (Recorder::new(LiveCounts::default()), false);
    let elapsed = || Duration::from_nanos(state.now_nanos());
    loop {
        match recorders.recv_timeout(TICK) {
            Ok(recorder) => measured.add(&recorder),
            Err(RecvTimeoutError::Timeout) => monitor.tick(elapsed()),
            Err(RecvTimeoutError::Disconnected) => break,
        }
        is_interrupted |= interrupt::is_requested();
        if is_interrupted
            || state.is_stopped()
            || input.limits.time.is_some_and(|end| elapsed() >= end)
        {
            state.stop();
            batches.iter().for_each(|queue| _ = queue.close());
        }
    }
    let elapsed = elapsed();
    let (counts, timeline) = (monitor.total(), monitor.finish(elapsed));
    if let Some(error) = state.take_failure() {
        return Err(error);
    }
    // After a stop, a generator may be blocked on reading a pipe, so it is not joined.
    for generator in generators.into_iter().filter(|_| !state.is_stopped()) {
        ensure!(generator.join().is_ok(), "a generator panicked");
    }
    Ok(RunOutcome {
        counts,
        measured,
        elapsed,
        timeline,
        is_interrupted,
    })
}

fn start_generators(
    input: &mut RunInput,
    state: &Arc<RunState>,
    client_pool: &impl ClientPool,
    queues: Vec<Sender<Batch>>,
    returned: Vec<Receiver<Batch>>,
) -> Result<Vec<JoinHandle<()>>> {
    let count = returned.len() as u64;
    let workloads = std::mem::take(&mut input.workloads).into_iter();
    let start = |(number, (mut workload, returned)): (usize, (Box<dyn Dispatch>, _))| {
        let part = |total: u64| total / count + u64::from((number as u64) < total % count);
        let generator = Generator {
            number,
            state: state.clone(),
            route: client_pool.route(),
            queues: queues.clone(),
            returned,
            max_requests: part(input.limits.requests.unwrap_or(u64::MAX)),
            warmup_requests: match input.warmup {
                Warmup::Requests(requests) => part(requests),
                Warmup::Time(_) => 0,
            },
            max_value_bytes: input.max_value_bytes,
            clock: input.clock.clone(),
            depends_on_time: input.depends_on_time,
        };
        thread::Builder::new()
            .name("bench-generator".into())
            .spawn(move || workload.dispatch(generator))
            .context("cannot start a generator's thread")
    };
    workloads.zip(returned).enumerate().map(start).collect()
}
