//! Deciding how much of a pool of extents the small-item engine may have. The large-item engine has the rest.
//!
//! Each engine's fair share of the space is its share of the recent traffic, so that both keep an item about
//! equally long. The small-item engine may also use whatever the large items do not need, so space that is
//! only being overwritten never pushes out the other engine's items.

use super::engine::{ExtentUse, MIN_REGIONS, SharedExtents};
use super::small::Allowance;

/// The shares are updated this many times while the whole pool is written once.
const UPDATES_PER_FILL: usize = 256;
/// What remains of earlier traffic at each update: about an eighth after one filling.
const DECAY: f64 = 1.0 - 2.0 / UPDATES_PER_FILL as f64;
/// Hits count as traffic, so that an engine keeps what is only read. A byte that is read counts for more than
/// one that is written, which may never be.
const HIT_WEIGHT: f64 = 4.0;
/// All hits together count for at most this many times the writes, so that new items always get some space.
const MAX_HITS_PER_WRITE: f64 = 2.0;

/// Indexed by whether the items are large.
type PerEngine<T> = [T; 2];

pub(super) struct SpaceBalance {
    pub extents: SharedExtents,
    extent_bytes: usize,
    /// The bytes that were written and that were served since the last update.
    written_bytes: PerEngine<usize>,
    hit_bytes: PerEngine<usize>,
    update_bytes: usize,
    /// The traffic before that, with the older part counting for less.
    writes: PerEngine<f64>,
    hits: PerEngine<f64>,
    /// The large items that were pushed out by other large items lately, which shows that they need more
    /// space than they have. It fades like the traffic.
    overflow_bytes: f64,
}

impl SpaceBalance {
    /// Starts as if the traffic had been what fills the extents now.
    pub fn new(extents: SharedExtents, extent_bytes: usize, large_live_bytes: usize) -> Self {
        let mut balance = Self {
            extents,
            extent_bytes,
            written_bytes: [0; 2],
            hit_bytes: [0; 2],
            update_bytes: 0,
            writes: [0.0; 2],
            hits: [0.0; 2],
            overflow_bytes: 0.0,
        };
        balance.update_bytes = balance.total_bytes() / UPDATES_PER_FILL;
        let half = |bytes: usize| bytes as f64 / 2.0;
        balance.writes = [half(balance.small_bytes()), half(large_live_bytes)];
        balance
    }

    pub fn total_bytes(&self) -> usize {
        self.extents.borrow().total() * self.extent_bytes
    }

    /// The space that the small-item engine has now.
    pub fn small_bytes(&self) -> usize {
        let extents = self.extents.borrow();
        (extents.count(ExtentUse::Log) + extents.count(ExtentUse::Buckets)) * self.extent_bytes
    }

    /// The space that the small-item engine can have at most.
    pub fn max_small_bytes(&self) -> usize {
        self.total_bytes() - MIN_REGIONS * self.extent_bytes
    }

    #[inline]
    pub fn record_hit(&mut self, is_large: bool, bytes: usize) {
        let hit_bytes = &mut self.hit_bytes[usize::from(is_large)];
        *hit_bytes = hit_bytes.saturating_add(bytes);
    }

    /// Records an admitted item. True if the shares have been updated. Reads alone never move any space.
    #[inline]
    pub fn record_write(&mut self, is_large: bool, bytes: usize) -> bool {
        self.written_bytes[usize::from(is_large)] += bytes;
        let is_due = self.written_bytes[0] + self.written_bytes[1] >= self.update_bytes;
        if is_due {
            self.update();
        }
        is_due
    }

    fn update(&mut self) {
        let [written, hits] = [&mut self.written_bytes, &mut self.hit_bytes]
            .map(|bytes| std::mem::take(bytes).map(|bytes| bytes as f64));
        let decay = DECAY.powf((written[0] + written[1]) / self.update_bytes as f64);
        self.writes = [0, 1].map(|engine| self.writes[engine] * decay + written[engine]);
        let hits = [0, 1].map(|engine| self.hits[engine] * decay + hits[engine] * HIT_WEIGHT);
        let max_hits = MAX_HITS_PER_WRITE * (self.writes[0] + self.writes[1]);
        self.hits = hits.map(|bytes| bytes * (max_hits / (hits[0] + hits[1]).max(1.0)).min(1.0));
        self.overflow_bytes *= decay;
    }

    /// Records that large items of `bytes` were dropped to make room for others.
    pub fn record_overflow(&mut self, bytes: usize) {
        self.overflow_bytes += bytes as f64;
    }

    /// The small-item engine's share of the space, by the traffic.
    pub fn fair_small_bytes(&self) -> usize {
        let [small, large] = [0, 1].map(|engine| self.writes[engine] + self.hits[engine]);
        let small_share = small / (small + large).max(1.0);
        (self.max_small_bytes() as f64 * small_share).round() as usize
    }

    /// What the small-item engine may have, if the large items take `large_live_bytes`, and if there is
    /// memory for the index of `indexed_bytes`.
    pub fn allowance(&self, large_live_bytes: usize, indexed_bytes: usize) -> Allowance {
        let max_bytes = self.max_small_bytes();
        let fair_bytes = self.fair_small_bytes();
        let margin_bytes = fair_bytes.min(max_bytes - fair_bytes) / 4;
        // The regions need room for dead entries too, and the large items may go on growing.
        let large_bytes = large_live_bytes + self.overflow_bytes as usize;
        let unneeded_bytes = max_bytes.saturating_sub(large_bytes * 3 / 2);
        let long_unneeded_bytes = max_bytes.saturating_sub(large_bytes * 3);
        Allowance {
            grows_to_bytes: fair_bytes.max(long_unneeded_bytes).min(indexed_bytes),
            spare_bytes: max_bytes.saturating_sub(large_bytes * 2),
            tolerated_bytes: (fair_bytes + margin_bytes).max(unneeded_bytes),
            shrinks_to_bytes: (fair_bytes - margin_bytes / 2).max(long_unneeded_bytes),
        }
    }
}
