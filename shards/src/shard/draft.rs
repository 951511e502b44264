//! Items that are written in place before they are published, in one chunk or in pieces.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Blocked, Failure, Stop, Txn};
use crate::Expiry;
use crate::dram::Replaced;
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Meta};
use crate::raw::DraftChunk;

const PIECES_DRAFTED_PER_STEP: usize = 16;
const PIECES_PUBLISHED_PER_STEP: usize = 16;

/// Memory in a shard for one value, which any thread may fill. Dropping it frees the memory.
pub struct Draft {
    len: usize,
    chain: Option<Manifest>,
    /// Those that are yet to be published.
    parts: VecDeque<DraftChunk>,
}

impl Draft {
    /// The value's length.
    pub fn size(&self) -> usize {
        self.len
    }

    /// The value's bytes, run by run. At first they hold whatever the memory held before.
    pub fn runs_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let mut left = self.len;
        self.parts.iter_mut().map(move |part| {
            let len = part.len().min(left);
            left -= len;
            &mut part[..len]
        })
    }

    /// The same, to read.
    pub fn runs(&self) -> impl Iterator<Item = &[u8]> {
        let part_bytes = self.chain.map_or(self.len, |chain| chain.piece_bytes);
        let run = move |(nth, part)| -> &[u8] {
            let part: &DraftChunk = part;
            &part[..part_bytes.min(self.len - nth * part_bytes)]
        };
        self.parts.iter().enumerate().map(run)
    }
}

/// The value of a write.
pub enum Payload {
    /// Bytes that fit in a slab, to be copied in.
    Bytes(Vec<u8>),
    /// A draft of this key. A write that has succeeded leaves it empty.
    Draft(Draft),
}

impl Txn<'_> {
    /// Takes memory for a value of `len` bytes. If it fits in one chunk, it must be put with a TTL
    /// exactly if `ttl` is one.
    pub fn allocate(&mut self, len: usize, ttl: Option<Duration>) -> Result<Draft, Stop> {
        let (key, config) = (self.key, &self.shard.config);
        let item_bytes = len.saturating_add(key.bytes.len());
        if item_bytes > self.shard.max_item_bytes(key.pool) {
            return Err(Stop::Failed(Failure::TooLarge));
        }
        if item_bytes <= config.max_whole_bytes() {
            let meta = Meta {
                kind: Kind::Whole,
                expiry: ttl.map(|_| Expiry::NEVER),
                version: self.shard.next_version(),
            };
            let (dram, mut lower) = self.shard.tiers();
            let parts = [dram.draft(key, len, meta, &mut lower)?].into();
            return Ok(Draft {
                len,
                chain: None,
                parts,
            });
        }
        let mut draft = self.session.draft.take().unwrap_or_else(|| Draft {
            len,
            chain: Some(Manifest {
                piece_bytes: self.shard.config.piece_bytes(),
                id: self.shard.next_serial(),
                revision: self.shard.next_serial(),
                len,
            }),
            parts: VecDeque::new(),
        });
        match self.draft_pieces(&mut draft) {
            Ok(()) => Ok(draft),
            Err(stop) => {
                self.session.draft = Some(draft);
                Err(stop)
            }
        }
    }

    fn draft_pieces(&mut self, draft: &mut Draft) -> Result<(), Stop> {
        let chain = draft.chain.expect("it is in pieces");
        for nth in (draft.parts.len() as u32..chain.count()).take(PIECES_DRAFTED_PER_STEP) {
            let key = self.shard.piece_key(self.key.pool, chain.id, nth);
            let (dram, mut lower) = self.shard.tiers();
            let mut part = dram.draft(key.key(), chain.piece_bytes, Meta::PIECE, &mut lower)?;
            // The end of the last piece goes to flash with it, and must not be another item's bytes.
            part[chain
                .piece_bytes
                .min(chain.len - nth as usize * chain.piece_bytes)..]
                .fill(0);
            draft.parts.push_back(part);
        }
        match draft.parts.len() as u32 == chain.count() {
            true => Ok(()),
            false => Err(Blocked::Briefly.into()),
        }
    }

    /// Makes `draft` the key's item, and returns what that replaced and the new chain, if any.
    /// Pieces go first, over several attempts: nothing leads to them until their manifest is stored.
    pub(super) fn publish(
        &mut self,
        draft: &mut Draft,
        meta: Meta,
    ) -> Result<(Option<Replaced>, Option<Manifest>), Stop> {
        let Some(chain) = draft.chain else {
            let (key, (dram, mut lower)) = (self.key, self.shard.tiers());
            dram.prepare_publish(key, Kind::Whole, &mut lower)?;
            let part = draft.parts.pop_front().expect("a draft is published once");
            assert!(dram.draft_fits(&part, key.bytes, draft.len, meta));
            return Ok((dram.publish(key, part, meta), None));
        };
        let first = chain.count() - draft.parts.len() as u32;
        for nth in (first..chain.count()).take(PIECES_PUBLISHED_PER_STEP) {
            let key = self.shard.piece_key(self.key.pool, chain.id, nth);
            let (dram, mut lower) = self.shard.tiers();
            dram.prepare_publish(key.key(), Kind::Piece, &mut lower)?;
            dram.publish(
                key.key(),
                draft.parts.pop_front().expect("it was counted"),
                Meta::PIECE,
            );
        }
        if !draft.parts.is_empty() {
            return Err(Blocked::Briefly.into());
        }
        let kind = Kind::Chain;
        Ok((
            self.store(&chain.encode(), Meta { kind, ..meta })?,
            Some(chain),
        ))
    }
}
