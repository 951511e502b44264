//! Watching the device: transfers that fail or take too long, and switching flash off.

use std::io;

use super::Flash;
use super::health::Check;
use super::pair::Pair;
use super::reads::Stage;
use crate::KeyHash;
use crate::events::{EventScope, Loss};

/// Waiting is counted in ticks and not by the clock, so that a process which was itself stopped
/// for a while does not blame the device.
const TICK_MICROS: u64 = 100_000;
/// After 2 seconds a get gives up on its read. After 30, flash is switched off.
const READ_TIMEOUT_TICKS: u32 = 20;
const STALL_TICKS: u32 = 300;

impl Flash {
    /// Books a transfer's result. True if it succeeded.
    pub(super) fn note_transfer(&mut self, check: Check, error: Option<&io::Error>) -> bool {
        match error {
            None => self.health.pass(check),
            Some(error) => {
                self.events.counters.flash_errors.add(1);
                self.health.fail(check, error);
            }
        }
        error.is_none()
    }

    pub(super) fn note_checksum(&mut self, is_good: bool) {
        let damage = (!is_good).then(|| io::Error::other("what was read is not what was written"));
        self.note_transfer(Check::Checksum, damage.as_ref());
    }

    /// Starts queued reads, and acts on a device that fails or does not answer.
    pub fn supervise(&mut self) {
        self.store.commit();
        self.device.start();
        if self.is_off {
            return;
        }
        if let Some(reason) = self.health.take_verdict() {
            return self.switch_off(&reason);
        }
        if self.is_idle() {
            self.is_stalled = false;
            return;
        }
        let now_micros = self.clock.now_micros();
        if now_micros >= self.next_tick_micros {
            self.next_tick_micros = now_micros + TICK_MICROS;
            self.jobs.iter_mut().for_each(|(_, age)| *age += 1);
            let oldest_job = self.jobs.front().map_or(0, |&(_, age)| age);
            if self.age_reads().max(oldest_job) >= STALL_TICKS {
                self.switch_off("the device has not answered for 30 seconds");
            }
        }
    }

    fn switch_off(&mut self, reason: &str) {
        tracing::error!(reason, "flash is switched off; DRAM keeps serving");
        self.is_off = true;
        self.note_standing();
        let counters = &self.events.counters;
        let mut items = 0;
        for Pair { large, small, .. } in &self.pairs {
            for (metrics, staged) in [
                (&large.metrics, 0),
                (&small.metrics, small.count_staged_records()),
            ] {
                let stored = metrics.counters.items.get() as usize;
                metrics.sub_items(stored);
                metrics.count_for_engine(Loss::FlashError, stored + staged);
                items += stored + staged;
            }
        }
        self.events
            .lose(EventScope::Range(0, u64::MAX), Loss::FlashError, items);
        counters.flash_shards_off.set(1);
        (0..self.reads.depth()).for_each(|id| self.retry(id));
        self.answer_flushes();
    }

    /// Books the loss of the copy with `hash` to a stalled device, and makes the loss final.
    pub(super) fn give_up(&mut self, pair: usize, hash: KeyHash) {
        let pair = &self.pairs[pair];
        let metrics = pair.metrics(pair.large.may_hold(hash));
        metrics.lose(EventScope::Item(hash), Loss::FlashError, 1);
        self.invalidate(hash);
    }

    /// Adds a tick to the age of each read, gives up on the overdue, and returns the greatest age.
    fn age_reads(&mut self) -> u32 {
        let mut oldest = 0;
        for id in 0..self.reads.depth() {
            let read = self.reads.get(id);
            if matches!(read.stage, Stage::Free) {
                continue;
            }
            read.age_ticks += 1;
            let (hash, pair, age) = (read.hash, read.pair, read.age_ticks);
            if matches!(read.stage, Stage::OnDevice(..)) {
                oldest = oldest.max(age);
            }
            if age >= READ_TIMEOUT_TICKS && self.reads.is_wanted(id) {
                self.events.counters.flash_errors.add(1);
                self.give_up(pair, hash);
            }
        }
        let was_stalled = std::mem::replace(&mut self.is_stalled, oldest >= READ_TIMEOUT_TICKS);
        if self.is_stalled && !was_stalled {
            tracing::warn!("flash has not answered a read for 2 seconds; gets miss until it does");
        }
        oldest
    }

    pub(super) fn has_overdue_job(&self) -> bool {
        self.jobs
            .front()
            .is_some_and(|&(_, age)| age >= READ_TIMEOUT_TICKS)
    }
}
