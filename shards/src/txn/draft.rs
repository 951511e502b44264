//! Drafts: values that the caller writes in place before they are published, in one chunk or in pieces.

use std::collections::VecDeque;
use std::time::Duration;

use crate::call::{Blocked, CallError, Failure};
use crate::clock::Expiry;
use crate::dram::Replaced;
use crate::item::key::Key;
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Meta};
use crate::raw::DraftChunk;
use crate::tiers::Tiers;

const PIECES_PER_STEP: usize = 16;

/// Memory in a shard for one value, which any thread may fill. Dropping the draft frees the memory.
pub struct Draft {
    len: usize,
    pub(super) chain: Option<Manifest>,
    /// The chunks that have not been published yet.
    chunks: VecDeque<DraftChunk>,
}

/// The value of a write.
pub enum Payload {
    /// Bytes that fit in a slab, to be copied in.
    Bytes(Vec<u8>),
    /// A draft that was allocated for the same key. A successful write leaves the draft empty.
    Draft(Draft),
}

impl Draft {
    /// The value's length.
    pub fn size(&self) -> usize {
        self.len
    }

    /// The value's bytes, one chunk at a time. At first they hold whatever the memory held before.
    pub fn runs_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let mut left = self.len;
        self.chunks.iter_mut().map(move |chunk| {
            let len = chunk.len().min(left);
            left -= len;
            &mut chunk[..len]
        })
    }

    /// The value's bytes, one chunk at a time.
    pub fn runs(&self) -> impl Iterator<Item = &[u8]> {
        let mut left = self.len;
        self.chunks.iter().map(move |chunk| {
            let len = chunk.len().min(left);
            left -= len;
            &chunk[..len]
        })
    }

    /// Takes memory for a value of `len` bytes. A chain takes several attempts, between which `partial`
    /// holds its pieces.
    pub(super) fn allocate(
        tiers: &mut Tiers,
        key: Key<'_>,
        len: usize,
        ttl: Option<Duration>,
        partial: &mut Option<Self>,
    ) -> Result<Self, CallError> {
        let item_bytes = len.saturating_add(key.bytes.len());
        if item_bytes > tiers.max_item_bytes(key.pool) {
            return Err(CallError::Failed(Failure::TooLarge));
        }
        if item_bytes <= tiers.config.max_whole_bytes() {
            let meta = tiers.new_meta(ttl.map(|_| Expiry::NEVER));
            let chunks = [tiers.dram.draft(key, len, meta, &mut tiers.lower)?].into();
            return Ok(Self {
                len,
                chain: None,
                chunks,
            });
        }
        let draft = partial.get_or_insert_with(|| Self {
            len,
            chain: Some(Manifest {
                piece_bytes: tiers.config.piece_bytes(),
                id: tiers.next_serial(),
                revision: tiers.next_serial(),
                len,
            }),
            chunks: VecDeque::new(),
        });
        let chain = draft.chain.expect("it is in pieces");
        for nth in (draft.chunks.len() as u32..chain.count()).take(PIECES_PER_STEP) {
            let piece = tiers.piece_key(key.pool, chain.id, nth);
            let mut chunk = (tiers.dram).draft(
                piece.key(),
                chain.piece_bytes,
                Meta::PIECE,
                &mut tiers.lower,
            )?;
            // The unused end of the last piece goes to flash too, and must not hold another item's bytes.
            let used_bytes = chain
                .piece_bytes
                .min(len - nth as usize * chain.piece_bytes);
            chunk[used_bytes..].fill(0);
            draft.chunks.push_back(chunk);
        }
        let is_complete = |draft: &mut Self| draft.chunks.len() as u32 == chain.count();
        Ok(partial.take_if(is_complete).ok_or(Blocked::Yield)?)
    }

    /// Makes the draft the item of `key`, and returns the item that it replaced in DRAM. The pieces of a
    /// chain are published first, over several attempts: no call finds them until the manifest is stored.
    pub(super) fn publish(
        &mut self,
        tiers: &mut Tiers,
        key: Key<'_>,
        meta: Meta,
    ) -> Result<Option<Replaced>, CallError> {
        let Some(chain) = self.chain else {
            tiers
                .dram
                .prepare_publish(key, Kind::Whole, &mut tiers.lower)?;
            let chunk = self.chunks.pop_front().expect("a draft is published once");
            assert!(tiers.dram.draft_fits(&chunk, key.bytes, self.len, meta));
            return Ok(tiers.dram.publish(key, chunk, meta));
        };
        let first = chain.count() - self.chunks.len() as u32;
        for nth in (first..chain.count()).take(PIECES_PER_STEP) {
            let piece = tiers.piece_key(key.pool, chain.id, nth);
            tiers
                .dram
                .prepare_publish(piece.key(), Kind::Piece, &mut tiers.lower)?;
            let chunk = self.chunks.pop_front().expect("it was counted");
            tiers.dram.publish(piece.key(), chunk, Meta::PIECE);
        }
        if !self.chunks.is_empty() {
            return Err(Blocked::Yield.into());
        }
        let kind = Kind::Chain;
        tiers.store(key, &chain.encode(), Meta { kind, ..meta })
    }
}
