//! The way of an entry into the head region: its buffer, its slot in the index, and its write.

use slabtier_io::{IoBuf, PAGE_BYTES};

use super::{OpenBuffer, Regions, SECTOR_BYTES, Slot, Writing};
use crate::KeyHash;
use crate::events::{Event, Loss};
use crate::flash::Sequence;
use crate::flash::format::{self, ChecksumSeed};
use crate::flash::job::{Append, Work};
use crate::item::record::Record;

pub(super) const SWEPT_SLOTS_PER_STEP: usize = 4096;

impl Regions {
    pub fn fits(&self, record: &Record<'_>) -> bool {
        format::entry_bytes(record) <= self.buffer_bytes
    }

    /// The room in the head, after what the open buffer has.
    fn room_bytes(&self) -> usize {
        let used_bytes = self.open.as_ref().map_or(0, |open| open.used_bytes);
        self.offsets_of(self.head).end - self.offset - used_bytes
    }

    /// Whether [`append`](Self::append) would take any record that fits, or no write is left to
    /// wait for.
    pub fn has_room(&self) -> bool {
        let is_head_nearly_full = self.offset + 2 * self.buffer_bytes + self.held_back_bytes()
            > self.offsets_of(self.head).end;
        (self.writing.is_empty() && self.region_to_scan().is_none())
            || !self.free.is_empty() && (!is_head_nearly_full || self.is_next_ready())
    }

    /// Makes sure that the open buffer has room for `bytes`.
    fn open_for(&mut self, bytes: usize, sequence: &mut Sequence) -> Option<()> {
        let room = (self.offsets_of(self.head).end - self.offset).min(self.buffer_bytes);
        match &self.open {
            Some(open) if open.used_bytes + bytes <= room => return Some(()),
            _ => self.seal(sequence),
        }
        self.free.last()?;
        if bytes > self.room_bytes() {
            self.is_next_ready().then(|| self.move_head())?;
        }
        let mut buf = self.free.pop()?;
        if buf.is_empty() {
            buf = IoBuf::new(self.buffer_bytes);
        }
        self.open = Some(OpenBuffer { buf, used_bytes: 0 });
        Some(())
    }

    /// Adds `record`, which [fits](Self::fits). False if it has to wait for a write or for reclaim.
    pub fn append(&mut self, hash: KeyHash, record: &Record<'_>, sequence: &mut Sequence) -> bool {
        let held_back_bytes = self.held_back_bytes();
        if held_back_bytes > 0 && format::entry_bytes(record) + held_back_bytes > self.room_bytes()
        {
            return false;
        }
        let Some(slot) = self.write_entry(hash, record, sequence) else {
            return false;
        };
        let at = self.vacate_slot(hash);
        self.enter(at, hash, slot);
        true
    }

    /// Copies `record` into the open buffer, if there is room, and returns its entry for the index.
    pub(super) fn write_entry(
        &mut self,
        hash: KeyHash,
        record: &Record<'_>,
        sequence: &mut Sequence,
    ) -> Option<Slot> {
        let entry_bytes = format::entry_bytes(record);
        let padded_bytes = entry_bytes.next_multiple_of(1 << self.unit_shift);
        self.open_for(padded_bytes, sequence)?;
        let open = self.open.as_mut()?;
        let offset = self.offset + open.used_bytes;
        // The room ends on a page, so it has space for any further padding.
        let end = format::next_entry_offset(open.used_bytes, entry_bytes, 1 << self.unit_shift);
        format::encode_entry(&mut open.buf[open.used_bytes..end], record);
        open.used_bytes = end;

        let sectors = (offset % SECTOR_BYTES + entry_bytes).div_ceil(SECTOR_BYTES);
        let unit = (offset >> self.unit_shift) as u32;
        Some(Slot::new(
            hash,
            unit,
            sectors,
            self.regions[self.head].generation,
        ))
    }

    /// Puts `slot`, which is of the head, in the index at `at`.
    pub(super) fn enter(&mut self, at: usize, hash: KeyHash, slot: Slot) {
        self.index.replace(at, slot);
        self.regions
            .update(self.head, |state| state.live_items += 1);
        self.metrics.add_items(1);
        self.metrics
            .note(Event::Placed(hash, self.address_of(slot)));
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
        let age = |&at: &usize| match self.region_of(slots[at]) {
            region if region == self.head => None,
            region => Some(self.order.age(region)),
        };
        let oldest = choices.into_iter().flatten().max_by_key(age);
        let at = oldest.expect("a line has slots");
        self.displace(at);
        at
    }

    /// Moves the place of the next buffer on to `offset`, and sweeps at a pace that covers the
    /// index twice in each lap of the regions.
    pub(super) fn skip_to(&mut self, offset: usize) {
        let passed_bytes = offset - std::mem::replace(&mut self.offset, offset);
        let lap_bytes = self.regions.len() << self.region_shift;
        let slots =
            (2 * passed_bytes as u128 * self.slot_count() as u128).div_ceil(lap_bytes as u128);
        self.unswept_slots += slots as usize;
        self.sweep_step();
    }

    fn sweep_step(&mut self) {
        let count = self.unswept_slots.min(SWEPT_SLOTS_PER_STEP);
        self.unswept_slots -= count;
        self.sweep_slots(count);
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
            seal: ChecksumSeed {
                cache_id: self.cache_id,
                address: self.first_address + offsets.start as u64,
                generation,
            },
        });
        self.skip_to(offsets.end);
        let written_bytes = (offsets.end - self.offsets_of(self.head).start) as u32;
        self.regions
            .update(self.head, |state| state.written_bytes = written_bytes);
        self.writing.push(Writing {
            offsets,
            generation,
            sequence: sequence.next(),
        });
    }

    pub fn next_work(&mut self) -> Option<Work> {
        if self.unswept_slots > 0 {
            self.sweep_step();
        }
        let append = self.sealed.pop_front().map(Work::Append);
        append.or_else(|| self.next_scan().map(Work::Scan))
    }

    /// Takes back a buffer. If its write failed, the whole region is given up.
    pub fn finish(&mut self, append: Append, is_written: bool) {
        let offset = (append.seal.address - self.first_address) as usize;
        self.writing.retain(|write| write.offsets.start != offset);
        self.free.push(append.buf);
        let region = offset >> self.region_shift;
        let state = self.regions[region];
        if state.generation != append.seal.generation {
            return;
        }
        if is_written {
            let offsets = self.offsets_of(region);
            let mut writes = self
                .writing
                .iter()
                .filter(|write| write.generation == state.generation);
            let next = writes.find(|write| offsets.contains(&write.offsets.start));
            let landed_bytes = next.map_or(state.written_bytes, |write| {
                (write.offsets.start - offsets.start) as u32
            });
            self.regions
                .update(region, |state| state.landed_bytes = landed_bytes);
        } else {
            self.drop_region(region, Loss::FlashError);
            if region == self.head {
                self.free.extend(self.open.take().map(|open| open.buf));
                self.skip_to(self.offsets_of(region).end);
            }
        }
    }

    pub fn oldest_unwritten(&self) -> Option<u64> {
        self.writing.first().map(|write| write.sequence)
    }
}
