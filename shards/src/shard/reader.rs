//! Direct reads: gets from DRAM that run on the caller's thread, while the shard's owner keeps working.

use std::sync::Arc;

use crate::clock::{Clock, Expiry};
use crate::dram::{PoolView, SegmentBusy};
use crate::item::key::{Key, KeyHash, KeyHasher, PoolId};
use crate::item::manifest::Manifest;
use crate::item::record::Kind;
use crate::raw::{ChunkRef, ItemView, MAX_COPIED_BYTES, ReadGuard, SharedValue};
use crate::tiers::{PieceKey, Tiers, is_expired};
use crate::txn::Pieces;

/// A longer chain is read by its shard, since its pins could fill the readers' table of pins.
pub(super) const MAX_PIECES: u32 = 256;

/// One pool of one shard, for any number of threads to read at once. Once the shard has been
/// dropped it keeps only its counters, and answers [`DirectRead::Undecided`].
pub struct PoolReader {
    view: PoolView,
    hasher: KeyHasher,
    has_flash: bool,
}

/// The outcome of a direct read. Only a hit and [`Miss`](Self::Miss) have been counted.
pub enum DirectRead {
    /// A hit, whose value is this many bytes at the start of the caller's buffer.
    Copied(usize),
    /// A hit on a larger value.
    Pinned(SharedValue),
    /// A hit on a value in pieces.
    Chain(Arc<Pieces>),
    /// The key is in no tier.
    Miss,
    /// DRAM has nothing to serve, and the shard must decide: the item is on flash, or has expired.
    NotInDram,
    /// The shard must answer. A writer is in the way, or there is no free slot or pin.
    Undecided,
    /// The key is there, but the thread's buffer of hits is full. [`Shard::apply_hits`](crate::Shard::apply_hits) empties it.
    BufferFull,
}

/// What a read does with a hit when its thread's buffer of hits is full.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhenFull {
    /// Answer [`DirectRead::BufferFull`].
    Report,
    /// Serve the hit without reporting it to the eviction policy.
    Drop,
}

/// The fields of an item that a get needs.
struct ItemSummary {
    chunk: ChunkRef,
    class: usize,
    hits: u32,
    kind: Kind,
    expiry: Option<Expiry>,
    value_bytes: usize,
}

impl ItemSummary {
    /// A small value is copied to `buffer`. A larger one is put in `pinned`, if it can be pinned.
    #[inline(always)]
    fn of(
        item: &ItemView<'_>,
        buffer: &mut [u8; MAX_COPIED_BYTES],
        pinned: &mut Option<SharedValue>,
    ) -> Self {
        match item.shape.value_bytes <= MAX_COPIED_BYTES {
            true => item.copy_value(buffer),
            false => *pinned = item.pin_value(),
        }
        Self {
            chunk: item.chunk,
            class: item.class(),
            hits: item.hits,
            kind: item.shape.kind,
            expiry: item.expiry(),
            value_bytes: item.shape.value_bytes,
        }
    }
}

impl PoolReader {
    /// The reader of `pool`, if the shard has that pool and slots for readers.
    pub(super) fn new(tiers: &Tiers, pool: PoolId) -> Option<Self> {
        Some(Self {
            view: tiers.dram.view_of(pool)?,
            hasher: tiers.hasher,
            has_flash: tiers.lower.flash.is_some(),
        })
    }

    /// Starts loading the index line of `hash`. A batch does this for all its keys first.
    #[inline]
    pub fn prefetch_line(&self, hash: KeyHash) {
        self.view.prefetch_line(hash);
    }

    /// Starts loading the item of `hash`. A batch does this for all its keys second.
    #[inline]
    pub fn prefetch_item(&self, hash: KeyHash) {
        self.view.prefetch_item(hash);
    }

    /// Whether the pool's policy orders items by every hit, so that dropping a hit would change
    /// the order.
    pub fn wants_every_hit(&self) -> bool {
        self.view.wants_every_hit()
    }

