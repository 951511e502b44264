//! The engine for large items: a ring of regions, each written in order from buffers and
//! reclaimed whole, oldest first.
//!
//! Reclaim is one increment. An index entry carries its region's generation, so the entries of
//! a reclaimed region are dead at once, and a sweep clears them before that number comes round.

mod reclaim;

use std::collections::VecDeque;
use std::io;
use std::ops::{Range, RangeInclusive};
use std::rc::Rc;

use slabtier_io::{IoBuf, PAGE_BYTES};

use super::format::{self, Seal};
use super::job::{Append, Work};
use super::region_index::{RegionIndex, Slot};
use super::{Engine, Location, ReadPlan, Sequence};
use crate::ledger::{Event, Ledger, Loss, Scope};
use crate::record::Record;
use crate::{FlashConfig, KeyHash};
use reclaim::Reading;

const SECTOR_BYTES: usize = 512;
const MIN_UNIT_BYTES: usize = 64;

#[derive(Clone, Copy, Default)]
pub(super) struct Region {
    generation: u32,
    live_items: u32,
    has_shown_damage: bool,
    /// How much has been written in this generation, and how much of that read for reclaim.
    written_bytes: u32,
    scanned_bytes: u32,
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
    regions: Vec<Region>,
    index: RegionIndex,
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
    ledger: Rc<Ledger>,
}

