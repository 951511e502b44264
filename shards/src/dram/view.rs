//! One pool as the threads that do not own its shard see it, and what their reads leave for the shard.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Dram;
use super::index::IndexView;
use crate::item::manifest::Manifest;
use crate::item::record::Kind;
use crate::raw::{ArenaView, ChunkRef, Flag, ItemView, Readers, Visit, Words, count_one};
use crate::{Key, KeyHash, PoolId};

/// How often a reader looks at a segment that is being changed before it gives up. That takes some
/// microseconds, which outlasts any change whose writer is running, other than a very large copy.
const MAX_TRIES: usize = 512;
/// The rows of two slots share no pair of cache lines.
const ROW_ALIGN_WORDS: usize = 16;

#[derive(Clone)]
pub(crate) struct PoolView {
    index: Arc<IndexView>,
    arena: Arc<ArenaView>,
    /// For each reader's slot, a row with its misses and then its hits in each class.
    counts: Arc<Words>,
    row_words: usize,
    /// From this many hits on an item, its policy has no use for more.
    useful_hits: u32,
}

/// A look-up gave up, because its segment kept changing.
pub(crate) struct Contended;

impl PoolView {
    pub(super) fn new(
        index: Arc<IndexView>,
        arena: Arc<ArenaView>,
        classes: usize,
        useful_hits: u32,
    ) -> io::Result<Self> {
        let row_words = (1 + classes).next_multiple_of(ROW_ALIGN_WORDS);
        Ok(Self {
            counts: Words::new(arena.readers().slots() * row_words)?.into(),
            index,
            arena,
            row_words,
            useful_hits,
        })
    }

    #[inline(always)]
    pub fn prefetch_line(&self, hash: KeyHash) {
        self.index.prefetch(hash);
    }

    #[inline]
    pub fn prefetch_item(&self, hash: KeyHash) {
        if let Some(chunk) = self.index.first_with_tag(hash) {
            self.arena.prefetch(chunk);
        }
    }

    #[inline(always)]
    pub fn visit(&self, thread: usize) -> Option<Visit<'_>> {
        self.arena.visit(thread)
    }

    /// Most hits, in as few instructions as can be: one look, at the one entry that is likely to be the
    /// key's. `None` says nothing about the key. `read` is shown the item, and checks it last.
    #[inline(always)]
    pub fn look_up_once<T>(
        &self,
        key: Key<'_>,
        thread: usize,
        read: impl FnOnce(&Visit<'_>, &ItemView<'_>) -> Option<T>,
    ) -> Option<T> {
        let (home, snapshot) = self.index.snapshot(key.hash)?;
        let chunk = self.index.guess_at(home, key.hash)?;
        self.arena.prefetch(chunk);
        let visit = self.arena.visit_quickly(thread)?;
        let item = visit.item(chunk, snapshot)?;
        item.has_key(key.bytes).then_some(())?;
        read(&visit, &item)
    }

    /// What `read` makes of the item of `key`, or `None` if there is none. Either was true at one
    /// moment of this call. `read` may be shown garbage first, and its results for that are dropped.
    #[inline(always)]
    pub fn look_up<T>(
        &self,
        visit: &Visit<'_>,
        key: Key<'_>,
        mut read: impl FnMut(&ItemView<'_>) -> T,
    ) -> Result<Option<T>, Contended> {
        for _ in 0..MAX_TRIES {
            if let Some((home, snapshot)) = self.index.snapshot(key.hash) {
                let found = self.index.search(
                    home,
                    key.hash,
                    #[inline(always)]
                    |chunk| {
                        self.arena.prefetch(chunk);
                        let item = visit.item(chunk, snapshot)?;
                        item.has_key(key.bytes).then_some(item)
                    },
                );
                #[expect(clippy::redundant_closure, reason = "`&mut read` is not inlined")]
                let result = found.as_ref().map(
                    #[inline(always)]
                    |item| read(item),
                );
                // A miss is checked too: a chunk that was reused would make the key seem absent.
                if snapshot.is_current() {
                    return Ok(result);
                }
            }
            std::hint::spin_loop();
        }
        Err(Contended)
    }

    /// Whether the policy needs to hear of a hit on an item that has had `hits`.
    #[inline(always)]
    pub fn wants_hit(&self, hits: u32) -> bool {
        hits < self.useful_hits
    }

    /// Whether the policy orders items by every hit, so that one which is lost changes the order.
    pub fn wants_every_hit(&self) -> bool {
        self.useful_hits == u32::MAX
    }

    /// Leaves a hit on the item with `hash` in `chunk` for its policy. False if there is no room.
    #[inline(always)]
    pub fn buffer_hit(&self, visit: &Visit<'_>, chunk: ChunkRef, hash: KeyHash) -> bool {
        (visit.slot).buffer_hit(u64::from(chunk.bits()) << 32 | u64::from(hash.0 as u32))
    }

    #[inline(always)]
    pub fn count_hit(&self, visit: &Visit<'_>, class: usize) {
        visit.slot.count_hit();
        count_one(&self.counts[visit.slot.number() * self.row_words + 1 + class]);
    }

    #[inline]
    pub fn count_miss(&self, visit: &Visit<'_>) {
        visit.slot.count_miss();
        count_one(&self.counts[visit.slot.number() * self.row_words]);
    }

    fn sum_column(&self, column: usize) -> u64 {
        let rows = self.counts.chunks(self.row_words);
        let used = rows.take(self.arena.readers().used_slots());
        used.map(|row| row[column].load(Relaxed)).sum()
    }

    pub(super) fn hits_in(&self, class: usize) -> u64 {
        self.sum_column(1 + class)
    }

    pub(super) fn misses(&self) -> u64 {
        self.sum_column(0)
    }
}

impl Dram {
    /// The slots of the threads that read it directly, if any may.
    #[inline]
    pub fn readers(&self) -> Option<&Arc<Readers>> {
        self.arena.view().map(|view| view.readers())
    }

    pub fn view_of(&self, pool: PoolId) -> Option<PoolView> {
        self.pool(pool)?.view.clone()
    }

    /// Tells the policy of a hit that a reader has buffered, unless the item has gone or moved. If
    /// it is a chain, returns that, whose pieces were used too.
    pub fn apply_hit(&mut self, hit: u64) -> Option<(PoolId, Manifest)> {
        let chunk = ChunkRef::from_bits((hit >> 32) as u32)?;
        let is_live =
            self.slabs.is_cut(&self.arena, chunk) && self.arena.header(chunk).is(Flag::Live);
        let hash = is_live.then(|| self.hash_of(chunk));
        let hash = hash.filter(|hash| hash.0 as u32 == hit as u32)?;
        self.tell_policy(self.class_of(chunk), chunk, hash);
        (self.arena.header(chunk).shape().kind == Kind::Chain).then_some(())?;
        let record = self.record(chunk);
        Some((record.pool, Manifest::of(Kind::Chain, record.value)?))
    }

    /// Keeps readers from `key` until [`readmit_readers`](Self::readmit_readers), so that they see
    /// several steps as one.
    pub fn exclude_readers(&mut self, key: Key<'_>) {
        if let Some(slot) = self.slot_of(key.pool) {
            self.pools[slot].index.lock_and_hold(key.hash);
        }
    }

    #[inline]
    pub fn readmit_readers(&mut self, pool: PoolId) {
        if let Some(slot) = self.slot_of(pool) {
            self.pools[slot].index.unlock_held();
        }
    }
}
