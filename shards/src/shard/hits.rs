//! Passing the hits that direct readers have buffered on to the eviction policies.

use super::reader::MAX_PIECES;
use crate::item::key::PoolId;
use crate::item::manifest::Manifest;
use crate::raw::BUFFERED_HITS;
use crate::tiers::Tiers;

/// How many hits and pieces one call applies from one reader slot. It exceeds that only to finish a chain.
const WORK_PER_SLOT: usize = 2 * BUFFERED_HITS;
/// A borrower applies the hits of other threads each time that one item in this many has been written,
const ITEMS_PER_LAG_WRITE: u64 = 1024;
/// or after this many writes if that is sooner.
const MAX_LAG_WRITES: u64 = 64;

#[derive(Default)]
pub(super) struct HitCollector {
    /// How many items had been written when a borrower last applied the hits of every thread.
    writes_at_last_pass: u64,
}

impl HitCollector {
    #[inline]
    pub fn apply_all(tiers: &mut Tiers) {
        let slots = tiers
            .dram
            .readers()
            .map_or(0, |readers| readers.used_slots());
        (0..slots).for_each(|slot| apply_slot(tiers, slot));
    }

    /// Applies the hits of `thread`, so that its calls keep their order. Reading the buffers of other
    /// threads is slow, so their hits wait until a few items have been written.
    #[inline]
    pub fn apply_for(&mut self, tiers: &mut Tiers, thread: usize) {
        let Some(slot) = tiers
            .dram
            .readers()
            .map(|readers| readers.usual_slot(thread))
        else {
            return;
        };
        let counters = &tiers.events().counters;
        let (writes, items) = (
            counters.dram_items_admitted.get(),
            counters.dram_items.get(),
        );
        if writes - self.writes_at_last_pass >= (items / ITEMS_PER_LAG_WRITE).min(MAX_LAG_WRITES) {
            self.writes_at_last_pass = writes;
            Self::apply_all(tiers);
        }
        apply_slot(tiers, slot);
    }
}

#[inline]
fn apply_slot(tiers: &mut Tiers, slot: usize) {
    let mut work = 0;
    while work < WORK_PER_SLOT
        && let Some(hit) = tiers
            .dram
            .readers()
            .and_then(|readers| readers.next_hit(slot))
    {
        work += 1;
        if let Some((pool, chain)) = tiers.dram.apply_hit(hit) {
            work += touch_pieces(tiers, pool, chain);
        }
    }
}

/// Counts a use of each piece of `chain`, and returns how many pieces it looked for.
fn touch_pieces(tiers: &mut Tiers, pool: PoolId, chain: Manifest) -> usize {
    let count = chain.count().min(MAX_PIECES);
    for nth in 0..count {
        let piece = tiers.piece_key(pool, chain.id, nth);
        if let Some(chunk) = tiers.dram.find(piece.key()) {
            tiers.dram.touch(chunk, piece.key().hash);
        }
    }
    count as usize
}
