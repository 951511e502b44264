//! The engine for large items: regions, each written in order from buffers and reclaimed whole.
//!
//! Reclaim is one increment. An index entry carries its region's generation, so the entries of
//! a reclaimed region are dead at once, and a sweep clears them before that number comes round.

mod append;
mod index;
mod order;
mod reclaim;
mod recover;
mod scan;

use std::collections::VecDeque;
use std::io;
use std::ops::{Range, RangeInclusive};

use slabtier_io::{IoBuf, PAGE_BYTES};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(super) use index::Slot;
pub use order::{Reclaim, Reinsertion};
pub(super) use scan::Scan;

use super::format::{self, ChecksumSeed};
use super::job::Append;
use super::metrics::EngineMetrics;
use super::{Engine, FlashRequest, Location, ReadPlan, RegionsConfig};
use crate::KeyHash;
use crate::events::{Event, EventScope, Loss};
use crate::raw::{IndexStore, Stored};
use index::RegionIndex;
use order::ReclaimQueue;
use reclaim::Reading;

const SECTOR_BYTES: usize = 512;
const MIN_UNIT_BYTES: usize = 64;

fn counts_hits(config: &RegionsConfig) -> bool {
    matches!(config.reinsertion, Reinsertion::Hits(_))
}

/// Whether regions are read before they are reused.
fn scans(config: &RegionsConfig, has_listener: bool) -> bool {
    has_listener || config.reinsertion != Reinsertion::Off
}

/// The memory that says what the engine holds.
pub(super) fn index_bytes(config: &RegionsConfig) -> usize {
    config.regions * (size_of::<Region>() + ReclaimQueue::BYTES_PER_REGION)
        + config.clean_regions * size_of::<usize>()
        + RegionIndex::bytes(config.index_lines, counts_hits(config))
}

/// The part of that which outlasts a run.
pub(super) fn stored_bytes(config: &RegionsConfig) -> usize {
    (config.regions + 1) * (size_of::<Region>() + ReclaimQueue::BYTES_PER_REGION)
        + RegionIndex::bytes(config.index_lines, false)
}

/// The most that one operation's sweeps add to an undo log.
pub(super) fn undo_bytes(config: &RegionsConfig) -> usize {
    4 * size_of::<Slot>() * append::SWEPT_SLOTS_PER_STEP.min(config.index_lines * index::LINE_SLOTS)
}

/// How many items the index is sized for.
pub(super) fn index_items(config: &RegionsConfig) -> usize {
    config.index_lines * index::LINE_SLOTS * 10 / 11
}

/// The rest of the memory that the engine can come to hold.
pub(super) fn buffer_bytes(config: &RegionsConfig, has_listener: bool) -> usize {
    let scan_bytes = config.buffer_bytes + 3 * PAGE_BYTES;
    config.buffers * (config.buffer_bytes + PAGE_BYTES)
        + usize::from(scans(config, has_listener)) * scan_bytes
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Region {
    generation: u32,
    live_items: u32,
    has_shown_damage: u32,
    /// How much has been written in this generation, and how much of that read for reclaim.
    written_bytes: u32,
    scanned_bytes: u32,
    /// How much of what has been written is known to have reached the device.
    landed_bytes: u32,
}

/// Which region is being written.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Head {
    region: u32,
    /// It takes no more, though it has room.
    is_closed: u32,
}

/// The buffer that is being filled. It will be written at `offset`.
struct OpenBuffer {
    buf: IoBuf,
    used_bytes: usize,
}

/// A buffer that is with the flush executor.
struct Writing {
    offsets: Range<usize>,
    generation: u32,
    sequence: u64,
}

/// Offsets count from the first region. Addresses count from the start of the device.
pub(super) struct Regions {
    regions: Stored<Region>,
    stored_head: Stored<Head>,
    index: RegionIndex,
    /// How many slots the sweep is behind.
    unswept_slots: usize,
    order: ReclaimQueue,
    /// The regions that are to be written next, at least one.
    reserve: VecDeque<usize>,
    reclaim: Reclaim,
    reinsertion: Reinsertion,
    /// Whether regions are read before they are reused, and whether as soon as they are in reserve.
    scans: bool,
    keeps_clean: bool,
    first_address: u64,
    region_shift: u32,
    /// Entries start on multiples of a unit, so that 32 bits reach them all.
    unit_shift: u32,
    sector_bytes: usize,
    cache_id: u64,
    /// The region being written, and the offset at which its next buffer starts.
    head: usize,
    offset: usize,
    buffer_bytes: usize,
    open: Option<OpenBuffer>,
    free: Vec<IoBuf>,
    writing: Vec<Writing>,
    sealed: VecDeque<Append>,
    reading: Reading,
    pub metrics: EngineMetrics,
}

