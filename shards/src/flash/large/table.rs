//! The state of each region: its generation, its count of items, and how much has been written.

use std::mem;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::geometry::{RegionGeometry, RegionOffset, SECTOR_BYTES};
use crate::flash::engine::{ExtentUse, SharedExtents};
use crate::flash::format::ChecksumSeed;
use crate::raw::{IndexStore, StoredTable};

/// How many generations of a region a slot of the index can tell apart.
pub(super) const SLOT_GENERATIONS: u32 = 8;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RegionState {
    /// Raised when the region is reclaimed or dropped. The other fields then restart at zero.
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

/// How much of a region is still needed. It is not stored, and a later run estimates it from the index.
#[derive(Clone, Copy, Default)]
struct RegionUsage {
    /// An estimate, because the index knows an entry's size only in sectors.
    live_bytes: u32,
    /// The sectors of the live entries, and of those among them that are hot.
    live_sectors: u32,
    hot_sectors: u32,
    /// How often reclaim has passed the region over.
    passes: u8,
}

impl RegionUsage {
    /// The share of the live bytes that entries of `sectors` have.
    fn bytes_in(self, sectors: u32) -> u32 {
        let share = u64::from(self.live_bytes) * u64::from(sectors.min(self.live_sectors));
        (share / u64::from(self.live_sectors.max(1))) as u32
    }
}

pub(super) struct RegionTable {
    states: StoredTable<RegionState>,
    usages: Vec<RegionUsage>,
    total_live_items: usize,
    total_live_bytes: usize,
    /// With a pool of extents, region `n` is extent `n` while the engine has that extent.
    pub extents: Option<SharedExtents>,
    geometry: RegionGeometry,
    seeds: RegionSeeds,
}

/// What the checksum seeds of all regions follow from.
#[derive(Clone, Copy)]
pub(in crate::flash) struct RegionSeeds {
    pub regions_id: u64,
    /// Added to each step of a generation. It is a random multiple of 16 if the tables have ever been restored from
    /// checkpoints, which do not tell how far each generation had come, and otherwise zero.
    pub generation_jump: u32,
}

impl RegionTable {
    pub const STORED_BYTES_PER_REGION: usize = size_of::<RegionState>();
    pub const OTHER_BYTES_PER_REGION: usize = size_of::<RegionUsage>();

    pub fn new(
        count: usize,
        geometry: RegionGeometry,
        extents: Option<SharedExtents>,
        seeds: RegionSeeds,
        store: &IndexStore,
    ) -> Self {
        let states: StoredTable<RegionState> = store.persistent_table(count);
        Self {
            total_live_items: states.iter().map(|state| state.live_items as usize).sum(),
            states,
            usages: vec![RegionUsage::default(); count],
            total_live_bytes: 0,
            extents,
            geometry,
            seeds,
        }
    }

    /// How many regions the table describes, whether or not the engine has them.
    pub fn count(&self) -> usize {
        self.states.len()
    }

    /// How many regions the device has room for.
    pub fn count_on_device(&self) -> usize {
        (self.extents.as_ref()).map_or(self.count(), |pool| pool.borrow().total())
    }

    /// How many regions the engine has.
    pub fn count_owned(&self) -> usize {
        (self.extents.as_ref()).map_or(self.count(), |pool| pool.borrow().count(ExtentUse::Region))
    }

    /// The regions that the engine has, including any that a resize has cut off.
    pub fn owned(&self) -> Vec<usize> {
        match &self.extents {
            Some(pool) => pool.borrow().extents_of(ExtentUse::Region),
            None => (0..self.count()).collect(),
        }
    }

    /// Takes a free extent as a new, empty region.
    pub fn take_free(&mut self) -> Option<usize> {
        self.extents.as_ref()?.borrow_mut().take(ExtentUse::Region)
    }

    /// Takes `region`, which is empty or free, with the entries that an earlier run wrote in `generation`. Some
    /// may not have outlasted that run, which is no new damage.
    pub fn adopt(&mut self, region: usize, generation: u32) {
        (self.extents.iter()).for_each(|pool| pool.borrow_mut().take_as_region(region));
        let state = RegionState {
            generation,
            has_shown_damage: 1,
            ..RegionState::default()
        };
        self.states.replace(region, state);
    }

    /// Returns `region`, which is empty, to the pool of extents.
    pub fn give_back(&mut self, region: usize) {
        (self.extents.iter()).for_each(|pool| pool.borrow_mut().give_back(region));
    }

    /// Whether the small-item engine is waiting for a region.
    #[inline]
    pub fn is_region_owed(&self) -> bool {
        (self.extents.as_ref()).is_some_and(|pool| pool.borrow().is_region_owed())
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
            cache_id: self.seeds.regions_id,
            address: self.geometry.address_of(at),
            generation: self.generation(at.region),
            tenant: 0,
        }
    }

    /// Whether the region of `seed` has been reclaimed or dropped since the seed was made.
    pub fn is_stale(&self, seed: ChecksumSeed) -> bool {
        self.generation(self.geometry.at_address(seed.address).region) != seed.generation
    }

    /// Starts the next generation of `region`, which kills every reference to its entries. Returns
    /// how many items the region had.
    pub fn start_generation(&mut self, region: usize) -> usize {
        let items = self.live_items(region);
        // With no reference to kill, the bits that slots have stay as they are. A region that keeps
        // emptying can then be reused at any pace, without bringing unswept slots back to life.
        let step = if items == 0 { SLOT_GENERATIONS } else { 1 };
        let empty = RegionState {
            generation: (self.generation(region)).wrapping_add(step + self.seeds.generation_jump),
            ..RegionState::default()
        };
        self.states.replace(region, empty);
        self.total_live_items -= items;
        self.total_live_bytes -= mem::take(&mut self.usages[region]).live_bytes as usize;
        items
    }

    pub fn live_items(&self, region: usize) -> usize {
        self.states[region].live_items as usize
    }

    pub fn total_live_items(&self) -> usize {
        self.total_live_items
    }

    /// About how much of `region` its live entries take.
    pub fn live_bytes(&self, region: usize) -> usize {
        self.usages[region].live_bytes as usize
    }

    pub fn total_live_bytes(&self) -> usize {
        self.total_live_bytes
    }

    /// About how much of `region` its hot entries take.
    pub fn hot_bytes(&self, region: usize) -> usize {
        let usage = self.usages[region];
        usage.bytes_in(usage.hot_sectors) as usize
    }

    pub fn add_item(&mut self, region: usize, sectors: usize, bytes: usize) {
        self.states.update(region, |state| state.live_items += 1);
        self.total_live_items += 1;
        self.add_usage(region, sectors, bytes);
    }

    /// Accounts for the space of an item that an earlier run added.
    pub fn recover_item(&mut self, region: usize, sectors: usize) {
        let unclaimed_bytes = self
            .written_bytes(region)
            .saturating_sub(self.live_bytes(region));
        self.add_usage(region, sectors, unclaimed_bytes.min(sectors * SECTOR_BYTES));
    }

    fn add_usage(&mut self, region: usize, sectors: usize, bytes: usize) {
        self.usages[region].live_sectors += sectors as u32;
        self.usages[region].live_bytes += bytes as u32;
        self.total_live_bytes += bytes;
    }

    pub fn remove_item(&mut self, region: usize, sectors: usize, is_hot: bool) {
        self.states.update(region, |state| state.live_items -= 1);
        let (usage, sectors) = (&mut self.usages[region], sectors as u32);
        let bytes = usage.bytes_in(sectors);
        usage.live_bytes -= bytes;
        usage.live_sectors -= sectors;
        usage.hot_sectors = usage
            .hot_sectors
            .saturating_sub(u32::from(is_hot) * sectors);
        self.total_live_items -= 1;
        self.total_live_bytes -= bytes as usize;
    }

    pub fn add_hot_sectors(&mut self, region: usize, sectors: usize) {
        self.usages[region].hot_sectors += sectors as u32;
    }

    /// The two bits, never zero, with which the index marks an entry of `region` as hot.
    pub fn hot_mark(&self, region: usize) -> u8 {
        self.usages[region].passes + 1
    }

    /// Makes every entry of `region` cold, by changing its [mark](Self::hot_mark).
    pub fn cool(&mut self, region: usize) {
        let usage = &mut self.usages[region];
        (usage.passes, usage.hot_sectors) = ((usage.passes + 1) % 3, 0);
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
