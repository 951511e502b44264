//! How often keys were used lately: a count-min sketch of 4-bit counters. A key's four counters
//! are all in the set of its index line, so counting touches one cache line.

use super::HistorySet;
use crate::KeyHash;
use crate::item::key::Salt;
use crate::raw::Table;

const MAX_COUNT: u16 = 15;
/// Counts age by being halved, one set at a time. A lap of all the sets takes this many uses for
/// each item of the pool.
const USES_PER_ITEM: usize = 10;

pub struct Sketch {
    pub(super) sets: Table<HistorySet>,
    /// The set that was halved last.
    halved_to: usize,
    /// The progress toward halving the next set.
    credit: usize,
}

/// The word and the shift of each counter of `hash`.
#[inline]
fn counters(hash: KeyHash) -> [(usize, u32); 4] {
    let bits = hash.mixed(Salt::Sketch);
    [0, 1, 2, 3].map(|row: usize| {
        let choice = (bits >> (4 * row)) as usize;
        (4 * row + choice % 4, (choice & 0xc) as u32)
    })
}

impl Sketch {
    pub(super) fn new(sets: Table<HistorySet>) -> Self {
        Self {
            sets,
            halved_to: 0,
            credit: 0,
        }
    }

    /// How often `hash`, whose home is `line`, was counted lately. Collisions can make this too
    /// high.
    #[inline]
    pub fn estimate(&self, line: usize, hash: KeyHash) -> u16 {
        let set = &self.sets[line].0;
        let counts = counters(hash).map(|(word, shift)| set[word] >> shift & MAX_COUNT);
        counts.into_iter().fold(MAX_COUNT, u16::min)
    }

    /// Counts a use, in a pool that has `items` in `lines`.
    #[inline]
    pub fn count(&mut self, line: usize, hash: KeyHash, items: usize, lines: usize) {
        let (least, set) = (self.estimate(line, hash), &mut self.sets[line].0);
        for (word, shift) in counters(hash) {
            if least < MAX_COUNT && set[word] >> shift & MAX_COUNT == least {
                set[word] += 1 << shift;
            }
        }
        self.credit += lines;
        let uses_per_lap = USES_PER_ITEM * items.max(1);
        if self.credit >= uses_per_lap {
            self.credit = (self.credit - uses_per_lap).min(uses_per_lap);
            self.halved_to = (self.halved_to + 1) % lines;
            let set = &mut self.sets[self.halved_to].0;
            *set = set.map(|word| word >> 1 & 0x7777);
        }
    }
}