impl Regions {
    /// The engine that starts at `address`.
    pub fn new(
        config: &RegionsConfig,
        request: &FlashRequest,
        address: u64,
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> io::Result<Self> {
        let unit_bytes = config.bytes().div_ceil(1 << 32).next_power_of_two();
        let scans = scans(config, metrics.has_listener());
        let (regions, stored_head) = (store.lasting(config.regions), store.lasting::<Head>(1));
        let (head, mut order) = (
            stored_head[0].region as usize,
            ReclaimQueue::new(config.regions, store),
        );
        let mut reserve = order.set_aside(head);
        // Where reclaim is instant, a reserve would only take regions from the order early.
        while reserve.len()
            < if scans {
                config.clean_regions.max(1)
            } else {
                1
            }
        {
            reserve.push_back(order.take_first());
        }
        Ok(Self {
            regions,
            stored_head,
            index: RegionIndex::new(config.index_lines, counts_hits(config), store)?,
            unswept_slots: 0,
            reserve,
            order,
            reclaim: config.reclaim,
            reinsertion: config.reinsertion,
            scans,
            keeps_clean: config.clean_regions > 0 || config.reinsertion != Reinsertion::Off,
            first_address: address,
            region_shift: config.region_bytes.ilog2(),
            unit_shift: unit_bytes.max(MIN_UNIT_BYTES).ilog2(),
            sector_bytes: request.sector_bytes,
            cache_id: request.cache_id,
            head,
            offset: 0,
            buffer_bytes: config.buffer_bytes,
            open: None,
            // Each gets its memory when it is first used.
            free: (0..config.buffers).map(|_| IoBuf::default()).collect(),
            writing: Vec::new(),
            sealed: VecDeque::new(),
            reading: Reading::Idle(0),
            metrics,
        })
    }

    fn offsets_of(&self, region: usize) -> Range<usize> {
        region << self.region_shift..(region + 1) << self.region_shift
    }

    #[inline]
    fn region_of(&self, slot: Slot) -> usize {
        slot.unit() >> (self.region_shift - self.unit_shift)
    }

    fn address_of(&self, slot: Slot) -> u64 {
        self.first_address + ((slot.unit() as u64) << self.unit_shift)
    }

    #[inline]
    fn is_live(&self, slot: Slot) -> bool {
        slot.is_from(self.regions[self.region_of(slot)].generation)
    }

    #[inline]
    fn find(&self, hash: KeyHash) -> Option<usize> {
        self.index.find(hash, |slot| self.is_live(slot))
    }

    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        self.find(hash).is_some()
    }

    /// Whether an item that was read from here is still here, as far as the index can tell.
    pub fn still_holds(&self, hash: KeyHash) -> bool {
        let address = self
            .find(hash)
            .map(|at| self.address_of(self.index.slots()[at]));
        address
            .inspect(|&address| self.metrics.note(Event::Kept(hash, address)))
            .is_some()
    }