impl Regions {
    pub fn new(config: &FlashConfig, ledger: Rc<Ledger>) -> io::Result<Self> {
        let bytes = config.regions * config.region_bytes;
        let unit_bytes = bytes.div_ceil(1 << 32).next_power_of_two();
        Ok(Self {
            regions: vec![Region::default(); config.regions],
            index: RegionIndex::new(config.index_lines)?,
            first_address: config.request.offset,
            region_shift: config.region_bytes.ilog2(),
            unit_shift: unit_bytes.max(MIN_UNIT_BYTES).ilog2(),
            sector_bytes: config.request.sector_bytes,
            cache_id: config.request.cache_id,
            head: 0,
            offset: 0,
            buffer_bytes: config.buffer_bytes,
            open: None,
            // Each gets its memory when it is first used.
            free: (0..config.buffers).map(|_| IoBuf::default()).collect(),
            writing: Vec::new(),
            sealed: VecDeque::new(),
            reading: Reading::default(),
            ledger,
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
            .inspect(|&address| self.ledger.note(Event::Kept(hash, address)))
            .is_some()
    }

    /// Drops the live entry in slot `at`, and returns its address.
    fn forget(&mut self, at: usize) -> u64 {
        let slot = self.index.replace(at, Slot::EMPTY);
        let region = self.region_of(slot);
        self.regions[region].live_items -= 1;
        self.ledger.counters.flash_items.sub(1);
        self.address_of(slot)
    }

    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash) {
        while let Some(at) = self.find(hash) {
            let address = self.forget(at);
            self.ledger
                .note(Event::Outdated(Scope::Entry(address), hash));
        }
    }

    fn displace(&mut self, at: usize) {
        let address = self.forget(at);
        self.ledger.lose(Scope::Entry(address), Loss::FlashIndex, 1);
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
        let state = &mut self.regions[region];
        let items = state.live_items as usize;
        *state = Region {
            generation: state.generation.wrapping_add(1),
            ..Region::default()
        };
        let base = self.first_address;
        let scope = Scope::Range(base + start as u64, base + end as u64);
        self.ledger.lose(scope, loss, items);
        self.ledger.counters.flash_items.sub(items);
    }

    pub fn fits(&self, record: &Record<'_>) -> bool {
        format::entry_bytes(record) <= self.buffer_bytes
    }

    /// Whether [`append`](Self::append) would take any record that fits, or no write is left to
    /// wait for.
    pub fn has_room(&self) -> bool {
        let is_head_nearly_full =
            self.offset + 2 * self.buffer_bytes > self.offsets_of(self.head).end;
        (self.writing.is_empty() && self.region_to_scan().is_none())
            || !self.free.is_empty() && (!is_head_nearly_full || self.next_region().is_some())
    }

    /// The region after the head, unless a write to it is in flight, which could land after ours.
    fn idle_next_region(&self) -> Option<usize> {
        let next = (self.head + 1) % self.regions.len();
        let mut writes = self.writing.iter();
        let is_busy = writes.any(|write| write.offsets.start >> self.region_shift == next);
        (!is_busy).then_some(next)
    }

    /// The region after the head, if it can be reclaimed now.
    fn next_region(&self) -> Option<usize> {
        self.idle_next_region()
            .filter(|&next| !self.must_scan(next))
    }

    /// Makes sure that the open buffer has room for `bytes`.
    fn open_for(&mut self, bytes: usize, sequence: &mut Sequence) -> Option<()> {
        let room = (self.offsets_of(self.head).end - self.offset).min(self.buffer_bytes);
        match &self.open {
            Some(open) if open.used_bytes + bytes <= room => return Some(()),
            _ => self.seal(sequence),
        }
        self.free.last()?;
        if self.offset + bytes > self.offsets_of(self.head).end {
            self.head = self.next_region()?;
            self.offset = self.offsets_of(self.head).start;
            self.drop_region(self.head, Loss::FlashReclaimed);
        }
        let mut buf = self.free.pop()?;
        if buf.is_empty() {
            buf = IoBuf::new(self.buffer_bytes);
        }
        self.open = Some(OpenBuffer { buf, used_bytes: 0 });
        Some(())
    }

    /// Adds `record`, which [fits](Self::fits). False if all buffers are being written.
    pub fn append(&mut self, hash: KeyHash, record: &Record<'_>, sequence: &mut Sequence) -> bool {
        let entry_bytes = format::entry_bytes(record);
        let padded_bytes = entry_bytes.next_multiple_of(1 << self.unit_shift);
        let (Some(()), Some(open)) = (self.open_for(padded_bytes, sequence), &mut self.open) else {
            return false;
        };
        let offset = self.offset + open.used_bytes;
        format::encode_entry(&mut open.buf[open.used_bytes..][..padded_bytes], record);
        open.used_bytes += padded_bytes;

        let sectors = (offset % SECTOR_BYTES + entry_bytes).div_ceil(SECTOR_BYTES);
        let unit = (offset >> self.unit_shift) as u32;
        let slot = Slot::new(hash, unit, sectors, self.regions[self.head].generation);
        let at = self.vacate_slot(hash);
        self.index.replace(at, slot);
        self.regions[self.head].live_items += 1;
        self.ledger.counters.flash_items.add(1);
        self.ledger.note(Event::Placed(hash, self.address_of(slot)));
        self.sweep(padded_bytes);
        true
    }

    /// A slot for `hash`: in the emptier of its two lines, or else that of the oldest entry.
    fn vacate_slot(&mut self, hash: KeyHash) -> usize {
        self.displace_impostors(hash);
        let slots = self.index.slots();
        let choices = self.index.choices(hash);
        let vacant = choices.iter().cloned();
        let vacant = vacant.map(|line| line.filter(|&at| !self.is_live(slots[at])));
        if let Some(at) = vacant
            .max_by_key(|line| line.clone().count())
            .and_then(|mut l| l.next())
        {
            return at;
        }
        let count = self.regions.len();
        let age = |&at: &usize| (self.head + count - self.region_of(slots[at])) % count;
        let oldest = choices.into_iter().flatten().max_by_key(age);
        let at = oldest.expect("a line has slots");
        self.displace(at);
        at
    }

    /// Sweeps at a pace that covers the index twice in each lap of the regions.
    fn sweep(&mut self, written_bytes: usize) {
        let lap_bytes = self.regions.len() << self.region_shift;
        self.sweep_slots((2 * written_bytes * self.slot_count()).div_ceil(lap_bytes));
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

    /// Closes the open buffer, if any, and queues it for the flush executor.
    pub fn seal(&mut self, sequence: &mut Sequence) {
        let Some(OpenBuffer { buf, used_bytes }) = self.open.take() else {
            return;
        };
        let offsets = self.offset..self.offset + used_bytes.next_multiple_of(PAGE_BYTES);
        let generation = self.regions[self.head].generation;
        self.sealed.push_back(Append {
            buf,
            used_bytes,
            unit_bytes: 1 << self.unit_shift,
            seal: Seal {
                cache_id: self.cache_id,
                address: self.first_address + offsets.start as u64,
                generation,
            },
        });
        self.offset = offsets.end;
        self.regions[self.head].written_bytes =
            (offsets.end - self.offsets_of(self.head).start) as u32;
        self.writing.push(Writing {
            offsets,
            generation,
            sequence: sequence.next(),
        });
    }

    pub fn next_work(&mut self) -> Option<Work> {
        let append = self.sealed.pop_front().map(Work::Append);
        append.or_else(|| self.next_scan().map(Work::Scan))
    }

    /// Takes back a buffer. If its write failed, the whole region is given up.
    pub fn finish(&mut self, append: Append, is_written: bool) {
        let offset = (append.seal.address - self.first_address) as usize;
        self.writing.retain(|write| write.offsets.start != offset);
        self.free.push(append.buf);
        let region = offset >> self.region_shift;
        if !is_written && self.regions[region].generation == append.seal.generation {
            self.drop_region(region, Loss::FlashError);
            if region == self.head {
                self.free.extend(self.open.take().map(|open| open.buf));
                self.offset = self.offsets_of(region).end;
            }
        }
    }

    pub fn oldest_unwritten(&self) -> Option<u64> {
        self.writing.first().map(|write| write.sequence)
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
            seal: Seal {
                cache_id: self.cache_id,
                address: self.address_of(slot),
                generation,
            },
        })
    }

    /// Where the entry with `seal` starts in the bytes that were read for it.
    pub fn offset_in_read(&self, seal: Seal) -> usize {
        seal.address as usize % self.sector_bytes
    }

    fn region_at(&self, address: u64) -> usize {
        (address - self.first_address) as usize >> self.region_shift
    }

    /// Whether the region that `seal` is from has been reclaimed or given up since.
    pub fn has_moved_on(&self, seal: Seal) -> bool {
        self.regions[self.region_at(seal.address)].generation != seal.generation
    }

    /// Drops the entry with `seal` from slot `at`, since it could not be read. True the first time
    /// for its region, since one lost write damages many entries.
    pub fn drop_unreadable(&mut self, at: usize, seal: Seal) -> bool {
        let slot = self.index.slots()[at];
        if self.is_live(slot) && self.address_of(slot) == seal.address {
            self.forget(at);
            self.ledger
                .lose(Scope::Entry(seal.address), Loss::FlashError, 1);
        }
        let region = self.region_at(seal.address);
        !std::mem::replace(&mut self.regions[region].has_shown_damage, true)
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
        live.iter().sum()
    }
}
