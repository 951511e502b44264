//! The table from hash to place in the regions: 8 bytes an entry, and a fixed capacity.
//!
//! It keeps a tag and not the key, so two keys can pass for one. They then displace each other,
//! which loses an item and never returns a wrong one, since reads compare the key on flash.

use std::io;
use std::ops::{Range, RangeInclusive};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::KeyHash;
use crate::item::key::{Salt, scale};
use crate::raw::{IndexStore, Stored, Table, prefetch};

pub(super) const LINE_SLOTS: usize = 8;
/// A key's two lines are near each other, so that a walk finds a range of keys in one stretch.
const MAX_DISTANCE: usize = 64;
const TAG_SHIFT: u32 = 43;
const GENERATION_SHIFT: u32 = 40;
const GENERATION_MASK: u32 = 7;
const SIZE_SHIFT: u32 = 32;

/// From the top: tag (21 bits), the low bits of its region's generation (3), size (8), and
/// offset in units (32). Zero is an empty slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
pub(in crate::flash) struct Slot(u64);

fn tag_of(hash: KeyHash) -> u64 {
    (hash.mixed(Salt::RegionTag) >> TAG_SHIFT).max(1)
}

impl Slot {
    pub const EMPTY: Self = Self(0);

    /// `sectors` counts those of 512 bytes that the entry touches. It is kept exactly up to 128,
    /// and above that rounded up by at most a sixteenth.
    pub fn new(hash: KeyHash, unit: u32, sectors: usize, generation: u32) -> Self {
        let size = if sectors <= 128 {
            sectors
        } else {
            let exponent = sectors.ilog2() as usize - 7;
            128 + exponent * 16 + (sectors.div_ceil(8 << exponent) - 16)
        };
        let size = u8::try_from(size).expect("an entry is at most a slab");
        Self(
            tag_of(hash) << TAG_SHIFT
                | u64::from(generation & GENERATION_MASK) << GENERATION_SHIFT
                | u64::from(size) << SIZE_SHIFT
                | u64::from(unit),
        )
    }

    #[inline]
    pub fn unit(self) -> usize {
        self.0 as u32 as usize
    }

    pub fn sectors(self) -> usize {
        match usize::from((self.0 >> SIZE_SHIFT) as u8) {
            exact @ ..128 => exact,
            size => (16 + size % 16) * (8 << (size / 16 - 8)),
        }
    }

    /// Whether this is an entry from `generation` of its region.
    #[inline]
    pub fn is_from(self, generation: u32) -> bool {
        let own = (self.0 >> GENERATION_SHIFT) as u32;
        self != Self::EMPTY && (own ^ generation) & GENERATION_MASK == 0
    }
}

pub(super) struct RegionIndex {
    slots: Stored<Slot>,
    /// How often the item in each slot has been served, if that is counted.
    hits: Option<Table<u8>>,
    swept_to: usize,
}

impl RegionIndex {
    pub fn bytes(lines: usize, counts_hits: bool) -> usize {
        lines * LINE_SLOTS * (size_of::<Slot>() + usize::from(counts_hits))
    }

    pub fn new(lines: usize, counts_hits: bool, store: &IndexStore) -> io::Result<Self> {
        let slots = lines * LINE_SLOTS;
        Ok(Self {
            slots: store.lasting(slots),
            hits: counts_hits.then(|| Table::new(slots, false)).transpose()?,
            swept_to: 0,
        })
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub fn replace(&mut self, at: usize, slot: Slot) -> Slot {
        self.hits.iter_mut().for_each(|hits| hits[at] = 0);
        self.slots.replace(at, slot)
    }

    pub fn hits(&self, at: usize) -> u8 {
        self.hits.as_ref().map_or(0, |hits| hits[at])
    }

    pub fn count_hit(&mut self, at: usize) {
        if let Some(hits) = &mut self.hits {
            hits[at] = hits[at].saturating_add(1);
        }
    }

    /// The two runs of slots in which `hash` may be.
    #[inline]
    pub fn choices(&self, hash: KeyHash) -> [Range<usize>; 2] {
        let lines = self.lines();
        let first = scale(hash.position(), lines);
        let second = first + self.distance(tag_of(hash));
        [
            first,
            if second < lines {
                second
            } else {
                second - lines
            },
        ]
        .map(|line| {
            prefetch(self.slots.as_ptr().wrapping_add(line * LINE_SLOTS));
            line * LINE_SLOTS..(line + 1) * LINE_SLOTS
        })
    }

    pub fn lines(&self) -> usize {
        self.slots.len() / LINE_SLOTS
    }

    /// How far a key's second line is after its first.
    #[inline]
    fn distance(&self, tag: u64) -> usize {
        1 + scale(tag << TAG_SHIFT, MAX_DISTANCE.min(self.lines() - 1))
    }

    /// The slots that may be those of keys with `positions`.
    pub fn slots_near(&self, positions: &RangeInclusive<u64>) -> impl Iterator<Item = usize> {
        let lines = self.lines();
        let homes = scale(*positions.start(), lines)..=scale(*positions.end(), lines);
        let reach = (*homes.start()..=homes.end() + MAX_DISTANCE).take(lines);
        let slots =
            reach.flat_map(move |line| line % lines * LINE_SLOTS..(line % lines + 1) * LINE_SLOTS);
        slots.filter(move |&at| {
            let (line, distance) = (
                at / LINE_SLOTS,
                self.distance(self.slots[at].0 >> TAG_SHIFT),
            );
            homes.contains(&line) || homes.contains(&((line + lines - distance) % lines))
        })
    }

    /// The first slot with the tag of `hash` that `is_live` accepts.
    #[inline]
    pub fn find(&self, hash: KeyHash, is_live: impl Fn(Slot) -> bool) -> Option<usize> {
        let tag = tag_of(hash);
        let mut choices = self.choices(hash).into_iter().flatten();
        choices.find(|&at| self.slots[at].0 >> TAG_SHIFT == tag && is_live(self.slots[at]))
    }

    /// Empties the dead ones among the next `count` slots.
    pub fn sweep(&mut self, count: usize, is_live: impl Fn(Slot) -> bool) {
        for _ in 0..count {
            let slot = self.slots[self.swept_to];
            if slot != Slot::EMPTY && !is_live(slot) {
                self.slots.replace(self.swept_to, Slot::EMPTY);
            }
            self.swept_to += 1;
            if self.swept_to == self.slots.len() {
                self.swept_to = 0;
            }
        }
    }
}
