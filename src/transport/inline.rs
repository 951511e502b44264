//! The inline cache, which has no threads. Its shards are lent for good, and each caller runs its own
//! message under the lock, together with the maintenance that an executor would do between calls.

use std::panic::{AssertUnwindSafe, catch_unwind};

use slabtier_shards::Shard;

use super::lanes::{LentShards, Shards};
use super::message::{Message, Reply};
use super::router::Router;
use crate::runtime::{NoBlocking, apply_shares};

/// Bounds the maintenance before one call. What is left is done before the next calls.
const MAX_MAINTENANCE_STEPS: usize = 4096;

impl Router {
    /// Hands `shards`, which have just been made for `core`, to the callers.
    pub fn start_inline(&self, core: usize, mut shards: Shards) {
        let mut loan = self.cores[core].lender.lock();
        loan.shards = Some(LentShards::lend(&mut shards).expect("a new shard has no handles"));
        loan.pools_version = u64::MAX;
    }

    /// Executes `message`, and sets its reply. The reply is left as it is if the cache has closed, or the
    /// shard has stopped after a panic.
    #[cold]
    pub fn execute_inline(&self, message: &mut Message) {
        let number = usize::from(message.shard);
        // A listener or a clock may run, and must not wait for the lock that this thread holds.
        let _no_blocking = NoBlocking::begin();
        let loan = &mut *self.core_of(number).lender.lock();
        let Some(shards) = loan
            .shards
            .as_mut()
            .filter(|_| !loan.has_panicked && self.check_open().is_ok())
        else {
            return;
        };
        let version = self.pools.version();
        let shares = (std::mem::replace(&mut loan.pools_version, version) != version)
            .then(|| self.pools.shares());
        let run = || {
            if let Some(shares) = &shares {
                (0..self.shards.len()).for_each(|number| {
                    shards.call(number, |shard| apply_shares(shard, number, shares))
                });
            }
            shards.call(number, |shard| {
                maintain(shard);
                assert!(message.execute(shard, 0), "a call waits only for flash");
            });
        };
        if catch_unwind(AssertUnwindSafe(run)).is_err() {
            (loan.has_panicked, message.reply) = (true, Reply::Stopped);
        }
    }

    /// Drops the shards of an inline cache that is closing.
    pub fn stop_inline(&self) {
        for core in &self.cores {
            let shards = core.lender.lock().shards.take();
            drop(shards);
        }
    }
}

fn maintain(shard: &mut Shard) {
    for _ in 0..MAX_MAINTENANCE_STEPS {
        if !(shard.poll(0) | shard.maintain()) {
            break;
        }
    }
}
