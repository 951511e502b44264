//! A memory of keys that were evicted lately, at two bytes each. There is one set of ghosts for
//! each line of the index, so that they grow with it.

use std::io;

use super::index::SEGMENT_LINES;
use crate::KeyHash;
use crate::key::Salt;
use crate::memory::{Table, prefetch};

/// A ghost is a fingerprint above the epoch of its eviction; zero is none.
const EPOCH_BITS: u32 = 5;
const EPOCH_MASK: u16 = (1 << EPOCH_BITS) - 1;
/// A ghost lasts this many epochs, which together see as many evictions as there are items.
const LIFE_EPOCHS: u16 = 8;

/// Newest first.
type Set = [u16; 16];

pub(super) struct Ghosts {
    sets: Table<Set>,
    epoch: u16,
    added_in_epoch: usize,
}

#[inline]
fn fingerprint(hash: KeyHash) -> u16 {
    (hash.mixed(Salt::Ghost) as u16 >> EPOCH_BITS).max(1)
}

#[inline]
fn is_recent(ghost: u16, epoch: u16) -> bool {
    epoch.wrapping_sub(ghost) & EPOCH_MASK < LIFE_EPOCHS
}

impl Ghosts {
    pub fn new(max_lines: usize, huge: bool) -> io::Result<Self> {
        Ok(Self {
            sets: Table::new(max_lines, huge)?,
            epoch: 0,
            added_in_epoch: 0,
        })
    }

    pub fn resident_bytes(&self, lines: usize) -> usize {
        self.sets.resident_bytes(lines)
    }

    #[inline]
    pub fn prefetch(&self, line: usize) {
        prefetch(self.sets.as_ptr().wrapping_add(line));
    }

    /// Remembers `hash`, whose home is `line`, in a shard that holds `items`.
    #[inline]
    pub fn add(&mut self, line: usize, hash: KeyHash, items: usize) {
        self.added_in_epoch += 1;
        if self.added_in_epoch * usize::from(LIFE_EPOCHS) > items {
            (self.epoch, self.added_in_epoch) = ((self.epoch + 1) & EPOCH_MASK, 0);
        }
        let epoch = self.epoch;
        let set = &mut self.sets[line];
        // Old ghosts are wiped before their epoch comes round again.
        let kept = set.map(|ghost| if is_recent(ghost, epoch) { ghost } else { 0 });
        set[1..].copy_from_slice(&kept[..15]);
        set[0] = fingerprint(hash) << EPOCH_BITS | epoch;
    }

    /// Whether `hash` is remembered. It is forgotten afterwards.
    #[inline]
    pub fn take(&mut self, line: usize, hash: KeyHash) -> bool {
        let (wanted, epoch) = (fingerprint(hash), self.epoch);
        let mut found = false;
        for ghost in &mut self.sets[line] {
            let is_match = *ghost >> EPOCH_BITS == wanted;
            found |= is_match & is_recent(*ghost, epoch);
            *ghost = if is_match { 0 } else { *ghost };
        }
        found
    }

    /// Follows a split of the index. A fingerprint does not say which half it belongs to, so
    /// both keep it.
    pub fn split(&mut self, first: usize, twin: usize) {
        self.sets.copy_within(first..first + SEGMENT_LINES, twin);
    }
}
