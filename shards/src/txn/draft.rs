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
use crate::tiers::{Tiers, Turn, TurnFor};

const PIECES_PER_STEP: usize = 16;
/// Pieces are shortened if the unused end of the last would be more than this share of the value.
const MAX_PADDING_DIVISOR: usize = 32;

/// The length of each piece of a value of `len` bytes, which is at most `most_bytes`.
fn piece_bytes_for(len: usize, most_bytes: usize) -> usize {
    let count = len.div_ceil(most_bytes);
    match count * most_bytes - len > len / MAX_PADDING_DIVISOR {
        true => len.div_ceil(count).next_multiple_of(64).min(most_bytes),
        false => most_bytes,
    }
}

/// Memory in a shard for one value, which any thread may fill. Dropping the draft frees the memory.
pub struct Draft {
    len: usize,
    pub(super) chain: Option<Manifest>,
    /// The chunks that have not been published yet.
    chunks: VecDeque<DraftChunk>,
    /// For a chain. It is dropped after the chunks, so that the next write finds them free.
    turn: Option<Turn>,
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

    /// Lets other writes go on without waiting for this draft, because the program may keep it for long.
    pub fn end_turn(&mut self) {
        self.turn = None;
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
                turn: None,
            });
        }
        let now_millis = tiers.clock().rough_millis();
        let draft = partial.get_or_insert_with(|| Self::empty_chain(tiers, key, len, now_millis));
        let turn = draft.turn.as_ref().expect("it has not been handed out");
        tiers.turns.enter(turn, now_millis)?;
        tiers.free_orphaned_pieces();
        let added = draft.add_pieces(tiers, key);
        tiers.remove_broken_chains();
        if added == Err(CallError::Failed(Failure::Pinned))
            && tiers.turns.has_other_write(key.pool, Some(key.hash))
        {
            // Two writes that each waited for the other's memory would wait for ever.
            draft.chunks.clear();
            draft
                .turn
                .iter()
                .for_each(|turn| tiers.turns.step_back(turn));
            return Err(Blocked::Yield.into());
        }
        added?;
        Ok(partial.take().expect("it was just used"))
    }

    fn empty_chain(tiers: &mut Tiers, key: Key<'_>, len: usize, now_millis: u64) -> Self {
        let limit_bytes = tiers.max_item_bytes(key.pool) / 2;
        let purpose = TurnFor::Memory {
            bytes: len,
            limit_bytes,
        };
        Self {
            len,
            chain: Some(Manifest {
                piece_bytes: piece_bytes_for(len, tiers.config.piece_bytes()),
                id: tiers.next_serial(),
                revision: tiers.next_serial(),
                len,
            }),
            chunks: VecDeque::new(),
            turn: Some(tiers.turns.join(key, purpose, now_millis)),
        }
    }

    /// Takes memory for the next pieces. Succeeds once the draft has them all.
    fn add_pieces(&mut self, tiers: &mut Tiers, key: Key<'_>) -> Result<(), CallError> {
        let (chain, meta) = (
            self.chain.expect("it is in pieces"),
            Meta::piece_of(key.hash),
        );
        for nth in (self.chunks.len() as u32..chain.count()).take(PIECES_PER_STEP) {
            let piece = tiers.piece_key(key.pool, chain.id, nth);
            let mut chunk =
                (tiers.dram).draft(piece.key(), chain.piece_bytes, meta, &mut tiers.lower)?;
            // The unused end of the last piece goes to flash too, and must not hold another item's bytes.
            let used_bytes = (chain.piece_bytes).min(self.len - nth as usize * chain.piece_bytes);
            chunk[used_bytes..].fill(0);
            self.chunks.push_back(chunk);
        }
        match self.chunks.len() as u32 == chain.count() {
            true => Ok(()),
            false => Err(Blocked::Yield.into()),
        }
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
            tiers
                .dram
                .publish(piece.key(), chunk, Meta::piece_of(key.hash));
        }
        if !self.chunks.is_empty() {
            return Err(Blocked::Yield.into());
        }
        self.turn
            .iter()
            .for_each(|turn| tiers.turns.note_published(turn));
        let kind = Kind::Chain;
        let replaced = tiers.store(key, &chain.encode(), Meta { kind, ..meta })?;
        self.end_turn();
        Ok(replaced)
    }
}
