//! Closing a core: its shards write their items to flash, and are saved.

use std::time::{Duration, Instant};

use slabtier_shards::{Closing, Counters, Shard};

use super::CoreSetup;
use super::event_loop::EventLoop;

/// The share of the time that goes to writing DRAM's items. The rest is for the writes that are then still
/// queued, and for the indexes.
const SHUTDOWN_FLUSH_SHARE: f32 = 0.75;

impl EventLoop {
    fn time_left(&self) -> Duration {
        let give_up_at = self.core.router.give_up_at.get();
        give_up_at.map_or(Duration::ZERO, |at| {
            at.saturating_duration_since(Instant::now())
        })
    }

    fn each_shard<T>(&self, call: impl Fn(&mut Shard) -> T) -> Vec<Option<T>> {
        let shards = self.shards.iter();
        shards
            .map(|&shard| self.core.with_shard(shard, &call))
            .collect()
    }

    /// Runs rounds until `step` is done, or it is time to give up. True if it was done.
    fn run_until(&mut self, step: impl Fn(&Self) -> Closing) -> bool {
        loop {
            let may_sleep = self.prepare_to_park();
            match step(self) {
                Closing::Done if may_sleep => return true,
                _ if self.time_left().is_zero() => {
                    return step(self) == Closing::Done && self.prepare_to_park();
                }
                // The step may have queued a job, which only a round sends.
                Closing::Waiting if may_sleep && self.prepare_to_park() => {
                    self.park_thread(self.time_left())
                }
                _ => {}
            }
        }
    }

    /// Saves the shards, unless the device does not finish their writes in time.
    pub(super) fn save_shards(&mut self, setup: &CoreSetup) {
        if !setup.run_records.saves_on_close || self.core.is_poisoned() {
            return;
        }
        let stop_at = Instant::now() + self.time_left().mul_f32(SHUTDOWN_FLUSH_SHARE);
        self.each_shard(Shard::start_closing);
        self.sends_jobs = true;
        let is_written = self.run_until(|event_loop| {
            if Instant::now() >= stop_at {
                event_loop.each_shard(Shard::stop_shutdown_flush);
            }
            let steps = event_loop.each_shard(Shard::close_step);
            let has = |step: Closing| steps.contains(&Some(step));
            [Closing::Busy, Closing::Waiting]
                .into_iter()
                .find(|&step| has(step))
                .unwrap_or(Closing::Done)
        });
        self.sends_jobs = false;
        if !is_written {
            return tracing::warn!(
                "flash did not finish its writes in time, so the cache is not marked as closed"
            );
        }
        for (number, config) in &setup.shards {
            let stats = Counters::sum([&*self.core.router.shards[*number].counters]);
            let items = [
                stats.dram_items * u64::from(setup.run_records.dir.is_some()),
                stats.flash_items,
            ];
            self.core.with_shard(*number, |shard| {
                setup.run_records.save(shard, config, items)
            });
        }
    }

    /// Lets transfers in flight finish, until it is time to give up. True if they all did.
    pub(super) fn wait_for_device(&mut self) -> bool {
        self.run_until(|event_loop| {
            match event_loop
                .each_shard(|shard| shard.is_idle())
                .contains(&Some(false))
            {
                true => Closing::Waiting,
                false => Closing::Done,
            }
        })
    }
}
