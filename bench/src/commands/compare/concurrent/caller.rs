//! One task or thread of a concurrent row: the loop that is compiled for each cache.

use std::mem;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;

use crate::commands::compare::cache::{ComparedCache, ValueChecker, value_of};
use crate::commands::compare::call_mix::{CallMix, CallerKind, Writes};
use crate::commands::compare::workload::TrialWorkload;
use crate::driver::OpCounts;
use crate::workload::synthetic::Key;

/// Spare capacity after a caller's value, so that no two callers write to one cache line.
const PADDING_BYTES: usize = 128;

pub struct Caller {
    mix: CallMix,
    /// The keys to request. All callers share the sequence, and each has its own position in it.
    sequence: Arc<Vec<Key>>,
    position: usize,
    requests_since_write: u32,
    value_bytes: usize,
    value: Vec<u8>,
    checker: ValueChecker,
    hit_nanos: Vec<u64>,
}

impl Caller {
    /// Creates the `nth` of the mix's callers. The callers start evenly spaced along the key
    /// sequence.
    pub fn new(mix: CallMix, workload: &TrialWorkload, nth: usize) -> Self {
        Self {
            mix,
            sequence: workload.sequence.clone(),
            position: nth * workload.sequence.len() / mix.callers,
            requests_since_write: 0,
            value_bytes: workload.value_bytes,
            value: Vec::with_capacity(workload.value_bytes + PADDING_BYTES),
            checker: workload.checker(),
            hit_nanos: Vec::new(),
        }
    }

    /// Makes requests until the deadline, and at least one turn of them.
    pub async fn run(mut self, cache: &impl ComparedCache, deadline: Instant) -> Result<Self> {
        loop {
            for _ in 0..self.mix.requests_per_turn {
                self.request(cache).await?;
            }
            if Instant::now() >= deadline {
                return Ok(self);
            }
            // A call that is served on this thread never yields to the other tasks.
            if self.mix.kind == CallerKind::TokioTask {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Returns the counts and the hits' latencies, and resets both.
    pub fn take_results(&mut self) -> (OpCounts, Vec<u64>) {
        (
            mem::take(&mut self.checker.counts),
            mem::take(&mut self.hit_nanos),
        )
    }

    #[inline]
    async fn request(&mut self, cache: &impl ComparedCache) -> Result<()> {
        let key = self.next_key();
        let mut must_write = self.is_write_due();
        if !must_write {
            let hits_before = self.checker.counts.hits;
            let started = self.mix.compute.map(|_| Instant::now());
            cache.get(&key, &mut self.checker).await?;
            let is_hit = self.checker.counts.hits > hits_before;
            if let Some(started) = started.filter(|_| is_hit) {
                self.hit_nanos.push(started.elapsed().as_nanos() as u64);
            }
            must_write = self.mix.writes == Writes::AfterMiss && !is_hit;
        }
        if must_write {
            let value = value_of(&key, self.value_bytes).write(&mut self.value);
            cache.insert(&key, value).await?;
            self.checker.counts.inserts += 1;
        }
        if let Some(compute) = self.mix.compute {
            let started = Instant::now();
            while started.elapsed() < compute {}
        }
        Ok(())
    }

    #[inline]
    fn next_key(&mut self) -> Key {
        if self.position == self.sequence.len() {
            self.position = 0;
        }
        self.position += 1;
        self.sequence[self.position - 1]
    }

    #[inline]
    fn is_write_due(&mut self) -> bool {
        let Writes::OneIn(requests) = self.mix.writes else {
            return false;
        };
        self.requests_since_write += 1;
        let is_due = self.requests_since_write == requests;
        if is_due {
            self.requests_since_write = 0;
        }
        is_due
    }
}
