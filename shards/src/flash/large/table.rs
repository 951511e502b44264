//! The state of each region: its generation, its count of items, and how much has been written.

use std::mem;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::geometry::{RegionGeometry, RegionOffset};
use crate::flash::format::ChecksumSeed;
use crate::raw::{IndexStore, StoredTable};

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RegionState {
    /// Incremented when the region is reclaimed or dropped. The other fields then restart at zero.
    generation: u32,
    live_items: u32,
    has_shown_damage: u32,
    /// The end of the last sealed buffer.
    written_bytes: u32,
    /// How much of `written_bytes` has been scanned for reclaim.
    scanned_bytes: u32,
    /// How much of `written_bytes` is known to have reached the device.
    confirmed_bytes: u32,
}

pub(super) struct RegionTable {
    states: StoredTable<RegionState>,
    geometry: RegionGeometry,
    cache_id: u64,
}

impl RegionTable {
    pub const BYTES_PER_REGION: usize = size_of::<RegionState>();

    pub fn new(count: usize, geometry: RegionGeometry, cache_id: u64, store: &IndexStore) -> Self {
        Self {
            states: store.persistent_table(count),
            geometry,
            cache_id,
        }
    }

    pub fn count(&self) -> usize {
        self.states.len()
    }

    #[inline]
    pub fn geometry(&self) -> &RegionGeometry {
        &self.geometry
    }

    #[inline]
    pub fn generation(&self, region: usize) -> u32 {
        self.states[region].generation
    }

    /// The checksum seed of an entry at `at`, in the region's current generation.
    pub fn seed(&self, at: RegionOffset) -> ChecksumSeed {
        ChecksumSeed {
            cache_id: self.cache_id,
            address: self.geometry.address_of(at),
            generation: self.generation(at.region),
        }
    }

    /// Whether the region of `seed` has been reclaimed or dropped since the seed was made.
    pub fn is_stale(&self, seed: ChecksumSeed) -> bool {
        self.generation(self.geometry.at_address(seed.address).region) != seed.generation
    }

    /// Starts the next generation of `region`, which kills every reference to its entries. Returns
    /// how many items the region had.
    pub fn start_generation(&mut self, region: usize) -> usize {
        let empty = RegionState {
            generation: self.generation(region).wrapping_add(1),
            ..RegionState::default()
        };
        self.states.replace(region, empty).live_items as usize
    }

    pub fn live_items(&self, region: usize) -> usize {
        self.states[region].live_items as usize
    }

    pub fn total_live_items(&self) -> usize {
        (0..self.count())
            .map(|region| self.live_items(region))
            .sum()
    }

    pub fn add_item(&mut self, region: usize) {
        self.states.update(region, |state| state.live_items += 1);
    }

    pub fn remove_item(&mut self, region: usize) {
        self.states.update(region, |state| state.live_items -= 1);
    }

    /// Records that an entry of `region` was unreadable. True the first time in a generation.
    pub fn record_damage(&mut self, region: usize) -> bool {
        (self.states).update(region, |state| {
            mem::replace(&mut state.has_shown_damage, 1) == 0
        })
    }

    pub fn written_bytes(&self, region: usize) -> usize {
        self.states[region].written_bytes as usize
    }

    pub fn set_written_bytes(&mut self, region: usize, bytes: usize) {
        (self.states).update(region, |state| state.written_bytes = bytes as u32);
    }

    pub fn scanned_bytes(&self, region: usize) -> usize {
        self.states[region].scanned_bytes as usize
    }

    pub fn set_scanned_bytes(&mut self, region: usize, bytes: usize) {
        (self.states).update(region, |state| state.scanned_bytes = bytes as u32);
    }

    /// Whether the byte at `at` is known to have reached the device.
    pub fn is_confirmed(&self, at: RegionOffset) -> bool {
        at.offset < self.states[at.region].confirmed_bytes as usize
    }

    pub fn set_confirmed_bytes(&mut self, region: usize, bytes: usize) {
        (self.states).update(region, |state| state.confirmed_bytes = bytes as u32);
    }

    /// Forgets the writes to `region` that an earlier run left unconfirmed. True if there were any.
    pub fn truncate_to_confirmed(&mut self, region: usize) -> bool {
        let has_unconfirmed =
            self.states[region].confirmed_bytes < self.states[region].written_bytes;
        if has_unconfirmed {
            self.states.update(region, |state| {
                state.written_bytes = state.confirmed_bytes;
                state.scanned_bytes = state.scanned_bytes.min(state.confirmed_bytes);
            });
        }
        has_unconfirmed
    }
}
