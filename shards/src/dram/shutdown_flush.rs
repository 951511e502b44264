//! Handing all items down at close, hottest first. Classes cannot be compared, so each gives an
//! equal share of its items in every round.

use super::classes::ClassId;
use super::{Dram, EvictionSink, NoRoom};

const ROUNDS: usize = 32;
const ITEMS_PER_STEP: usize = 256;

/// How far that has come.
#[derive(Default)]
pub(crate) struct ShutdownFlush {
    rounds: usize,
    /// The classes that have a turn left in this round, each with how many items it has to give.
    turns: Vec<(ClassId, usize)>,
}

impl Dram {
    /// Hands the next items to `spill`. True when there are none left.
    pub fn evacuate(
        &mut self,
        shutdown_flush: &mut ShutdownFlush,
        spill: &mut impl EvictionSink,
    ) -> Result<bool, NoRoom> {
        for _ in 0..ITEMS_PER_STEP {
            let Some((class, left)) = shutdown_flush.turns.last_mut() else {
                if shutdown_flush.rounds == ROUNDS {
                    return Ok(true);
                }
                shutdown_flush.turns = self.next_turns(ROUNDS - shutdown_flush.rounds);
                shutdown_flush.rounds += 1;
                continue;
            };
            let state = &self.pools[class.slot()].classes[class.at()];
            let mut queues = state.order.hottest_queues().into_iter();
            match queues
                .find_map(|queue| state.queues.newest(queue))
                .filter(|_| *left > 0)
            {
                Some(chunk) => {
                    if let Some(next) = self.arena.header(chunk).older.get() {
                        self.arena.prefetch(next, 3);
                    }
                    self.pass_down(chunk, spill)?;
                    *left -= 1;
                }
                None => _ = shutdown_flush.turns.pop(),
            }
        }
        Ok(false)
    }

    fn next_turns(&self, rounds_left: usize) -> Vec<(ClassId, usize)> {
        let pools = self
            .pools
            .iter()
            .enumerate()
            .filter(|(_, pool)| pool.removal.is_none());
        let turns = pools.flat_map(|(slot, pool)| {
            let share = move |&at: &usize| pool.classes[at].queues.total().div_ceil(rounds_left);
            pool.used_classes
                .iter()
                .map(move |at| (ClassId::new(slot, *at), share(at)))
        });
        turns.collect()
    }
}
