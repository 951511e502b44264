//! Which slots of the arena have memory: getting memory from the kernel, keeping it in spare slabs,
//! and returning it. Only slots that have memory for their whole length are ever on huge pages, so
//! no more is resident than is counted here.

use std::collections::VecDeque;
use std::ops::Range;

use super::layout::SlabLayout;
use super::slab::SlabId;
use crate::raw::Arena;

/// How many of the newest spare slabs are looked at for one that suits a class.
const SPARES_COMPARED: usize = 32;
/// Spare slabs may have this share of the memory that is in use, and one slab or huge page more.
const SPARE_DIVISOR: usize = 8;
/// What a shard without items keeps, so that inserting and removing one key makes no system call.
const SPARE_BYTES_WHEN_EMPTY: usize = 256 << 10;

/// The outcome of an attempt to return a spare slab to the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SpareReturn {
    Done,
    /// Each spare slab still has a direct reader in it. Those readers leave within microseconds.
    AfterReaders,
    Impossible,
}

/// Why a spare slab is returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReturnFor {
    /// The shard has more memory than it may keep.
    Limit,
    /// Nothing needs the slab. It is returned only if the kernel really gets its memory.
    Surplus,
}

/// How much memory all slabs together may have.
#[derive(Clone, Copy)]
pub struct Ceiling {
    pub most_bytes: usize,
    /// Up to this, memory may be taken ahead of need.
    pub target_bytes: usize,
}

