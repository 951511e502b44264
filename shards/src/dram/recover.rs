//! Taking up the arena of an earlier run. One pass finds the sealed items, their stamps give the
//! order of the queues, and a second pass fills the index. No value is copied, and nothing that a
//! later recovery depends on changes, other than by dropping an item.

use super::Dram;
use super::classes::ClassId;
use super::saved::{Saved, SavedSlab};
use crate::persistence::ColdReason;
use crate::raw::{ChunkRef, Flag, SEAL_BYTES};
use crate::{KeyHash, MAX_KEY_BYTES};

const AHEAD: usize = 16;

/// The items of one class, each as its stamp, counted from a pool's reference, above its chunk.
type Found = Vec<u64>;

fn chunk_in(found: u64) -> ChunkRef {
    ChunkRef::from_bits(found as u32).expect("it was a chunk")
}

impl Dram {
    /// Rebuilds all that follows from `slabs`. Returns why any of their items were dropped.
    pub(super) fn recover(&mut self, slabs: &[SavedSlab], has_flash: bool) -> Option<ColdReason> {
        let mut by_class: Vec<(ClassId, SavedSlab)> = Vec::new();
        for &slab in slabs {
            let class = self.slot_of(slab.pool).and_then(|slot| {
                let mut sizes = self.pools[slot].sizes.all();
                Some(ClassId::new(
                    slot,
                    sizes.position(|bytes| bytes == slab.chunk_bytes)?,
                ))
            });
            by_class.extend(class.map(|class| (class, slab)));
        }
        by_class.sort_by_key(|(class, _)| (class.slot(), class.at()));
        let mut cold = (by_class.len() < slabs.len()).then_some(ColdReason::Changed);

        let (mut counts, mut adopted) = (vec![0; self.pools.len()], Vec::new());
        let mut references: Vec<Option<u32>> = vec![None; self.pools.len()];
        for slabs in by_class.chunk_by(|a, b| a.0 == b.0) {
            let (class, chunks) = (slabs[0].0, self.slabs.slab_bytes() / slabs[0].1.chunk_bytes);
            let mut found = Found::with_capacity(slabs.len() * chunks);
            for &(_, slab) in slabs {
                match self.adopt(
                    class,
                    slab,
                    has_flash,
                    &mut references[class.slot()],
                    &mut found,
                ) {
                    Some(true) => adopted.push((class, slab)),
                    Some(false) => {}
                    None => cold = Some(ColdReason::Changed),
                }
            }
            counts[class.slot()] += found.len();
            self.requeue_in_order(class, found);
        }
        self.slabs.end_recovery(&mut self.arena, |slab| {
            self.saved.iter_mut().for_each(|saved| saved.erase(slab))
        });

        self.arena.keep_local();
        for (slot, count) in counts.into_iter().enumerate() {
            self.pools[slot].index.make_room_for(count);
            self.book_index(slot, self.pools[slot].index.used_lines());
        }
        for (class, slab) in adopted {
            if !self.index_slab(class, slab) {
                cold = Some(ColdReason::Changed);
            }
        }
        // Any memory beyond the budget is left to the workers, which offer its items to flash.
        self.publish_bytes();
        cold
    }

    /// Whether `chunk`, which has `chunk_bytes` and may hold anything, has a sealed item.
    fn is_sealed(&self, chunk: ChunkRef, chunk_bytes: usize) -> bool {
        let shape = self.arena.header(chunk).shape();
        (1..=MAX_KEY_BYTES).contains(&shape.key_bytes)
            && shape.item_bytes() + SEAL_BYTES <= chunk_bytes
            && self.arena.seal(chunk) != 0
            && (self.saved.as_ref())
                .is_some_and(|saved| self.arena.seal(chunk) == self.seal_of(saved, chunk))
    }

