//! Chains: values that are stored in pieces. The key's item holds a manifest, and each piece is stored
//! like an item of its own. So eviction, flash and slab moves handle bounded sizes and need no special case.
//!
//! Any change to a chain gives its manifest a new revision, so the pieces that were read under one revision
//! form one value. A chain is removed as soon as DRAM drops one of its pieces, or when a call finds that
//! flash has lost one.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use crate::item::manifest::Manifest;
use crate::raw::SharedValue;

/// How many pieces one attempt looks up, unless the chain keeps changing.
const PIECES_PER_STEP: u32 = 256;

/// All the pieces of a chain, pinned as they were at one moment.
pub struct Pieces {
    pub(super) manifest: Manifest,
    pieces: Vec<SharedValue>,
    joined: OnceLock<SharedValue>,
}

impl Pieces {
    pub(crate) fn new(manifest: Manifest, pieces: Vec<SharedValue>) -> Self {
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

    /// The whole value. The first call copies the pieces into one buffer.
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

/// An item's value, which any thread may hold.
#[derive(Clone)]
pub enum Value {
    /// A value in one chunk.
    Whole(SharedValue),
    /// A value in pieces.
    Chain(Arc<Pieces>),
}

impl Value {
    /// The whole value. For a chain, the first call copies the pieces into one buffer.
    pub fn joined(&self) -> &[u8] {
        match self {
            Self::Whole(value) => value,
            Self::Chain(pieces) => pieces.joined(),
        }
    }
}

/// The pieces that one call has pinned so far, over several attempts.
#[derive(Default)]
pub(super) struct PartialChain {
    /// The revision that the pieces belong to.
    manifest: Option<Manifest>,
    pieces: BTreeMap<u32, SharedValue>,
    /// Every piece before this one is in `pieces`.
    complete: u32,
    /// How often the chain has changed during the call.
    restarts: u32,
    has_lost_piece: bool,
}

impl PartialChain {
    /// Drops the pieces of any revision but that of `manifest`. Returns whether a piece of that revision
    /// has been found missing since the last call.
    pub fn follow(&mut self, manifest: Manifest) -> bool {
        if self
            .manifest
            .replace(manifest)
            .is_some_and(|earlier| earlier != manifest)
        {
            self.pieces.clear();
            (self.complete, self.has_lost_piece) = (0, false);
            self.restarts += 1;
        }
        std::mem::take(&mut self.has_lost_piece)
    }

    pub fn get(&self, nth: u32) -> Option<&SharedValue> {
        self.pieces.get(&nth)
    }

    /// Records the result of looking for piece `nth`.
    pub fn add(&mut self, nth: u32, piece: Option<SharedValue>) {
        match piece {
            Some(piece) => _ = self.pieces.insert(nth, piece),
            None => self.has_lost_piece = true,
        }
    }

    /// The pieces for this attempt to look up. The step doubles each time that the chain changes, so that
    /// a busy writer cannot starve a reader.
    pub fn next_step(&mut self, manifest: Manifest) -> std::ops::Range<u32> {
        self.skip_pinned();
        let step = PIECES_PER_STEP << self.restarts.min(16);
        self.complete..manifest.count().min(self.complete.saturating_add(step))
    }

    fn skip_pinned(&mut self) {
        while self.pieces.contains_key(&self.complete) {
            self.complete += 1;
        }
    }

    /// The whole value, once every piece is here.
    pub fn take_if_complete(&mut self, manifest: Manifest) -> Option<Pieces> {
        self.skip_pinned();
        (self.complete >= manifest.count()).then(|| {
            self.complete = 0;
            Pieces::new(
                manifest,
                std::mem::take(&mut self.pieces).into_values().collect(),
            )
        })
    }
}
