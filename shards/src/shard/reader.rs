//! Direct reads: gets from DRAM that run on the caller's thread, while the shard's owner goes on.

use std::sync::Arc;

use super::Shard;
use super::chain::{PieceKey, Pieces};
use super::tiers::is_expired;
use crate::dram::{Contended, PoolView};
use crate::item::manifest::Manifest;
use crate::item::record::Kind;
use crate::raw::{BUFFERED_HITS, ChunkRef, ItemView, MAX_COPIED_BYTES, Visit};
use crate::{Clock, Expiry, Key, KeyHash, KeyHasher, PoolId, SharedValue};

/// A longer chain is left to its shard. Pins for it could crowd out all others.
const MAX_PIECES: u32 = 256;
/// The hits and pieces that one call takes in from one slot, beyond which it finishes only the chain.
const WORK_PER_SLOT: usize = 2 * BUFFERED_HITS;
/// A borrower takes in other threads' hits each time that this share of the items has been written,
/// and at least this often.
const LAG_SHARE: u64 = 1024;
const MAX_LAG_WRITES: u64 = 64;

/// One pool of one shard, for any number of threads to read at once. Once the shard has been
/// dropped it keeps only its counters, and answers [`DirectRead::Unsure`].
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
    Unsure,
    /// The key is there, but the thread's buffer of hits is full. [`Shard::apply_hits`] empties it.
    BufferFull,
}

/// What a read is to do with a hit for which its thread's buffer has no room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WhenFull {
    /// Answer [`DirectRead::BufferFull`].
    Report,
    /// Serve it, without the policy hearing of it.
    Forget,
}

/// What a get needs of an item.
struct Seen {
    chunk: ChunkRef,
    class: usize,
    hits: u32,
    kind: Kind,
    expiry: Option<Expiry>,
    value_bytes: usize,
}

impl Seen {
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

    /// Whether the pool's policy orders items by every hit, so that one which is forgotten changes
    /// the order.
    pub fn wants_every_hit(&self) -> bool {
        self.view.wants_every_hit()
    }

    /// A short cut for [`get`](Self::get), which serves most hits on small values. It returns the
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
            |visit, item| {
                let len = item.shape.value_bytes;
                (len <= MAX_COPIED_BYTES && item.shape.kind == Kind::Whole).then_some(())?;
                item.copy_value(buffer);
                let (class, expiry) = (item.class(), item.expiry());
                let is_hit = item.is_current()
                    && !is_expired(expiry, clock)
                    && (!view.wants_hit(item.hits) || view.buffer_hit(visit, item.chunk, key.hash));
                is_hit.then(|| view.count_hit(visit, class))?;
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
        let Some(visit) = view.visit(thread) else {
            return DirectRead::Unsure;
        };
        let mut pinned = None;
        let seen = match view.look_up(
            &visit,
            key,
            #[inline(always)]
            |item| Seen::of(item, buffer, &mut pinned),
        ) {
            Ok(Some(seen)) if is_expired(seen.expiry, clock) => return DirectRead::NotInDram,
            Ok(Some(seen)) => seen,
            Ok(None) if self.has_flash => return DirectRead::NotInDram,
            Ok(None) => {
                view.count_miss(&visit);
                return DirectRead::Miss;
            }
            Err(Contended) => return DirectRead::Unsure,
        };
        let hit = match seen.kind {
            Kind::Chain => self.gather(&visit, key, buffer).map(DirectRead::Chain),
            _ if seen.value_bytes <= MAX_COPIED_BYTES => Some(DirectRead::Copied(seen.value_bytes)),
            _ => pinned.map(DirectRead::Pinned),
        };
        let Some(hit) = hit else {
            return DirectRead::Unsure;
        };
        if (view.wants_hit(seen.hits) || seen.kind == Kind::Chain)
            && !view.buffer_hit(&visit, seen.chunk, key.hash)
            && when_full == WhenFull::Report
        {
            return DirectRead::BufferFull;
        }
        view.count_hit(&visit, seen.class);
        hit
    }

