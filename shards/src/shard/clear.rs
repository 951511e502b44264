//! Emptying a shard, a step at a time. Flash seems empty from the first step and takes nothing
//! until the last, so that no old item can slip from one tier to the other behind the sweep.

use super::{Blocked, Loads, Session, Shard};
use crate::dram::Sweep;

#[derive(Default)]
pub(super) struct Clearing {
    dram: Sweep,
    compact_steps: usize,
    spares_items: bool,
}

impl Shard {
    /// Removes every item that was there when it was first called with `session`.
    ///
    /// A listener must be told each key, which this cannot do. With one it returns false, and
    /// leaves the items, but for those of compact caches, to be removed one by one.
    pub fn clear(&mut self, session: &mut Session) -> Result<bool, Blocked> {
        let spares_items = self.ledger.has_listener();
        if !std::mem::replace(&mut session.has_started_clearing, true) {
            self.loads = Loads::default();
            self.clearing = Some(Clearing {
                spares_items,
                ..Clearing::default()
            });
            self.flash
                .iter_mut()
                .filter(|_| !spares_items)
                .for_each(|flash| flash.start_clearing());
        }
        match self.clear_step() {
            true => Err(Blocked::Briefly),
            false => Ok(!spares_items),
        }
    }

    /// Goes on with a clear, even one whose caller has gone. True if it is not finished.
    pub(super) fn clear_step(&mut self) -> bool {
        let Some(clearing) = &mut self.clearing else {
            return false;
        };
        let nth = clearing.compact_steps;
        clearing.compact_steps += 1;
        let has_more_sets = self
            .compact
            .iter_mut()
            .fold(false, |more, sets| more | sets.clear_step(nth));
        let is_done = clearing.spares_items
            || (self.dram.clear_step(&mut clearing.dram)
                && self.flash.as_mut().is_none_or(|flash| flash.clear_step()));
        self.clearing.take_if(|_| is_done && !has_more_sets);
        self.clearing.is_some()
    }
}
