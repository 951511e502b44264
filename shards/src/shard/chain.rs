//! Values in pieces. The item itself holds a manifest, and each piece is stored like an item of
//! its own, so that eviction, flash and slab moves deal in bounded sizes and need no special case.
//!
//! Any change to a chain gives its manifest a new revision, so pieces that were read under one
//! revision are one value. A chain that has lost a piece is removed when that comes to light.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use super::txn::Txn;
use super::{Blocked, FlashLookup, Part, Shard, Stop};
use crate::item::manifest::Manifest;

use crate::{Key, KeyHash, KeyHasher, PoolId, SharedValue};

const PIECES_PER_STEP: u32 = 256;
const PIECE_READS_IN_FLIGHT: usize = 16;
const MAX_DOOMED_CHAINS: usize = 256;
const DOOMED_PIECES_PER_STEP: usize = 64;

/// The key of a piece. It starts with a secret, so no user's key is the same.
pub(super) struct PieceKey {
    hash: KeyHash,
    pool: PoolId,
    bytes: [u8; 20],
}

impl PieceKey {
    pub fn new(hasher: &KeyHasher, pool: PoolId, chain: u64, nth: u32) -> Self {
        let mut bytes = [0; 20];
        bytes[..8].copy_from_slice(&hasher.secret().to_le_bytes());
        bytes[8..16].copy_from_slice(&chain.to_le_bytes());
        bytes[16..].copy_from_slice(&nth.to_le_bytes());
        let hash = hasher.key_in(pool, &bytes).hash;
        Self { hash, pool, bytes }
    }

    pub fn key(&self) -> Key<'_> {
        Key {
            hash: self.hash,
            pool: self.pool,
            bytes: &self.bytes,
        }
    }
}

/// Chains that have lost their item, each with its next piece to be freed. Those that do not fit
/// are left to eviction.
#[derive(Default)]
pub(super) struct OrphanedChains(VecDeque<(PoolId, Manifest, u32)>);

impl OrphanedChains {
    pub fn is_crowded(&self) -> bool {
        self.0.len() > MAX_DOOMED_CHAINS / 2
    }

    #[inline]
    pub fn add(&mut self, pool: PoolId, chain: Option<Manifest>) {
        self.0.extend(
            chain
                .filter(|_| self.0.len() < MAX_DOOMED_CHAINS)
                .map(|chain| (pool, chain, 0)),
        );
    }

    #[inline]
    pub fn add_unless_kept(&mut self, pool: PoolId, old: Option<Manifest>, kept: Option<Manifest>) {
        self.add(
            pool,
            old.filter(|old| kept.is_none_or(|kept| kept.id != old.id)),
        );
    }
}

impl Shard {
    pub(super) fn piece_key(&self, pool: PoolId, chain: u64, nth: u32) -> PieceKey {
        PieceKey::new(&self.hasher, pool, chain, nth)
    }

    pub(super) fn is_piece_key(&self, key: &[u8]) -> bool {
        key.starts_with(&self.hasher.secret().to_le_bytes())
    }

    /// True if there were any.
    #[inline]
    pub(super) fn free_doomed_pieces(&mut self) -> bool {
        let has_work = !self.orphans.0.is_empty() && self.check_write_room().is_ok();
        for _ in 0..DOOMED_PIECES_PER_STEP {
            let Some(&(pool, chain, nth)) = self
                .orphans
                .0
                .front()
                .filter(|_| self.check_write_room().is_ok())
            else {
                break;
            };
            if nth < chain.count() {
                self.orphans.0[0].2 += 1;
                self.discard(self.piece_key(pool, chain.id, nth).key());
            } else {
                self.orphans.0.pop_front();
            }
        }
        has_work
    }
}

/// All the pieces of a chain, held as they were at one moment.
pub struct Pieces {
    pub(super) manifest: Manifest,
    pieces: Vec<SharedValue>,
    joined: OnceLock<SharedValue>,
}

impl Pieces {
    pub(super) fn new(manifest: Manifest, pieces: Vec<SharedValue>) -> Self {
        Self {
            manifest,
            pieces,
            joined: OnceLock::new(),
        }
    }

    /// The value's length.
    pub fn size(&self) -> usize {
        self.manifest.len
    }

    /// The value from `offset` to the end of its piece.
    pub fn run_at(&self, offset: usize) -> &[u8] {
        let Manifest {
            len, piece_bytes, ..
        } = self.manifest;
        let start = offset - offset % piece_bytes;
        &self.pieces[offset / piece_bytes][offset - start..piece_bytes.min(len - start)]
    }

    /// The value in one run of bytes, which is copied together the first time.
    pub fn joined(&self) -> &[u8] {
        self.joined.get_or_init(|| {
            SharedValue::filled(self.size(), |bytes| {
                for (run, piece) in bytes
                    .chunks_mut(self.manifest.piece_bytes)
                    .zip(&self.pieces)
                {
                    run.copy_from_slice(&piece[..run.len()]);
                }
            })
        })
    }
}

/// An item's value, for any thread.
#[derive(Clone)]
pub enum Value {
    /// In one run.
    Whole(SharedValue),
    /// In pieces.
    Chain(Arc<Pieces>),
}

impl Value {
    /// Its bytes in one run. Those of a chain are copied together the first time.
    pub fn joined(&self) -> &[u8] {
        match self {
            Self::Whole(value) => value,
            Self::Chain(pieces) => pieces.joined(),
        }
    }
}

impl Txn<'_> {
    /// Puts piece `nth` in the session if flash has it at hand, or starts reading it. False if
    /// it has to wait.
    pub(super) fn fetch_piece(&mut self, key: &PieceKey, nth: u32) -> Result<bool, Stop> {
        self.session.has_used_flash = true;
        match self.shard.fetch(key.key(), self.ticket(Part::Piece(nth))) {
            FlashLookup::Done(Some(found)) => {
                self.session.pieces.insert(nth, found.value.into_shared());
                Ok(true)
            }
            FlashLookup::Done(None) => {
                self.session.has_lost_piece = true;
                Err(Blocked::Briefly.into())
            }
            FlashLookup::Waiting => {
                self.session.outstanding += 1;
                Ok(false)
            }
            FlashLookup::Busy => Err(Blocked::OnWaiters.into()),
        }
    }

    /// Takes hold of every piece, over as many attempts as that needs.
    pub(super) fn gather(&mut self, manifest: Manifest) -> Result<Pieces, Stop> {
        // Steps grow each time the chain changes, so that a busy writer cannot starve a reader.
        let step = PIECES_PER_STEP << self.session.restarts.min(16);
        let first = self.session.gathered;
        for nth in first..manifest.count().min(first.saturating_add(step)) {
            if !self.session.pieces.contains_key(&nth) {
                let key = self.shard.piece_key(self.key.pool, manifest.id, nth);
                match self.shard.dram.find(key.key()) {
                    Some(chunk) => {
                        self.touch(chunk, key.hash);
                        let piece = self.shard.dram.arena().pin(chunk).into_shared();
                        self.session.pieces.insert(nth, piece);
                    }
                    None if self.session.outstanding == PIECE_READS_IN_FLIGHT => break,
                    None => _ = self.fetch_piece(&key, nth)?,
                }
            }
            if self.session.gathered == nth && self.session.pieces.contains_key(&nth) {
                self.session.gathered += 1;
            }
        }
        if self.session.gathered < manifest.count() {
            return Err(Blocked::Briefly.into());
        }
        self.session.gathered = 0;
        let pieces = std::mem::take(&mut self.session.pieces).into_values();
        Ok(Pieces::new(manifest, pieces.collect()))
    }
}