/// The slab that a class asks for.
#[derive(Clone, Copy)]
pub(super) struct SlabRequest {
    pub bytes: usize,
    /// The shortest slab that is of use, if memory cannot be had for `bytes`.
    pub least_bytes: usize,
    /// The slab fills its slot, and its class is likely to fill the slab.
    pub is_dense: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum SlotUse {
    /// The slot has no memory.
    #[default]
    Vacant,
    InUse,
    Spare,
    /// Spare, but with holes, so it can only be returned.
    Leftover,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Slot {
    bytes: u32,
    usage: SlotUse,
}

pub(super) struct SlabSpace {
    layout: SlabLayout,
    /// The size of the huge pages that dense slabs are on, if they are.
    huge_bytes: Option<usize>,
    /// The slots that have ever been used, and those before them.
    slots: Vec<Slot>,
    /// No dense slot, and no other slot, before these is vacant.
    vacant_from: [usize; 2],
    /// The unused slabs that have memory, oldest first.
    spare: VecDeque<SlabId>,
    spare_bytes: usize,
    resident_bytes: usize,
    last_returned: Option<SlabId>,
    /// The last attempt to reserve memory failed, and has been logged.
    is_out_of_space: bool,
}

fn total_bytes(ranges: &[Range<usize>]) -> usize {
    ranges.iter().map(Range::len).sum()
}

impl SlabSpace {
    pub fn new(layout: SlabLayout, arena: &Arena) -> Self {
        Self {
            layout,
            huge_bytes: arena.huge_page_bytes(),
            slots: Vec::new(),
            vacant_from: [1, layout.dense_slots + 1],
            spare: VecDeque::new(),
            spare_bytes: 0,
            resident_bytes: 0,
            last_returned: None,
            is_out_of_space: false,
        }
    }

    /// The memory of the slabs that are in use or spare.
    #[inline]
    pub fn resident_bytes(&self) -> usize {
        self.resident_bytes
    }

    pub fn spare_slabs(&self) -> usize {
        self.spare.len()
    }

    pub fn is_out_of_space(&self) -> bool {
        self.is_out_of_space
    }

    fn slot(&self, number: usize) -> Slot {
        self.slots.get(number).copied().unwrap_or_default()
    }

    /// The memory that the slab `id` has.
    pub fn bytes_of(&self, id: SlabId) -> usize {
        self.slot(id.number()).bytes as usize
    }

    /// The addresses of the slots with these `numbers`.
    fn addresses(&self, numbers: &Range<usize>) -> Range<usize> {
        numbers.start * self.layout.slab_bytes..numbers.end * self.layout.slab_bytes
    }

    /// The addresses of the slot of `id`.
    pub fn range(&self, id: SlabId) -> Range<usize> {
        self.addresses(&(id.number()..id.number() + 1))
    }

    /// Whether the slot of `id` is one of those that are preferred for slabs on huge pages.
    pub fn is_for_huge_pages(&self, id: SlabId) -> bool {
        self.huge_bytes.is_some() && id.number() <= self.layout.dense_slots
    }

    /// Records what has become of the slot of `id`. The caller keeps the list of spares.
    fn set(&mut self, id: SlabId, usage: SlotUse, bytes: usize) {
        let number = id.number();
        if number >= self.slots.len() {
            self.slots.resize(number + 1, Slot::default());
        }
        let new = Slot {
            bytes: bytes as u32,
            usage,
        };
        let old = std::mem::replace(&mut self.slots[number], new);
        let spare_bytes = |slot: Slot| match slot.usage {
            SlotUse::Spare | SlotUse::Leftover => slot.bytes as usize,
            SlotUse::Vacant | SlotUse::InUse => 0,
        };
        self.spare_bytes = self.spare_bytes + spare_bytes(new) - spare_bytes(old);
        self.resident_bytes = self.resident_bytes + bytes - old.bytes as usize;
        if usage == SlotUse::Vacant {
            let from = &mut self.vacant_from[usize::from(number > self.layout.dense_slots)];
            *from = number.min(*from);
        }
    }

    // Getting memory.

    /// Gets a slab for a class: a spare one if any suits, or else a new one.
    pub fn take(
        &mut self,
        arena: &mut Arena,
        request: SlabRequest,
        ceiling: Ceiling,
    ) -> Option<SlabId> {
        let will_do = |space: &Self, id: SlabId| space.bytes_of(id) >= request.least_bytes;
        // A full state directory might not give back the space that changing a spare slab frees.
        let is_ready = |space: &Self, id: SlabId| {
            space.bytes_of(id) == request.bytes || (space.is_out_of_space && will_do(space, id))
        };
        if let Some(id) = self.take_spare(is_ready) {
            return Some(id);
        }
        let has_vacant = self.vacant_slot(request.is_dense).is_some();
        let may_resize = |space: &Self, id: SlabId| {
            let keeps_huge_pages =
                space.huge_bytes.is_none() || !(request.is_dense || space.is_for_huge_pages(id));
            (keeps_huge_pages || !has_vacant) && !arena.is_being_read(&space.range(id))
        };
        if let Some(id) = self.take_spare(may_resize) {
            if self.resize(arena, id, request.bytes, ceiling) || will_do(self, id) {
                return Some(id);
            }
            self.give_back(id, false);
        }
        if !has_vacant || (self.is_out_of_space && !self.spare.is_empty()) {
            self.return_spare(arena, ReturnFor::Limit);
        }
        (self.fill_vacant_slot(arena, request, ceiling)).or_else(|| self.take_spare(is_ready))
    }

    fn take_spare(&mut self, suits: impl Fn(&Self, SlabId) -> bool) -> Option<SlabId> {
        let mut newest = (0..self.spare.len()).rev().take(SPARES_COMPARED);
        let at = newest.find(|&at| {
            self.slot(self.spare[at].number()).usage == SlotUse::Spare
                && suits(self, self.spare[at])
        })?;
        let id = self.spare.remove(at)?;
        self.set(id, SlotUse::InUse, self.bytes_of(id));
        Some(id)
    }

    /// The slot to use for a new slab. A page that is larger than a slot is filled before another.
    fn vacant_slot(&mut self, is_dense: bool) -> Option<SlabId> {
        let mut neighbours = self
            .last_returned
            .into_iter()
            .flat_map(|id| self.sharing(id, self.layout.page_bytes));
        let is_vacant = |space: &Self, number: usize| {
            number != 0 && space.slot(number).usage == SlotUse::Vacant
        };
        if self.layout.page_bytes > self.layout.slab_bytes
            && let Some(number) = neighbours.find(|&number| is_vacant(self, number))
        {
            return Some(SlabId::new(number));
        }
        let first = usize::from(self.huge_bytes.is_some() && !is_dense);
        [first, 1 - first].into_iter().find_map(|region| {
            let end = [self.layout.dense_slots, self.layout.slots][region] + 1;
            let found = (self.vacant_from[region]..end).find(|&number| is_vacant(self, number));
            self.vacant_from[region] = found.unwrap_or(end);
            found.map(SlabId::new)
        })
    }

    fn fill_vacant_slot(
        &mut self,
        arena: &mut Arena,
        request: SlabRequest,
        ceiling: Ceiling,
    ) -> Option<SlabId> {
        self.make_room(arena, request.bytes, ceiling)
            .then_some(())?;
        let id = self.vacant_slot(request.is_dense)?;
        let is_huge = request.is_dense && self.is_for_huge_pages(id);
        if !(is_huge && self.fill_huge_page(arena, id, ceiling)) {
            let start = self.range(id).start;
            self.reserve(arena, start..start + request.bytes, is_huge)
                .then_some(())?;
        }
        self.set(id, SlotUse::InUse, request.bytes);
        Some(id)
    }

    /// Gets memory for the whole huge page of the slot `id`, if all its slots are vacant, and makes
    /// the other slots spare slabs. The kernel gives no huge page for only a part of one.
    fn fill_huge_page(&mut self, arena: &mut Arena, id: SlabId, ceiling: Ceiling) -> bool {
        let numbers = self.sharing(id, self.huge_bytes.unwrap_or_default());
        let range = self.addresses(&numbers);
        let is_filled = numbers.len() > 1
            && numbers.start > 0
            && numbers.end <= self.layout.dense_slots + 1
            && numbers
                .clone()
                .all(|number| self.slot(number).usage == SlotUse::Vacant)
            && self.resident_bytes + range.len() <= ceiling.target_bytes
            && !self.is_out_of_space
            && arena.reserve(range, true).is_ok();
        for other in numbers
            .rev()
            .map(SlabId::new)
            .filter(|&other| is_filled && other != id)
        {
            self.set(other, SlotUse::Spare, self.layout.slab_bytes);
            self.spare.push_back(other);
        }
        is_filled
    }

    /// Returns spare slabs until `bytes` more are within `ceiling`. False if they are not.
    fn make_room(&mut self, arena: &mut Arena, bytes: usize, ceiling: Ceiling) -> bool {
        while self.resident_bytes + bytes > ceiling.most_bytes {
            let could_fit = self.resident_bytes - self.spare_bytes + bytes <= ceiling.most_bytes;
            if !could_fit || self.return_spare(arena, ReturnFor::Limit) != SpareReturn::Done {
                return false;
            }
        }
        true
    }

    fn reserve(&mut self, arena: &mut Arena, range: Range<usize>, is_huge: bool) -> bool {
        let reserved = arena.reserve(range, is_huge);
        let was_logged = std::mem::replace(&mut self.is_out_of_space, reserved.is_err());
        if let Some(error) = reserved.as_ref().err().filter(|_| !was_logged) {
            tracing::warn!(%error, "the state directory has no space for a slab, so DRAM stays smaller");
        }
        reserved.is_ok()
    }

    /// Makes the slab `id` `bytes` long, if there is memory for that. No chunk may be in a part that
    /// is cut off, and no direct reader.
    pub fn resize(
        &mut self,
        arena: &mut Arena,
        id: SlabId,
        bytes: usize,
        ceiling: Ceiling,
    ) -> bool {
        let (slot, old_bytes) = (self.range(id), self.bytes_of(id));
        let is_resized = match bytes.checked_sub(old_bytes) {
            Some(more_bytes) => {
                self.make_room(arena, more_bytes, ceiling)
                    && self.reserve(arena, slot.start + old_bytes..slot.start + bytes, false)
            }
            None => arena
                .release(slot.clone(), Some(slot.start + bytes..slot.end))
                .is_ok(),
        };
        if is_resized {
            self.set(id, SlotUse::InUse, bytes);
        }
        is_resized
    }

    /// Gets memory for one more spare slab. False if there is no space for it.
    pub fn add_spare(&mut self, arena: &mut Arena, ceiling: Ceiling) -> bool {
        let request = SlabRequest {
            bytes: self.layout.slab_bytes,
            least_bytes: 0,
            is_dense: true,
        };
        let id = self.fill_vacant_slot(arena, request, ceiling);
        id.inspect(|&id| self.give_back(id, false)).is_some()
    }

    /// Counts the slab `id` of an earlier run, which keeps its first `bytes`.
    pub fn adopt(&mut self, arena: &mut Arena, id: SlabId, bytes: usize) {
        let slot = self.range(id);
        if bytes < slot.len() {
            // A file system that cannot punch holes keeps the space, which is ours anyway.
            let _ = arena.release(slot.clone(), Some(slot.start + bytes..slot.end));
        }
        self.set(
            id,
            if bytes == 0 {
                SlotUse::Vacant
            } else {
                SlotUse::InUse
            },
            bytes,
        );
    }

    // Returning memory.

    /// Makes the empty slab `id` a spare one.
    pub fn give_back(&mut self, id: SlabId, has_holes: bool) {
        if has_holes {
            self.set(id, SlotUse::Leftover, self.bytes_of(id));
            self.spare.push_front(id);
        } else {
            self.set(id, SlotUse::Spare, self.bytes_of(id));
            self.spare.push_back(id);
        }
    }

    /// The parts of the slot of `id` whose pages none of `kept` touches, which are ascending offsets
    /// in the slab. `None` if the slab has no memory in any such part.
    pub fn holes_around(
        &self,
        id: SlabId,
        kept: impl Iterator<Item = Range<usize>>,
    ) -> Option<Vec<Range<usize>>> {
        let (slot, page_bytes) = (
            self.range(id),
            self.layout.page_bytes.min(self.layout.slab_bytes),
        );
        let (mut holes, mut from) = (Vec::new(), 0);
        for range in kept.chain(Some(slot.len()..slot.len())) {
            let start = range.start / page_bytes * page_bytes;
            if from < start {
                holes.push(slot.start + from..slot.start + start);
            }
            from = range.end.next_multiple_of(page_bytes);
        }
        (slot.len() - total_bytes(&holes) < self.bytes_of(id)).then_some(holes)
    }

    /// Returns the [`holes`](Self::holes_around) of the slab `id` to the kernel. No direct reader may
    /// be in the slab.
    pub fn punch(&mut self, arena: &mut Arena, id: SlabId, holes: Vec<Range<usize>>) {
        let (slot, bytes) = (self.range(id), self.layout.slab_bytes - total_bytes(&holes));
        // As in `adopt`. Some of the holes may have been made, so the slab counts as having them all.
        let _ = arena.release(slot, holes);
        self.set(id, SlotUse::InUse, bytes);
    }

    /// Whether the spare slabs have more memory than is likely to be needed soon.
    pub fn has_surplus(&self) -> bool {
        let unit_bytes = self
            .layout
            .slab_bytes
            .max(self.huge_bytes.unwrap_or_default());
        let kept_bytes = match self.resident_bytes - self.spare_bytes {
            0 => SPARE_BYTES_WHEN_EMPTY,
            used_bytes => used_bytes / SPARE_DIVISOR + unit_bytes,
        };
        let is_leftover = |id: &SlabId| self.slot(id.number()).usage == SlotUse::Leftover;
        self.spare_bytes > kept_bytes || self.spare.front().is_some_and(is_leftover)
    }

    /// The numbers of the slots in the page of `page_bytes` that the slot `id` is in.
    fn sharing(&self, id: SlabId, page_bytes: usize) -> Range<usize> {
        let count = (page_bytes / self.layout.slab_bytes).max(1);
        let first = id.number() / count * count;
        first..(first + count).min(self.layout.slots + 1)
    }

    /// The slots that share a page with the last slab that was returned.
    pub fn beside_last_returned(&self) -> impl Iterator<Item = SlabId> {
        let numbers = self
            .last_returned
            .map(|id| self.sharing(id, self.layout.page_bytes));
        numbers.into_iter().flatten().map(SlabId::new)
    }

    /// The slots of the page of `id`, base or huge, if none of them is in use or being read.
    fn unused_page(&self, arena: &Arena, id: SlabId) -> Option<Range<usize>> {
        let huge_bytes = self.huge_bytes.filter(|_| self.is_for_huge_pages(id));
        let numbers = self.sharing(id, huge_bytes.unwrap_or(self.layout.page_bytes));
        let is_unused = |number: usize| {
            number != 0
                && self.slot(number).usage != SlotUse::InUse
                && !arena.is_being_read(&self.range(SlabId::new(number)))
        };
        numbers.clone().all(is_unused).then_some(numbers)
    }

    /// Returns the oldest spare slab to the kernel, with any others that its page has. Where several
    /// slabs share a base page, the kernel gets the page with the last of them.
    pub fn return_spare(&mut self, arena: &mut Arena, purpose: ReturnFor) -> SpareReturn {
        let shares_pages = self.layout.page_bytes > self.layout.slab_bytes;
        let is_of_use = |&id: &SlabId| {
            purpose == ReturnFor::Limit || !shares_pages || self.unused_page(arena, id).is_some()
        };
        let mut useful = self.spare.iter().copied().filter(is_of_use).peekable();
        if useful.peek().is_none() {
            return SpareReturn::Impossible;
        }
        let Some(id) = useful.find(|&id| !arena.is_being_read(&self.range(id))) else {
            return SpareReturn::AfterReaders;
        };
        let page = self.unused_page(arena, id);
        let numbers = page.clone().unwrap_or(id.number()..id.number() + 1);
        let range = self.addresses(&numbers);
        if (page.is_some() || !shares_pages) && arena.release(range.clone(), [range]).is_err() {
            return SpareReturn::Impossible;
        }
        for other in numbers.map(SlabId::new) {
            if self.slot(other.number()).usage != SlotUse::Vacant {
                let at = self.spare.iter().position(|&spare| spare == other);
                self.spare
                    .remove(at.expect("an unused slab with memory is spare"));
                self.set(other, SlotUse::Vacant, 0);
            }
        }
        self.last_returned = Some(id);
        SpareReturn::Done
    }

    /// Checks the counts, and returns the slabs that are in use.
    pub fn validate(&self) -> Vec<SlabId> {
        let with = |usages: &[SlotUse]| -> Vec<SlabId> {
            let numbers =
                (0..self.slots.len()).filter(|&number| usages.contains(&self.slot(number).usage));
            numbers.map(SlabId::new).collect()
        };
        let bytes = |ids: &[SlabId]| -> usize { ids.iter().map(|&id| self.bytes_of(id)).sum() };
        let (spare, in_use) = (
            with(&[SlotUse::Spare, SlotUse::Leftover]),
            with(&[SlotUse::InUse]),
        );
        assert!(spare.len() == self.spare.len() && spare.iter().all(|id| self.spare.contains(id)));
        assert_eq!(bytes(&spare), self.spare_bytes);
        assert_eq!(bytes(&spare) + bytes(&in_use), self.resident_bytes);
        in_use
    }
}
