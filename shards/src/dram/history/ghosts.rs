//! Ghosts: a record, in two bytes, of each key that was evicted lately. Their age is counted in
//! *epochs*. In each epoch, a quarter as many items are evicted as the pool holds.

use super::HistorySet;
use crate::KeyHash;
use crate::item::key::Salt;
use crate::raw::Table;

/// From the top bit down, a ghost is a fingerprint, one bit for `was_used`, and the epoch of its
/// eviction. Zero is an empty slot.
const EPOCH_MASK: u16 = 0xf;
const WAS_USED: u16 = 1 << 4;
const FINGERPRINT_SHIFT: u32 = 5;
/// An epoch ends after as many evictions as the pool has items, divided by this.
const EPOCHS_PER_TURNOVER: usize = 4;
const LIFE_EPOCHS: u16 = 6;

/// What is remembered of one key.
#[derive(Clone, Copy)]
pub struct Ghost {
    /// Whole epochs since the key was evicted.
    pub age_epochs: u16,
    /// The item had been used since it was stored.
    pub was_used: bool,
}

pub struct Ghosts {
    /// Each set has its newest ghost first.
    pub(super) sets: Table<HistorySet>,
    epoch: u16,
    added_in_epoch: usize,
}

#[inline]
fn fingerprint(hash: KeyHash) -> u16 {
    (hash.mixed(Salt::Ghost) as u16 >> FINGERPRINT_SHIFT).max(1)
}

#[inline]
fn age_epochs(ghost: u16, epoch: u16) -> u16 {
    epoch.wrapping_sub(ghost) & EPOCH_MASK
}

impl Ghosts {
    pub(super) fn new(sets: Table<HistorySet>) -> Self {
        Self {
            sets,
            epoch: 0,
            added_in_epoch: 0,
        }
    }

    /// Remembers `hash`, whose home is `line`, in a pool that holds `items`.
    #[inline]
    pub fn add(&mut self, line: usize, hash: KeyHash, was_used: bool, items: usize) {
        self.added_in_epoch += 1;
        if self.added_in_epoch * EPOCHS_PER_TURNOVER > items {
            (self.epoch, self.added_in_epoch) = ((self.epoch + 1) & EPOCH_MASK, 0);
        }
        let (epoch, set) = (self.epoch, &mut self.sets[line].0);
        // Old ghosts are wiped before their epoch comes round again.
        let kept = set.map(|ghost| ghost * u16::from(age_epochs(ghost, epoch) < LIFE_EPOCHS));
        set[1..].copy_from_slice(&kept[..15]);
        set[0] = fingerprint(hash) << FINGERPRINT_SHIFT | (u16::from(was_used) * WAS_USED) | epoch;
    }

    /// Removes and returns the ghost of `hash`, whose home is `line`.
    #[inline]
    pub fn take(&mut self, line: usize, hash: KeyHash) -> Option<Ghost> {
        let (wanted, mut found) = (fingerprint(hash), 0);
        for ghost in &mut self.sets[line].0 {
            let matching = *ghost * u16::from(*ghost >> FINGERPRINT_SHIFT == wanted);
            found = found.max(matching);
            *ghost -= matching;
        }
        self.decode(found)
    }

    /// The ghost of `hash`, whose home is `line`.
    pub fn peek(&self, line: usize, hash: KeyHash) -> Option<Ghost> {
        let mut ghosts = self.sets[line].0.into_iter();
        self.decode(ghosts.find(|ghost| ghost >> FINGERPRINT_SHIFT == fingerprint(hash))?)
    }

    #[inline]
    fn decode(&self, found: u16) -> Option<Ghost> {
        let age_epochs = age_epochs(found, self.epoch);
        (found != 0 && age_epochs < LIFE_EPOCHS).then_some(Ghost {
            age_epochs,
            was_used: found & WAS_USED != 0,
        })
    }
}