    /// The fast path of [`get`](Self::get), which serves most hits on small values. It returns the
    /// length of what it has copied to `buffer`. `None` says nothing about the key, and is not counted.
    #[inline(always)]
    pub fn try_copy(
        &self,
        key: Key<'_>,
        thread: usize,
        clock: &impl Clock,
        buffer: &mut [u8; MAX_COPIED_BYTES],
    ) -> Option<usize> {
        let view = &self.view;
        view.look_up_once(
            key,
            thread,
            #[inline(always)]
            |guard, item| {
                let len = item.shape.value_bytes;
                (len <= MAX_COPIED_BYTES && item.shape.kind == Kind::Whole).then_some(())?;
                item.copy_value(buffer);
                let (class, expiry) = (item.class(), item.expiry());
                let is_hit = item.is_current()
                    && !is_expired(expiry, clock)
                    && (!view.wants_hit(item.hits) || view.buffer_hit(guard, item.chunk, key.hash));
                is_hit.then(|| view.count_hit(guard, class))?;
                Some(len)
            },
        )
    }

    /// Looks `key` up for the thread numbered `thread`. Threads are fastest with numbers that differ.
    #[inline]
    pub fn get(
        &self,
        key: Key<'_>,
        thread: usize,
        clock: &dyn Clock,
        when_full: WhenFull,
        buffer: &mut [u8; MAX_COPIED_BYTES],
    ) -> DirectRead {
        let view = &self.view;
        let Some(guard) = view.start_read(thread) else {
            return DirectRead::Undecided;
        };
        let mut pinned = None;
        let item = match view.look_up(
            &guard,
            key,
            #[inline(always)]
            |item| ItemSummary::of(item, buffer, &mut pinned),
        ) {
            Ok(Some(item)) if is_expired(item.expiry, clock) => return DirectRead::NotInDram,
            Ok(Some(item)) => item,
            Ok(None) if self.has_flash => return DirectRead::NotInDram,
            Ok(None) => {
                view.count_miss(&guard);
                return DirectRead::Miss;
            }
            Err(SegmentBusy) => return DirectRead::Undecided,
        };
        let hit = match item.kind {
            Kind::Chain => self.gather(&guard, key, buffer).map(DirectRead::Chain),
            _ if item.value_bytes <= MAX_COPIED_BYTES => Some(DirectRead::Copied(item.value_bytes)),
            _ => pinned.map(DirectRead::Pinned),
        };
        let Some(hit) = hit else {
            return DirectRead::Undecided;
        };
        if (view.wants_hit(item.hits) || item.kind == Kind::Chain)
            && !view.buffer_hit(&guard, item.chunk, key.hash)
            && when_full == WhenFull::Report
        {
            return DirectRead::BufferFull;
        }
        view.count_hit(&guard, item.class);
        hit
    }

    /// Pins every piece of the chain of `key`, whose manifest is in `buffer`.
    #[cold]
    fn gather(
        &self,
        guard: &ReadGuard<'_>,
        key: Key<'_>,
        buffer: &mut [u8; MAX_COPIED_BYTES],
    ) -> Option<Arc<Pieces>> {
        let manifest = Manifest::of(Kind::Chain, &buffer[..Manifest::BYTES])?;
        (manifest.count() <= MAX_PIECES).then_some(())?;
        let pin_piece = |nth: u32| {
            let piece = PieceKey::new(&self.hasher, key.pool, manifest.id, nth);
            let pin = |item: &ItemView<'_>| item.pin_value();
            self.view.look_up(guard, piece.key(), pin).ok()??
        };
        let pieces = (0..manifest.count())
            .map(pin_piece)
            .collect::<Option<_>>()?;
        // An edit excludes readers from the manifest until it has given it a new revision. So if
        // the revision is unchanged, no piece has changed, and any later edit will find our pins.
        let item = self
            .view
            .look_up(guard, key, |item| ItemSummary::of(item, buffer, &mut None));
        let is_unchanged = Manifest::of(item.ok()??.kind, &buffer[..Manifest::BYTES])? == manifest;
        is_unchanged.then(|| Pieces::new(manifest, pieces).into())
    }

    /// Whether DRAM has an item for `key` that has not expired, or `None` if the shard must answer. This
    /// does not count as a use of the item.
    pub fn contains(&self, key: Key<'_>, thread: usize, clock: &dyn Clock) -> Option<bool> {
        let guard = self.view.start_read(thread)?;
        let expiry = self.view.look_up(&guard, key, |item| item.expiry()).ok()?;
        Some(expiry.is_some_and(|expiry| !is_expired(expiry, clock)))
    }
}