    /// Pins every piece of the chain of `key`, whose manifest is in `buffer`.
    #[cold]
    fn gather(
        &self,
        visit: &Visit<'_>,
        key: Key<'_>,
        buffer: &mut [u8; MAX_COPIED_BYTES],
    ) -> Option<Arc<Pieces>> {
        let manifest = Manifest::of(Kind::Chain, &buffer[..Manifest::BYTES])?;
        (manifest.count() <= MAX_PIECES).then_some(())?;
        let pin_piece = |nth: u32| {
            let piece = PieceKey::new(&self.hasher, key.pool, manifest.id, nth);
            let pin = |item: &ItemView<'_>| item.pin_value();
            self.view.look_up(visit, piece.key(), pin).ok()??
        };
        let pieces = (0..manifest.count())
            .map(pin_piece)
            .collect::<Option<_>>()?;
        // An edit excludes readers from the manifest until it has given it a new revision. So if
        // that is as it was, no piece has changed, and any later edit will find our pins.
        let seen = self
            .view
            .look_up(visit, key, |item| Seen::of(item, buffer, &mut None));
        let is_unchanged = Manifest::of(seen.ok()??.kind, &buffer[..Manifest::BYTES])? == manifest;
        is_unchanged.then(|| Pieces::new(manifest, pieces).into())
    }

    /// Whether DRAM has an item for `key` that has not expired, unless the shard must answer. It
    /// counts as no use.
    pub fn contains(&self, key: Key<'_>, thread: usize, clock: &dyn Clock) -> Option<bool> {
        let visit = self.view.visit(thread)?;
        let expiry = self.view.look_up(&visit, key, |item| item.expiry()).ok()?;
        Some(expiry.is_some_and(|expiry| !is_expired(expiry, clock)))
    }
}

impl Shard {
    /// What other threads read `pool` with, if the shard has that pool and slots for readers.
    pub fn reader(&self, pool: PoolId) -> Option<PoolReader> {
        Some(PoolReader {
            view: self.dram.view_of(pool)?,
            hasher: self.hasher,
            has_flash: self.flash.is_some(),
        })
    }

    /// Tells the policies of the hits that all readers have buffered.
    #[inline]
    pub fn apply_hits(&mut self) {
        let slots = self
            .dram
            .readers()
            .map_or(0, |readers| readers.used_slots());
        (0..slots).for_each(|slot| self.apply_hits_in(slot));
    }

    /// The same for those of `thread`, so that its calls keep their order. Looking at the buffers of
    /// other threads is slow, so those wait until a few items have been written.
    #[inline]
    pub fn apply_hits_of(&mut self, thread: usize) {
        let Some(slot) = self
            .dram
            .readers()
            .map(|readers| readers.usual_slot(thread))
        else {
            return;
        };
        let counters = &self.events.counters;
        let (writes, items) = (
            counters.dram_items_admitted.get(),
            counters.dram_items.get(),
        );
        if writes - self.writes_at_last_hits >= (items / LAG_SHARE).min(MAX_LAG_WRITES) {
            self.writes_at_last_hits = writes;
            self.apply_hits();
        }
        self.apply_hits_in(slot);
    }

    #[inline]
    fn apply_hits_in(&mut self, slot: usize) {
        let mut work = 0;
        while work < WORK_PER_SLOT
            && let Some(hit) = self
                .dram
                .readers()
                .and_then(|readers| readers.next_hit(slot))
        {
            work += 1;
            if let Some((pool, chain)) = self.dram.apply_hit(hit) {
                work += self.touch_pieces(pool, chain);
            }
        }
    }

    /// Counts a use of the pieces of `chain`, and returns how many it looked for.
    fn touch_pieces(&mut self, pool: PoolId, chain: Manifest) -> usize {
        let count = chain.count().min(MAX_PIECES);
        for nth in 0..count {
            let piece = self.piece_key(pool, chain.id, nth);
            if let Some(chunk) = self.dram.find(piece.key()) {
                self.dram.touch(chunk, piece.key().hash);
            }
        }
        count as usize
    }
}
