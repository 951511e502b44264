//! A generator is a thread that distributes a workload's requests to the clients. It works in
//! rounds: it fills one batch for each client, and then sends them all. So no client waits for its
//! own batch to fill, and the trace's clock never runs ahead of a request that has a TTL.

use std::mem;
use std::sync::Arc;

use anyhow::Result;
use async_channel::{Receiver, Sender};
use slabtier::Cache;

use super::batch::Batch;
use super::check::ValuePattern;
use super::load::Pace;
use super::state::RunState;
use crate::setup::TraceClock;
use crate::workload::{KeyedRequest, Workload, scale_below};

const REQUESTS_PER_BATCH: usize = 1024;
const MIN_ROUND: usize = 4 * REQUESTS_PER_BATCH;
const MAX_ROUND: usize = 64 * REQUESTS_PER_BATCH;

/// How a generator chooses the client for a request.
#[derive(Clone)]
pub enum Route {
    /// Choose the client on the key's shard. The vector has a handle for each pool.
    ByShard(Vec<Cache>),
    /// Always choose the same client for a key, so that the key's requests stay in order.
    ByKey,
    RoundRobin,
}

/// The settings and channels of one generator thread.
pub struct Generator {
    pub number: usize,
    pub state: Arc<RunState>,
    pub route: Route,
    /// The queue of each client.
    pub queues: Vec<Sender<Batch>>,
    /// Batches that the clients have finished with.
    pub returned: Receiver<Batch>,
    pub max_requests: u64,
    pub warmup_requests: u64,
    /// The length of the longest value that the cache accepts.
    pub max_value_bytes: usize,
    pub clock: Option<TraceClock>,
    /// Whether the trace's clock must be exact for each request. This becomes true once an item may
    /// expire.
    pub depends_on_time: bool,
}

/// A running generator.
struct Dispatcher {
    generator: Generator,
    pattern: Arc<ValuePattern>,
    /// The round that is being filled: a batch for each client.
    round: Vec<Batch>,
    spare: Vec<Batch>,
    /// How many batches have been sent to clients and not yet returned.
    batches_out: usize,
    dispatched: u64,
    /// The trace's time in the round that is being filled.
    time_secs: u64,
    /// The trace's time in the last round that was sent.
    sent_time_secs: u64,
}

/// Runs a generator for a workload. The dynamic call is made here, once for each run, so that the
/// workload's `next_request` can be inlined into the loop.
pub trait Dispatch: Send {
    /// Sends requests until the workload or the clients end. An error stops the run before the
    /// queues close, so that the clients do not mistake it for the end of the workload.
    fn dispatch(&mut self, generator: Generator);
}

impl<W: Workload> Dispatch for W {
    fn dispatch(&mut self, generator: Generator) {
        let pattern = Arc::new(ValuePattern::new(0));
        let batch = |_: &Sender<Batch>| Batch::new(generator.number, pattern.clone());
        let mut dispatcher = Dispatcher {
            round: generator.queues.iter().map(batch).collect(),
            generator,
            pattern,
            spare: Vec::new(),
            batches_out: 0,
            dispatched: 0,
            time_secs: 0,
            sent_time_secs: 0,
        };
        if let Err(error) = dispatcher.dispatch(self) {
            dispatcher.generator.state.fail(error);
        }
    }
}

impl Dispatcher {
    fn dispatch(&mut self, workload: &mut impl Workload) -> Result<()> {
        let clients = self.round.len();
        let round_len = (clients * REQUESTS_PER_BATCH).clamp(MIN_ROUND, MAX_ROUND);
        let interval_nanos = match self.generator.state.pace {
            Pace::Closed => None,
            Pace::Limited(rate) | Pace::Open(rate) => Some(1e9 / rate),
        };
        let (mut in_round, mut turn) = (0, 0);
        while self.dispatched < self.generator.max_requests {
            let Some(KeyedRequest {
                key,
                request,
                time_secs,
            }) = workload.next_request()?
            else {
                break;
            };
            self.generator.depends_on_time |= request.ttl_secs > 0;
            if in_round >= round_len
                || self.dispatched == self.generator.warmup_requests
                || (time_secs != self.time_secs && self.generator.depends_on_time)
            {
                if self.send_round().is_none() {
                    return Ok(());
                }
                in_round = 0;
            }
            self.time_secs = time_secs;
            self.grow_pattern(request.value_bytes.max(request.tail_bytes) as usize);

            let client = match &self.generator.route {
                _ if clients == 1 => 0,
                Route::ByShard(pools) => pools[usize::from(request.pool)].shard_of(key),
                Route::ByKey => scale_below(clients as u64, request.id) as usize,
                Route::RoundRobin => {
                    turn = if turn + 1 == clients { 0 } else { turn + 1 };
                    turn
                }
            };
            let batch = &mut self.round[client];
            let due_nanos =
                interval_nanos.map_or(0, |nanos| (self.dispatched as f64 * nanos) as u64);
            batch.push(key, request, due_nanos);
            in_round = if batch.is_full() {
                round_len
            } else {
                in_round + 1
            };
            self.dispatched += 1;
        }
        self.send_round();
        Ok(())
    }

    /// Makes the pattern long enough for a value of `bytes`, unless the cache would refuse that
    /// value.
    #[inline]
    fn grow_pattern(&mut self, bytes: usize) {
        let most = self.generator.max_value_bytes;
        if bytes > self.pattern.longest() && bytes <= most {
            self.pattern = Arc::new(ValuePattern::new((bytes + bytes / 2).min(most)));
        }
    }

    /// Sends each client its batch. If the trace's clock must advance exactly, this first waits for
    /// all earlier batches to be served. Returns `None` if the run is over.
    #[inline(never)]
    fn send_round(&mut self) -> Option<()> {
        let generator = &self.generator;
        if let Some(clock) = &generator.clock
            && mem::replace(&mut self.sent_time_secs, self.time_secs) != self.time_secs
        {
            while generator.depends_on_time && self.batches_out > 0 {
                self.spare.push(generator.returned.recv_blocking().ok()?);
                self.batches_out -= 1;
            }
            clock.set(self.time_secs);
        }
        while let Ok(batch) = generator.returned.try_recv() {
            self.spare.push(batch);
            self.batches_out -= 1;
        }
        for (batch, queue) in self.round.iter_mut().zip(&generator.queues) {
            if batch.len() == 0 {
                continue;
            }
            batch.pattern = self.pattern.clone();
            batch.is_measured = self.dispatched > generator.warmup_requests;
            let new = || Batch::new(generator.number, self.pattern.clone());
            let mut empty = self.spare.pop().unwrap_or_else(new);
            empty.clear();
            queue.send_blocking(mem::replace(batch, empty)).ok()?;
            self.batches_out += 1;
        }
        Some(())
    }
}
