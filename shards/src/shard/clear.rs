//! Emptying a pool, a step at a time. Flash seems empty from the first step and takes nothing
//! until the last, so that no old item can slip from one tier to the other behind the sweep.

use super::{Blocked, Session, Shard};
use crate::PoolId;
use crate::dram::ClearCursor;

pub(super) struct Clearing {
    pub pool: PoolId,
    /// `None` if the items are spared.
    dram: Option<ClearCursor>,
    compact_steps: usize,
}

impl Shard {
    /// Removes every item that `pool` had when this was first called with `session`. The compact
    /// caches go with the default pool.
    ///
    /// This cannot tell a listener each key, nor one pool from another on flash. Where that is
    /// needed it returns false, and leaves the pool's items to be removed one by one.
    pub fn clear(&mut self, pool: PoolId, session: &mut Session) -> Result<bool, Blocked> {
        let is_other = |clearing: &Clearing| clearing.pool != pool;
        if session.takes_items.is_none() && !self.clearing.as_ref().is_some_and(is_other) {
            session.takes_items = Some(self.start_clearing(pool));
        }
        let is_unfinished = self.clear_step();
        let is_ours = is_unfinished && !self.clearing.as_ref().is_some_and(is_other);
        session
            .takes_items
            .filter(|_| !is_ours)
            .ok_or(Blocked::Briefly)
    }

    /// Starts, or starts over. True if it takes the items itself.
    fn start_clearing(&mut self, pool: PoolId) -> bool {
        let is_sweeping = (self.clearing.as_ref()).is_some_and(|clearing| clearing.dram.is_some());
        let shares_flash = self.flash.is_some() && !self.dram.has_one_pool();
        let takes_items = is_sweeping || !(self.events.has_listener() || shares_flash);
        self.loads.clear(pool);
        self.clearing = Some(Clearing {
            pool,
            dram: takes_items.then(|| self.dram.start_clearing(pool)),
            compact_steps: 0,
        });
        if let Some(flash) = self.flash.as_mut().filter(|_| takes_items) {
            flash.start_clearing();
        }
        takes_items
    }

    /// Goes on with a clear, even one whose caller has gone. True if it is not finished.
    pub(super) fn clear_step(&mut self) -> bool {
        let Some(clearing) = &mut self.clearing else {
            return false;
        };
        let nth = clearing.compact_steps;
        clearing.compact_steps += 1;
        let sets = (self.compact.iter_mut()).filter(|_| clearing.pool == PoolId::DEFAULT);
        let has_more_sets = sets.fold(false, |more, sets| more | sets.clear_step(nth));
        let is_done = clearing.dram.as_mut().is_none_or(|sweep| {
            self.dram.clear_step(clearing.pool, sweep)
                && self.flash.as_mut().is_none_or(|flash| flash.clear_step())
        });
        self.clearing.take_if(|_| is_done && !has_more_sets);
        self.clearing.is_some()
    }
}