    /// Gives `slab` to `class` if it has any item, and adds those to `found`. Says whether it had,
    /// unless it cannot be read.
    fn adopt(
        &mut self,
        class: ClassId,
        slab: SavedSlab,
        has_flash: bool,
        reference: &mut Option<u32>,
        found: &mut Found,
    ) -> Option<bool> {
        let chunks = self
            .slabs
            .reach(&mut self.arena, slab.id, slab.chunk_bytes)?;
        let (before, mut cut) = (found.len(), 0);
        for (nth, chunk) in (1..).zip(chunks) {
            let is_live = self.is_sealed(chunk, slab.chunk_bytes);
            let header = self.arena.header(chunk);
            header.recover(is_live, has_flash);
            if is_live {
                // Stamps wrap, so they are counted from half the circle before any one of them.
                let stamp = header.stamp.get();
                let since = stamp.wrapping_sub(*reference.get_or_insert(stamp ^ 1 << 31));
                found.push(u64::from(since) << 32 | u64::from(chunk.bits()));
                cut = nth;
            }
        }
        if found.len() > before {
            let pool = &mut self.pools[class.slot()];
            self.slabs.adopt(
                &self.arena,
                &mut pool.classes[class.at()].shelf,
                class,
                slab.id,
                cut,
            );
            pool.note_new_slab(class.at());
        }
        Some(found.len() > before)
    }

    fn requeue_in_order(&mut self, class: ClassId, mut found: Found) {
        found.sort_unstable();
        let (arena, pool) = (&self.arena, &mut self.pools[class.slot()]);
        let state = &mut pool.classes[class.at()];
        for (at, chunk) in found.iter().copied().map(chunk_in).enumerate() {
            if let Some(&ahead) = found.get(at + AHEAD) {
                arena.prefetch(chunk_in(ahead), 1);
            }
            let header = arena.header(chunk);
            state.order.adopt(header);
            state
                .queues
                .push(arena, header.queue(), chunk, header.stamp.get());
        }
        if let Some(&newest) = found.last() {
            pool.time.pass(arena.header(chunk_in(newest)).stamp.get());
        }
    }

    /// Enters the items of `slab` in the index. False if some had to be dropped.
    fn index_slab(&mut self, class: ClassId, slab: SavedSlab) -> bool {
        let (mut batch, mut next, mut has_all) = (Vec::<(ChunkRef, KeyHash)>::new(), 0, true);
        loop {
            while batch.len() < AHEAD
                && let Some(chunk) = self.slabs.nth_chunk(&self.arena, slab.id, next)
            {
                next += 1;
                if self.arena.header(chunk).is(Flag::Live) {
                    let hash = self.hash_of(chunk);
                    self.pools[class.slot()].index.prefetch(hash);
                    batch.push((chunk, hash));
                }
            }
            if batch.is_empty() {
                return has_all;
            }
            for (chunk, hash) in batch.drain(..) {
                let pool = &mut self.pools[class.slot()];
                let kind = self.arena.header(chunk).shape().kind;
                if pool.is_at_limit(kind)
                    || pool.index.is_full()
                    || pool.index.obstacle(hash).is_some()
                {
                    pool.classes[class.at()].queues.remove(&self.arena, chunk);
                    self.arena.header(chunk).set(Flag::Live, false);
                    self.unseal(chunk);
                    self.free(chunk);
                    has_all = false;
                } else {
                    self.enter(chunk, hash);
                }
            }
        }
    }

    /// Removes the key that the last run was writing when it died, if any, and returns what may be
    /// its hash.
    pub fn drop_changing(&mut self) -> Vec<KeyHash> {
        let hashes = self.saved.as_ref().map(Saved::changing).unwrap_or_default();
        for &hash in &hashes {
            for slot in 0..self.pools.len() {
                while let Some(chunk) = self.pools[slot]
                    .index
                    .find(hash, |chunk| self.hash_of(chunk) == hash)
                {
                    self.remove(chunk, hash);
                }
            }
        }
        hashes
    }
}
