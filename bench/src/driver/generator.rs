//! A thread that deals a workload's requests out to the clients, a round at a time. No client is
//! left waiting for a batch to fill, and none sees a time of the trace before its turn.

use std::mem;
use std::sync::Arc;

use anyhow::Result;
use async_channel::{Receiver, Sender};
use slabtier::Cache;

use super::batch::Batch;
use super::load::Pace;
use super::shared::Shared;
use crate::check::Pattern;
use crate::setup::TraceClock;
use crate::workload::{Next, Workload, below};

const REQUESTS_PER_BATCH: usize = 1024;
const MIN_ROUND: usize = 4 * REQUESTS_PER_BATCH;
const MAX_ROUND: usize = 64 * REQUESTS_PER_BATCH;

/// Which client gets a request.
#[derive(Clone)]
pub enum Route {
    /// The one on the key's shard. There is a handle for each pool.
    ByShard(Vec<Cache>),
    /// Always the same for a key, so that its requests stay in order.
    ByKey,
    InTurn,
}

pub struct Generator {
    pub number: usize,
    pub shared: Arc<Shared>,
    pub route: Route,
    pub queues: Vec<Sender<Batch>>,
    pub returned: Receiver<Batch>,
    pub max_requests: u64,
    pub warmup_requests: u64,
    /// The cache takes no value that is longer.
    pub max_value_bytes: usize,
    pub clock: Option<TraceClock>,
    /// Whether the clock must be exact, as it must once an item may expire.
    pub depends_on_time: bool,
}

struct Dealer {
    generator: Generator,
    pattern: Arc<Pattern>,
    /// The round that is being filled: a batch for each client.
    round: Vec<Batch>,
    spare: Vec<Batch>,
    /// How many batches the clients have.
    lent: usize,
    dealt: u64,
    /// The trace's time, as of this round and as of the last that was sent.
    time_secs: u64,
    sent_time_secs: u64,
}

/// A workload with a dealing loop of its own, into which it is inlined.
pub trait Deal: Send {
    /// Ends early if the clients do. An error stops the run before they can think it complete.
    fn deal(&mut self, generator: Generator);
}

impl<W: Workload> Deal for W {
    fn deal(&mut self, generator: Generator) {
        let pattern = Arc::new(Pattern::new(0));
        let batch = |_: &Sender<Batch>| Batch::new(generator.number, pattern.clone());
        let mut dealer = Dealer {
            round: generator.queues.iter().map(batch).collect(),
            generator,
            pattern,
            spare: Vec::new(),
            lent: 0,
            dealt: 0,
            time_secs: 0,
            sent_time_secs: 0,
        };
        if let Err(error) = dealer.deal(self) {
            dealer.generator.shared.fail(error);
        }
    }
}

impl Dealer {
    fn deal(&mut self, workload: &mut impl Workload) -> Result<()> {
        let clients = self.round.len();
        let round_len = (clients * REQUESTS_PER_BATCH).clamp(MIN_ROUND, MAX_ROUND);
        let interval_nanos = match self.generator.shared.pace {
            Pace::Closed => None,
            Pace::Limited(rate) | Pace::Open(rate) => Some(1e9 / rate),
        };
        let (mut in_round, mut turn) = (0, 0);
        while self.dealt < self.generator.max_requests {
            let Some(Next {
                key,
                request,
                time_secs,
            }) = workload.next_request()?
            else {
                break;
            };
            self.generator.depends_on_time |= request.ttl_secs > 0;
            if in_round >= round_len
                || self.dealt == self.generator.warmup_requests
                || (time_secs != self.time_secs && self.generator.depends_on_time)
            {
                if self.send_round().is_none() {
                    return Ok(());
                }
                in_round = 0;
            }
            self.time_secs = time_secs;
            self.fit_pattern(request.value_bytes.max(request.tail_bytes) as usize);

            let client = match &self.generator.route {
                _ if clients == 1 => 0,
                Route::ByShard(pools) => pools[usize::from(request.pool)].shard_of(key),
                Route::ByKey => below(clients as u64, request.id) as usize,
                Route::InTurn => {
                    turn = if turn + 1 == clients { 0 } else { turn + 1 };
                    turn
                }
            };
            let batch = &mut self.round[client];
            let due_nanos = interval_nanos.map_or(0, |nanos| (self.dealt as f64 * nanos) as u64);
            batch.push(key, request, due_nanos);
            in_round = if batch.is_full() {
                round_len
            } else {
                in_round + 1
            };
            self.dealt += 1;
        }
        self.send_round();
        Ok(())
    }

    #[inline]
    fn fit_pattern(&mut self, bytes: usize) {
        let most = self.generator.max_value_bytes;
        if bytes > self.pattern.longest() && bytes <= most {
            self.pattern = Arc::new(Pattern::new((bytes + bytes / 2).min(most)));
        }
    }

    /// `None` if the run is over.
    #[inline(never)]
    fn send_round(&mut self) -> Option<()> {
        let generator = &self.generator;
        if let Some(clock) = &generator.clock
            && mem::replace(&mut self.sent_time_secs, self.time_secs) != self.time_secs
        {
            while generator.depends_on_time && self.lent > 0 {
                self.spare.push(generator.returned.recv_blocking().ok()?);
                self.lent -= 1;
            }
            clock.set(self.time_secs);
        }
        while let Ok(batch) = generator.returned.try_recv() {
            self.spare.push(batch);
            self.lent -= 1;
        }
        for (batch, queue) in self.round.iter_mut().zip(&generator.queues) {
            if batch.len() == 0 {
                continue;
            }
            batch.pattern = self.pattern.clone();
            batch.is_warm = self.dealt > generator.warmup_requests;
            let new = || Batch::new(generator.number, self.pattern.clone());
            let mut empty = self.spare.pop().unwrap_or_else(new);
            empty.clear();
            queue.send_blocking(mem::replace(batch, empty)).ok()?;
            self.lent += 1;
        }
        Some(())
    }
}
