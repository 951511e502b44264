//! Direct reads: gets from DRAM that run on the caller's thread, while the shard's owner goes on.

use std::sync::Arc;

use super::Shard;
use super::chain::{PieceKey, Pieces};
use super::tiers::is_expired;
use crate::dram::{Contended, PoolView};
use crate::manifest::Manifest;
use crate::memory::{BUFFERED_HITS, ChunkRef, ItemView, MAX_COPIED_BYTES, Visit};
use crate::record::Kind;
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
/// dropped it keeps no memory, and answers [`DirectRead::Unsure`].
pub struct PoolReader {
    view: Arc<PoolView>,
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
    /// `None` for a value that was copied, or that could not be pinned.
    pinned: Option<SharedValue>,
}

impl Seen {
    #[inline(always)]
    fn of(item: &ItemView<'_>, buffer: &mut [u8; MAX_COPIED_BYTES]) -> Self {
        let value_bytes = item.shape.value_bytes;
        let pinned = if value_bytes <= MAX_COPIED_BYTES {
            item.copy_value(buffer);
            None
        } else {
            item.pin_value()
        };
        Self {
            chunk: item.chunk,
            class: item.class(),
            hits: item.hits,
            kind: item.shape.kind,
            expiry: item.expiry(),
            value_bytes,
            pinned,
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

    /// Looks `key` up for the thread numbered `thread`. Threads are fastest with numbers that differ.
    #[inline(always)]
    pub fn get(
        &self,
        key: Key<'_>,
        thread: usize,
        clock: &dyn Clock,
        when_full: WhenFull,
        buffer: &mut [u8; MAX_COPIED_BYTES],
    ) -> DirectRead {
        let view = &*self.view;
        view.prefetch_line(key.hash);
        let Some(visit) = view.visit(thread) else {
            return DirectRead::Unsure;
        };
        let seen = match view.look_up(&visit, key, |item| Seen::of(item, buffer)) {
            Ok(Some(seen)) if is_expired(seen.expiry, clock) => return DirectRead::NotInDram,
            Ok(Some(seen)) => seen,
            Ok(None) if self.has_flash => return DirectRead::NotInDram,
            Ok(None) => {
                view.count_miss(&visit);
                return DirectRead::Miss;
            }
            Err(Contended) => return DirectRead::Unsure,
        };
        let hit = match (seen.kind, seen.pinned) {
            (_, Some(value)) => DirectRead::Pinned(value),
            (Kind::Whole, None) if seen.value_bytes <= MAX_COPIED_BYTES => {
                DirectRead::Copied(seen.value_bytes)
            }
            (Kind::Chain, None) => match self.gather(&visit, key, buffer) {
                Some(pieces) => DirectRead::Chain(pieces),
                None => return DirectRead::Unsure,
            },
            (_, None) => return DirectRead::Unsure,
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
            let seen = self
                .view
                .look_up(visit, piece.key(), |item| Seen::of(item, buffer));
            seen.ok()??.pinned
        };
        let pieces = (0..manifest.count())
            .map(pin_piece)
            .collect::<Option<_>>()?;
        // An edit excludes readers from the manifest until it has given it a new revision. So if
        // that is as it was, no piece has changed, and any later edit will find our pins.
        let seen = self.view.look_up(visit, key, |item| Seen::of(item, buffer));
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
        let counters = &self.ledger.counters;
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
