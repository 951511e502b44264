//! Emptying a pool, one bounded step at a time. Flash appears empty from the first step and takes no items
//! until the last, so that no old item can escape the clear by moving between the tiers.

use crate::call::Blocked;
use crate::compact::CompactSets;
use crate::dram::ChunkCursor;
use crate::item::key::PoolId;
use crate::tiers::Tiers;
use crate::txn::CallState;

struct PoolClear {
    pool: PoolId,
    /// `None` if the caller removes the items one by one.
    dram: Option<ChunkCursor>,
    compact_steps: usize,
}

/// The clear that is under way, if any. A shard clears one pool at a time.
#[derive(Default)]
pub(super) struct Clearer(Option<PoolClear>);

impl Clearer {
    /// The pool that is being cleared.
    #[inline]
    pub fn pool(&self) -> Option<PoolId> {
        self.0.as_ref().map(|clear| clear.pool)
    }

    /// One attempt of a call that clears `pool`. When the clear has ended, returns whether it has dropped
    /// the items.
    pub fn attempt(
        &mut self,
        tiers: &mut Tiers,
        compact: &mut [CompactSets],
        pool: PoolId,
        state: &mut CallState,
    ) -> Result<bool, Blocked> {
        if state.clear_drops_items.is_none() && self.pool().is_none_or(|other| other == pool) {
            state.clear_drops_items = Some(self.start(tiers, pool));
        }
        self.step(tiers, compact);
        (state
            .clear_drops_items
            .filter(|_| self.pool() != Some(pool)))
        .ok_or(Blocked::Yield)
    }

    /// Starts a clear, or starts it over. True if it drops the items itself.
    fn start(&mut self, tiers: &mut Tiers, pool: PoolId) -> bool {
        let is_dropping = self.0.as_ref().is_some_and(|clear| clear.dram.is_some());
        let shares_flash = tiers.lower.flash.is_some() && !tiers.dram.has_one_pool();
        let drops_items = is_dropping || !(tiers.events().has_listener() || shares_flash);
        tiers.loads.clear(pool);
        self.0 = Some(PoolClear {
            pool,
            dram: drops_items.then(|| tiers.dram.start_clearing(pool)),
            compact_steps: 0,
        });
        if let Some(flash) = tiers.lower.flash.as_mut().filter(|_| drops_items) {
            flash.start_clearing();
        }
        drops_items
    }

    /// Continues the clear, even if its caller has gone. True if it is still not finished.
    pub fn step(&mut self, tiers: &mut Tiers, compact: &mut [CompactSets]) -> bool {
        let Some(clear) = &mut self.0 else {
            return false;
        };
        let nth = clear.compact_steps;
        clear.compact_steps += 1;
        let sets = compact.iter_mut().filter(|_| clear.pool == PoolId::DEFAULT);
        let has_more_sets = sets.fold(false, |more, sets| more | sets.clear_step(nth));
        let are_items_gone = clear.dram.as_mut().is_none_or(|cursor| {
            tiers.dram.clear_step(clear.pool, cursor)
                && tiers
                    .lower
                    .flash
                    .as_mut()
                    .is_none_or(|flash| flash.clear_step())
        });
        self.0.take_if(|_| are_items_gone && !has_more_sets);
        self.0.is_some()
    }
}
