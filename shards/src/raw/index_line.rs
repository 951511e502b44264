//! One cache line of the DRAM index. Its fields are atomics, since other threads read it while its
//! shard writes it. There is only one writer, so every access is a plain load or store.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use zerocopy::{FromBytes, IntoBytes};

use super::cpu::match_bytes;
use super::header::ChunkRef;
use super::table::Table;

pub(crate) const LINE_SLOTS: usize = 12;

#[derive(FromBytes, IntoBytes)]
#[repr(C, align(64))]
pub(crate) struct IndexLine {
    /// A byte of tag for each slot, which is zero if the slot is empty. Then, in 32 bits, how many
    /// entries overflowed past this line because it was full.
    control: [AtomicU64; 2],
    chunks: [AtomicU32; LINE_SLOTS],
}

impl IndexLine {
    #[inline(always)]
    pub fn slots_tagged(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        let [low, high] = [0, 1].map(|word| u128::from(self.control[word].load(Relaxed)));
        let mut mask = match_bytes(&(high << 64 | low).to_le_bytes(), tag) % (1 << LINE_SLOTS);
        std::iter::from_fn(move || {
            let slot = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
            mask &= mask - 1;
            Some(slot)
        })
    }

    #[inline(always)]
    fn tag(&self, slot: usize) -> u8 {
        (self.control[slot / 8].load(Relaxed) >> (slot % 8 * 8)) as u8
    }

    #[inline(always)]
    pub fn set_tag(&self, slot: usize, tag: u8) {
        let (word, shift) = (&self.control[slot / 8], slot % 8 * 8);
        let others = word.load(Relaxed) & !(0xff << shift);
        word.store(others | u64::from(tag) << shift, Relaxed);
    }

    #[inline(always)]
    pub fn chunk(&self, slot: usize) -> Option<ChunkRef> {
        ChunkRef::from_bits(self.chunks[slot].load(Relaxed))
    }

    #[inline(always)]
    pub fn set_chunk(&self, slot: usize, chunk: ChunkRef) {
        self.chunks[slot].store(chunk.bits(), Relaxed);
    }

    #[inline(always)]
    pub fn overflows(&self) -> u32 {
        (self.control[1].load(Relaxed) >> 32) as u32
    }

    #[inline]
    pub fn add_overflows(&self, change: i32) {
        let tags = self.control[1].load(Relaxed) as u32;
        let overflows = self.overflows().strict_add_signed(change);
        self.control[1].store(u64::from(overflows) << 32 | u64::from(tags), Relaxed);
    }

    pub fn entries(&self) -> impl Iterator<Item = ChunkRef> {
        let slots = (0..LINE_SLOTS).filter(|&slot| self.tag(slot) != 0);
        slots.filter_map(|slot| self.chunk(slot))
    }

    pub fn clear(&self) {
        self.control.iter().for_each(|word| word.store(0, Relaxed));
    }
}

impl Table<IndexLine> {
    /// As [`release`](Self::release), while other threads may be reading the lines.
    pub fn release_shared(&self, range: Range<usize>) {
        // SAFETY: lines are all atomics, so they may turn to zeros behind a shared reference.
        unsafe { self.release_unchecked(range) }
    }
}
