//! One task or thread of a concurrent row: the loop that is compiled for each cache.

use std::mem;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;

use super::mix::{CallerKind, Mix, Writes};
use crate::compare::subject::{Checker, Subject, value_of};
use crate::compare::work::Work;
use crate::synthetic::Key;
use crate::tally::Tally;

/// Unused room after a caller's value, so that no two callers write to one cache line.
const PADDING_BYTES: usize = 128;

pub struct Caller {
    mix: Mix,
    /// All callers share it, each at a position of its own.
    sequence: Arc<Vec<Key>>,
    position: usize,
    requests_since_write: u32,
    value_bytes: usize,
    value: Vec<u8>,
    checker: Checker,
    hit_nanos: Vec<u64>,
}

impl Caller {
    /// The `nth` of the mix's callers. They start at even distances along the work's keys.
    pub fn new(mix: Mix, work: &Work, nth: usize) -> Self {
        Self {
            mix,
            sequence: work.sequence.clone(),
            position: nth * work.sequence.len() / mix.callers,
            requests_since_write: 0,
            value_bytes: work.value_bytes,
            value: Vec::with_capacity(work.value_bytes + PADDING_BYTES),
            checker: work.checker(),
            hit_nanos: Vec::new(),
        }
    }

    /// Takes one turn, and more until the deadline.
    pub async fn run(mut self, subject: &impl Subject, deadline: Instant) -> Result<Self> {
        loop {
            for _ in 0..self.mix.requests_per_turn {
                self.request(subject).await?;
            }
            if Instant::now() >= deadline {
                return Ok(self);
            }
            // A call that is served in place never gives way to the other tasks.
            if self.mix.kind == CallerKind::TokioTask {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Hands over what was counted, and the times of the hits, and starts both anew.
    pub fn take_results(&mut self) -> (Tally, Vec<u64>) {
        (
            mem::take(&mut self.checker.tally),
            mem::take(&mut self.hit_nanos),
        )
    }

    #[inline]
    async fn request(&mut self, subject: &impl Subject) -> Result<()> {
        let key = self.next_key();
        let mut must_write = self.is_write_due();
        if !must_write {
            let hits_before = self.checker.tally.hits;
            let started = self.mix.compute.map(|_| Instant::now());
            subject.get(&key, &mut self.checker).await?;
            let is_hit = self.checker.tally.hits > hits_before;
            if let Some(started) = started.filter(|_| is_hit) {
                self.hit_nanos.push(started.elapsed().as_nanos() as u64);
            }
            must_write = self.mix.writes == Writes::AfterMiss && !is_hit;
        }
        if must_write {
            let value = value_of(&key, self.value_bytes).write(&mut self.value);
            subject.insert(&key, value).await?;
            self.checker.tally.inserts += 1;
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
