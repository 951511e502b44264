//! Taking up the regions of an earlier run.

use super::{Regions, Slot};
use crate::raw::IndexStore;

const SLOTS_PER_COMMIT: usize = 512;

impl Regions {
    /// How much can be written before any of it is reclaimed.
    pub fn lasting_bytes(&self) -> usize {
        (self.regions.len() - self.reserve.len()) << self.region_shift
    }

    /// Drops the entries that had not reached the device, and sweeps the index whole, since
    /// nothing says how far the sweep had come.
    pub fn recover(&mut self, store: &IndexStore) {
        let items = self.regions.iter().map(|region| region.live_items as usize);
        self.metrics.add_items(items.sum());
        for at in 0..self.slot_count() {
            let slot = self.index.slots()[at];
            if at.is_multiple_of(SLOTS_PER_COMMIT) {
                store.commit();
            }
            if slot == Slot::EMPTY {
                continue;
            }
            let region = self.region_of(slot);
            let offset = (slot.unit() << self.unit_shift) - self.offsets_of(region).start;
            if !self.is_live(slot) {
                self.index.replace(at, Slot::EMPTY);
            } else if offset >= self.regions[region].landed_bytes as usize {
                self.forget(at);
            }
        }
        for region in 0..self.regions.len() {
            if self.regions[region].landed_bytes < self.regions[region].written_bytes {
                self.regions.update(region, |state| {
                    state.written_bytes = state.landed_bytes;
                    state.scanned_bytes = state.scanned_bytes.min(state.landed_bytes);
                });
                // Those writes may have landed, and their seals must not be used a second time.
                (self.stored_head)
                    .update(0, |head| head.is_closed |= u32::from(region == self.head));
                store.commit();
            }
        }
        let offsets = self.offsets_of(self.head);
        self.offset = match self.stored_head[0].is_closed {
            0 => offsets.start + self.regions[self.head].written_bytes as usize,
            _ => offsets.end,
        };
    }
}
