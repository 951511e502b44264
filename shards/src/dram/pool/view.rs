//! One pool as direct readers on other threads see it, and the counts and hits that those readers
//! leave for the shard.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::dram::index::view::IndexView;
use crate::raw::{ArenaView, AtomicWords, ChunkRef, ItemView, ReadGuard, count_one};
use crate::{Key, KeyHash};

/// How often a reader looks at a segment that is being changed before it gives up. That takes some
/// microseconds, which outlasts any change whose writer is running, other than a very large copy.
const MAX_TRIES: usize = 512;
/// The rows of two slots share no pair of cache lines.
const ROW_ALIGN_WORDS: usize = 16;

#[derive(Clone)]
pub(crate) struct PoolView {
    index: Arc<IndexView>,
    arena: Arc<ArenaView>,
    /// One row for each reader slot: its misses, and then its hits in each class.
    counts: Arc<AtomicWords>,
    row_words: usize,
    /// See [`EvictionPolicy::useful_hits`](crate::dram::policy::EvictionPolicy::useful_hits).
    useful_hits: u32,
}

/// A look-up gave up, because its segment kept changing.
pub(crate) struct SegmentBusy;

/// A hit as it waits in a reader's buffer: the chunk, above the low half of the key's hash. The
/// hash shows whether the chunk has been reused since.
#[derive(Clone, Copy)]
pub struct BufferedHit(pub u64);

impl BufferedHit {
    #[inline(always)]
    fn new(chunk: ChunkRef, hash: KeyHash) -> Self {
        Self(u64::from(chunk.bits()) << 32 | u64::from(hash.0 as u32))
    }

    #[inline]
    pub fn chunk(self) -> Option<ChunkRef> {
        ChunkRef::from_bits((self.0 >> 32) as u32)
    }

    #[inline]
    pub fn is_for(self, hash: KeyHash) -> bool {
        self.0 as u32 == hash.0 as u32
    }
}

impl PoolView {
    pub(super) fn new(
        index: &Arc<IndexView>,
        arena: &Arc<ArenaView>,
        classes: usize,
        useful_hits: u32,
    ) -> io::Result<Self> {
        let row_words = (1 + classes).next_multiple_of(ROW_ALIGN_WORDS);
        Ok(Self {
            counts: AtomicWords::new(arena.readers().slots() * row_words)?.into(),
            index: index.clone(),
            arena: arena.clone(),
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

    /// Starts a direct read by the thread numbered `thread`, unless no reader slot is free.
    #[inline(always)]
    pub fn start_read(&self, thread: usize) -> Option<ReadGuard<'_>> {
        self.arena.start_read(thread)
    }

    /// A fast path that serves most hits: one attempt, at the likeliest index entry. `None` does
    /// not mean that the key is absent. `read` is passed the item, and must check that the item [is
    /// current](ItemView::is_current) after it has read it.
    #[inline(always)]
    pub fn look_up_once<T>(
        &self,
        key: Key<'_>,
        thread: usize,
        read: impl FnOnce(&ReadGuard<'_>, &ItemView<'_>) -> Option<T>,
    ) -> Option<T> {
        let (home, snapshot) = self.index.snapshot(key.hash)?;
        let chunk = self.index.guess_at(home, key.hash)?;
        self.arena.prefetch(chunk);
        let guard = self.arena.start_read_in_usual_slot(thread)?;
        let item = guard.item(chunk, snapshot)?;
        item.has_key(key.bytes).then_some(())?;
        read(&guard, &item)
    }

    /// Returns the result of `read` on the item of `key`, or `None` if there is no item. Either was
    /// true at some moment during this call. `read` may first be called on garbage, and those
    /// results are dropped.
    #[inline(always)]
    pub fn look_up<T>(
        &self,
        guard: &ReadGuard<'_>,
        key: Key<'_>,
        mut read: impl FnMut(&ItemView<'_>) -> T,
    ) -> Result<Option<T>, SegmentBusy> {
        for _ in 0..MAX_TRIES {
            if let Some((home, snapshot)) = self.index.snapshot(key.hash) {
                let found = self.index.search(
                    home,
                    key.hash,
                    #[inline(always)]
                    |chunk| {
                        self.arena.prefetch(chunk);
                        let item = guard.item(chunk, snapshot)?;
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
        Err(SegmentBusy)
    }

    /// Whether the policy needs to hear of a hit on an item that has had `hits`.
    #[inline(always)]
    pub fn wants_hit(&self, hits: u32) -> bool {
        hits < self.useful_hits
    }

    /// Whether the policy orders items by every hit, so that a lost hit changes the order.
    pub fn wants_every_hit(&self) -> bool {
        self.useful_hits == u32::MAX
    }

    /// Buffers a hit on the item with `hash` in `chunk` for its policy. False if the buffer is
    /// full.
    #[inline(always)]
    pub fn buffer_hit(&self, guard: &ReadGuard<'_>, chunk: ChunkRef, hash: KeyHash) -> bool {
        guard.slot.buffer_hit(BufferedHit::new(chunk, hash).0)
    }

    #[inline(always)]
    pub fn count_hit(&self, guard: &ReadGuard<'_>, class: usize) {
        guard.slot.count_hit();
        count_one(&self.counts[guard.slot.number() * self.row_words + 1 + class]);
    }

    #[inline]
    pub fn count_miss(&self, guard: &ReadGuard<'_>) {
        guard.slot.count_miss();
        count_one(&self.counts[guard.slot.number() * self.row_words]);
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