    /// Drops the live entry in slot `at`, and returns its address.
    fn forget(&mut self, at: usize) -> u64 {
        let slot = self.index.replace(at, Slot::EMPTY);
        let region = self.region_of(slot);
        self.regions.update(region, |state| state.live_items -= 1);
        self.metrics.sub_items(1);
        self.address_of(slot)
    }

    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash) {
        while let Some(at) = self.find(hash) {
            let address = self.forget(at);
            self.metrics
                .note(Event::Outdated(EventScope::Entry(address), hash));
        }
    }

    fn displace(&mut self, at: usize) {
        let address = self.forget(at);
        self.metrics
            .lose(EventScope::Entry(address), Loss::FlashIndex, 1);
    }

    /// Drops the entries that pass for `hash`, one of which belongs to another key.
    pub fn displace_impostors(&mut self, hash: KeyHash) {
        while let Some(at) = self.find(hash) {
            self.displace(at);
        }
    }

    /// Makes all that `region` holds unreachable.
    fn drop_region(&mut self, region: usize, loss: Loss) {
        let Range { start, end } = self.offsets_of(region);
        let generation = self.regions[region].generation.wrapping_add(1);
        let items = self
            .regions
            .replace(
                region,
                Region {
                    generation,
                    ..Region::default()
                },
            )
            .live_items as usize;
        let base = self.first_address;
        let scope = EventScope::Range(base + start as u64, base + end as u64);
        self.metrics.lose(scope, loss, items);
        self.metrics.sub_items(items);
    }

    /// Notes that the item with `hash` has been served from here.
    pub fn note_hit(&mut self, hash: KeyHash) {
        let is_of_use = self.reclaim == Reclaim::Lru || self.reinsertion != Reinsertion::Off;
        if let Some(at) = is_of_use.then(|| self.find(hash)).flatten() {
            self.index.count_hit(at);
            if self.reclaim == Reclaim::Lru {
                self.order.touch(self.region_of(self.index.slots()[at]));
            }
        }
    }

    pub fn slot_count(&self) -> usize {
        self.index.slots().len()
    }

    pub fn sweep_slots(&mut self, count: usize) {
        let (regions, shift) = (&self.regions, self.region_shift - self.unit_shift);
        self.index.sweep(count, |slot| {
            slot.is_from(regions[slot.unit() >> shift].generation)
        });
    }

    pub fn locate(&self, hash: KeyHash) -> Location<'_> {
        self.find(hash)
            .map_or(Location::Absent, |at| self.locate_slot(at))
    }

    /// Into how many ranges a walk should cut the keys, to find a few entries in each.
    pub fn walk_steps(&self) -> usize {
        self.index.lines()
    }

    /// The entries of keys with `positions`, and some others.
    pub fn locate_near(
        &self,
        positions: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Location<'_>> {
        let near = self.index.slots_near(positions);
        near.filter(|&at| self.is_live(self.index.slots()[at]))
            .map(|at| self.locate_slot(at))
    }

    /// Kills every entry. The index must be [swept](Self::sweep_slots) whole before the next time.
    pub fn drop_all(&mut self) {
        for region in 0..self.regions.len() {
            if self.regions[region].live_items > 0 {
                self.drop_region(region, Loss::Cleared);
            }
        }
    }

    fn locate_slot(&self, at: usize) -> Location<'_> {
        let slot = self.index.slots()[at];
        let (region, offset) = (self.region_of(slot), slot.unit() << self.unit_shift);
        let generation = self.regions[region].generation;
        if let Some(open) = &self.open
            && (self.offset..self.offset + open.used_bytes).contains(&offset)
        {
            let record = format::decode_unsealed_entry(&open.buf[offset - self.offset..]);
            return record.map_or(Location::Absent, Location::Memory);
        }
        let mut writes = self.writing.iter();
        if writes.any(|write| write.offsets.contains(&offset) && write.generation == generation) {
            return Location::BeingWritten;
        }
        let start = offset - offset % self.sector_bytes;
        let end = (offset - offset % SECTOR_BYTES + slot.sectors() * SECTOR_BYTES)
            .next_multiple_of(self.sector_bytes)
            .min(self.offsets_of(region).end);
        Location::Device(ReadPlan {
            engine: Engine::Regions { slot: at },
            offset: self.first_address + start as u64,
            len: end - start,
            seal: ChecksumSeed {
                cache_id: self.cache_id,
                address: self.address_of(slot),
                generation,
            },
        })
    }

    /// Where the entry with `seal` starts in the bytes that were read for it.
    pub fn offset_in_read(&self, seal: ChecksumSeed) -> usize {
        seal.address as usize % self.sector_bytes
    }

    fn region_at(&self, address: u64) -> usize {
        (address - self.first_address) as usize >> self.region_shift
    }

    /// Whether the region that `seal` is from has been reclaimed or given up since.
    pub fn has_moved_on(&self, seal: ChecksumSeed) -> bool {
        self.regions[self.region_at(seal.address)].generation != seal.generation
    }

    /// Drops the entry with `seal` from slot `at`, since it could not be read. True the first time
    /// for its region, since one lost write damages many entries.
    pub fn drop_unreadable(&mut self, at: usize, seal: ChecksumSeed) -> bool {
        let slot = self.index.slots()[at];
        if self.is_live(slot) && self.address_of(slot) == seal.address {
            self.forget(at);
            self.metrics
                .lose(EventScope::Entry(seal.address), Loss::FlashError, 1);
        }
        let region = self.region_at(seal.address);
        self.regions.update(region, |state| {
            std::mem::replace(&mut state.has_shown_damage, 1) == 0
        })
    }

    /// Checks the counts of live entries, and returns their sum.
    pub fn validate(&self) -> usize {
        let mut live = vec![0; self.regions.len()];
        let slots = self.index.slots().iter();
        for &slot in slots.filter(|&&slot| self.is_live(slot)) {
            live[self.region_of(slot)] += 1;
        }
        assert!(
            self.regions
                .iter()
                .map(|r| r.live_items as usize)
                .eq(live.iter().copied())
        );
        let head = self.offsets_of(self.head);
        assert!(head.start <= self.offset && self.offset <= head.end);
        assert_eq!(
            self.order.validate() + self.reserve.len() + 1,
            self.regions.len()
        );
        live.iter().sum()
    }
}
