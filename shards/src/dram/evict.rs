//! Evicting one item: asking the policy which, offering it to what lies below, and remembering it.

use super::classes::ClassId;
use super::timeline::Timeline;
use super::{Dram, NoRoom};
use crate::item::record::{Kind, Record};
use crate::raw::{ChunkRef, Flag};
use crate::{Key, KeyHash};

/// What an eviction is for. Evicting a pinned item frees its place in the index, but no memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Memory,
    Place,
}

/// An item about to leave DRAM.
pub(crate) struct Victim<'a> {
    pub hash: KeyHash,
    pub record: Record<'a>,
    pub is_clean: bool,
    /// How often it was used in DRAM, as far as its policy recalls: from 0 to 3.
    pub hits: u32,
    stamp: u32,
    time: &'a Timeline,
}

impl Victim<'_> {
    /// How long ago it was stored or, as far as its policy recalls, last used.
    pub fn idle_millis(&self) -> u64 {
        self.time.age_millis(self.stamp)
    }
}

/// Where evicted items go.
pub(crate) trait EvictionSink {
    /// Takes or drops `victim`; or returns false, and it stays in DRAM.
    fn spill(&mut self, victim: &Victim<'_>) -> bool;
}

impl Dram {
    /// Evicts the item that the policy of `class` names, or parks it if that would not help.
    #[inline]
    pub(super) fn evict_from(
        &mut self,
        class: ClassId,
        need: Need,
        spill: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        let (order, mut cx) = self.order(class);
        let chunk = order.victim(&mut cx).ok_or(NoRoom::Pinned)?;
        if need == Need::Memory && cx.arena.is_held(chunk) {
            self.park(chunk);
            return Ok(());
        }
        self.evict_in_turn(class, chunk, spill)
    }

    /// Evicts as if `key` were new, while the index line that will say so is being loaded. If it is
    /// not, the room is left for the next. Any failure is met again by the insert itself.
    #[inline]
    pub(super) fn evict_ahead(
        &mut self,
        key: Key<'_>,
        class: ClassId,
        kind: Kind,
        spill: &mut impl EvictionSink,
    ) {
        let pool = &self.pools[class.slot()];
        let (from, lacks_chunk) = if pool.index.len() < self.config.evict_ahead_from_items {
            return;
        } else if pool.is_at_limit(kind) {
            (
                pool.oldest_tail(&self.arena)
                    .map(|tail| self.class_of(tail)),
                false,
            )
        } else {
            // While a slab is being emptied, making room moves items too.
            let is_full =
                !pool.classes[class.at()].shelf.has_free_chunk() && !self.may_take_slab(class);
            (
                (is_full && !pool.release.is_draining()).then_some(class),
                true,
            )
        };
        let Some(from) = from else {
            return;
        };
        let (order, mut cx) = self.order(from);
        let victim = order.victim(&mut cx);
        let is_free_to_go =
            |&chunk: &ChunkRef| !cx.arena.is_held(chunk) && cx.arena.key(chunk) != key.bytes;
        if let Some(chunk) = victim.filter(is_free_to_go)
            && self.evict_in_turn(from, chunk, spill).is_ok()
            && lacks_chunk
        {
            self.note_pressure(class, spill);
        }
    }

    /// Evicts `chunk`, which the policy of `class` has named, and gets ready for the next.
    #[inline]
    fn evict_in_turn(
        &mut self,
        class: ClassId,
        chunk: ChunkRef,
        spill: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        let next = self.arena.header(chunk).newer.get();
        self.evict(chunk, spill)?;
        if let Some(next) = next {
            self.prefetch_victim(class, next);
        }
        Ok(())
    }

    /// Starts loading what evicting `chunk` will touch. The last call loaded its key.
    #[inline(always)]
    fn prefetch_victim(&self, class: ClassId, chunk: ChunkRef) {
        if let Some(after) = self.arena.header(chunk).newer.get() {
            self.arena.prefetch(after, 3);
        }
        let pool = &self.pools[class.slot()];
        let hash = self.hasher.key_in(pool.id, self.arena.key(chunk)).hash;
        pool.index.prefetch(hash);
        pool.history.prefetch(pool.index.home(hash));
    }

    /// Hands a live item to `spill` and removes it. Returns its hash, and whether it was used.
    #[inline(always)]
    pub(super) fn pass_down(
        &mut self,
        chunk: ChunkRef,
        spill: &mut impl EvictionSink,
    ) -> Result<(KeyHash, bool), NoRoom> {
        let (class, header) = (self.class_of(chunk), self.arena.header(chunk));
        let (pool, record) = (&self.pools[class.slot()], self.record(chunk));
        let victim = Victim {
            hash: record.key(&self.hasher).hash,
            record,
            is_clean: header.is(Flag::Clean),
            hits: pool.classes[class.at()].order.uses(header),
            stamp: header.stamp.get(),
            time: &pool.time,
        };
        if !spill.spill(&victim) {
            return Err(NoRoom::FlashBusy);
        }
        let Victim { hash, hits, .. } = victim;
        self.remove(chunk, hash);
        Ok((hash, hits > 0))
    }

    #[inline]
    pub(super) fn evict(
        &mut self,
        chunk: ChunkRef,
        spill: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        let class = self.class_of(chunk);
        let (hash, was_used) = self.pass_down(chunk, spill)?;
        self.events.counters.dram_evictions.add(1);
        let pool = &mut self.pools[class.slot()];
        pool.classes[class.at()].evictions += 1;
        pool.classes[class.at()].tally.count_eviction();
        if let Some(ghosts) = &mut pool.history.ghosts {
            ghosts.add(pool.index.home(hash), hash, was_used, pool.index.len());
        }
        Ok(())
    }

    /// Evicts one item of a pool, from the class whose tail is oldest.
    pub(super) fn evict_oldest(
        &mut self,
        slot: usize,
        spill: &mut impl EvictionSink,
    ) -> Result<(), NoRoom> {
        if let Some(tail) = self.pools[slot].oldest_tail(&self.arena) {
            return self.evict_from(self.class_of(tail), Need::Place, spill);
        }
        match self.collect_released() || self.pools[slot].oldest_tail(&self.arena).is_some() {
            true => Err(NoRoom::Yet),
            false => Err(NoRoom::Pinned),
        }
    }
}
