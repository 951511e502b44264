//! What lets DRAM outlast its process when the arena is a file in a state directory.
//!
//! A slab table, in a second file, records the pool and the chunk size of each slab. A live item
//! ends in a *commit marker*: a checksum of the item, its address, and this use of its slab. The
//! marker is set last and cleared first, so wherever the process dies, an item with a valid marker
//! is complete and current, and no flipped bit can make or revive one. Recovery rebuilds all else,
//! including the queues and the index, from the table and the markers.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::layout::SlabLayout;
use super::slab::SlabId;
use crate::persistence::{ColdReason, RecoveryContext, ShardDir, digest};
use crate::raw::{Arena, ChunkRef, Table, order_writes};
use crate::{KeyHash, KeyHasher, PoolId};

const HEADER_WORDS: usize = 8;
/// The header words with the hash of the key that is being written, or zero. The hash is stored
/// twice, so that a flipped bit cannot hide it.
const WRITE_IN_PROGRESS_WORDS: Range<usize> = 3..5;
/// A slab's first word is its chunk size above its pool, or zero if the slab is unused. The second
/// is the salt of its commit markers.
const SLAB_WORDS: usize = 2;

/// How far past its new end the table is read, to learn whether a smaller cache has lost slabs.
const MAX_BEYOND_BYTES: u64 = 1 << 20;

/// The slab table of an arena that is a file.
pub struct PersistentArena {
    words: Table<u64>,
    next_salt: u64,
    secret: u64,
}

/// One entry of the slab table.
#[derive(Clone, Copy)]
pub struct SavedSlab {
    pub id: SlabId,
    pub pool: PoolId,
    pub chunk_bytes: usize,
}

/// Where the entry of `slab` is in the table.
#[inline]
fn words_of(slab: SlabId) -> Range<usize> {
    let first = HEADER_WORDS + slab.number() * SLAB_WORDS;
    first..first + SLAB_WORDS
}

impl PersistentArena {
    /// Opens the slab table in `dir`, and says why if any slabs of the last run are lost. The table
    /// is emptied unless both it and `arena` come from a run that `resume` trusts.
    pub fn open(
        dir: &ShardDir,
        arena: &mut Arena,
        layout: SlabLayout,
        hasher: &KeyHasher,
        resume: &RecoveryContext<'_>,
    ) -> io::Result<(Self, Option<ColdReason>)> {
        let len = HEADER_WORDS + (layout.slots + 1) * SLAB_WORDS;
        let (backing, mut beyond) = (dir.open("table")?, Vec::new());
        let mut file = &backing.file;
        file.seek(SeekFrom::Start((len * size_of::<u64>()) as u64))?;
        file.take(MAX_BEYOND_BYTES).read_to_end(&mut beyond)?;
        let (mut words, label) = (Table::in_file(backing, len)?, arena.label()?);
        let keys = resume.keys(&[layout.slab_bytes as u64, hasher.secret(), dir.id()]);
        let has_lost_slabs = beyond.iter().any(|&byte| byte != 0);
        let mut cold = has_lost_slabs.then_some(ColdReason::Changed);
        if !(keys.matches(&words) && keys.matches(label)) {
            words.fill(0);
            cold = Some(ColdReason::Damaged);
        }
        keys.stamp(&mut words);
        keys.stamp(label);
        let persistent = Self {
            words,
            next_salt: resume.nonce,
            secret: hasher.secret(),
        };
        Ok((persistent, cold))
    }

    /// The slabs in use. If an entry is damaged, no commit marker in its slab will be valid.
    pub fn slabs(&self) -> impl Iterator<Item = SavedSlab> {
        let ids = (1..(self.words.len() - HEADER_WORDS) / SLAB_WORDS).map(SlabId::new);
        ids.filter_map(|id| {
            let word = self.words[words_of(id).start];
            (word != 0).then_some(SavedSlab {
                id,
                pool: PoolId(word as u32),
                chunk_bytes: (word >> 32) as usize,
            })
        })
    }

    /// Records a new use of `slab`. Its new salt invalidates every commit marker left in it.
    pub(super) fn record_slab(&mut self, slab: SlabId, pool: PoolId, chunk_bytes: usize) {
        self.next_salt = self.next_salt.wrapping_add(1);
        let entry = &mut self.words[words_of(slab)];
        entry[1] = digest(&[self.next_salt, self.secret]);
        order_writes();
        entry[0] = (chunk_bytes as u64) << 32 | u64::from(pool.0);
    }

    /// Records that `slab` is unused. The salt is erased too, so that no flipped bit revives it.
    pub(super) fn erase_slab(&mut self, slab: SlabId) {
        self.words[words_of(slab)].fill(0);
    }

    /// Computes the commit marker for the item in `chunk`, which is in `slab`. It is never zero.
    #[inline]
    pub(super) fn commit_marker(&self, arena: &Arena, slab: SlabId, chunk: ChunkRef) -> u64 {
        let (entry, shape_bits) = (
            &self.words[words_of(slab)],
            arena.header(chunk).shape_bits(),
        );
        let seed = digest(&[entry[0], entry[1], chunk.bits().into(), shape_bits]);
        xxh3_64_with_seed(arena.body(chunk), seed) | 1
    }

    /// Records that the key with `hash` is about to be written, or with `None` that no key is. A
    /// write changes both tiers and perhaps many pieces, so after a kill that key is dropped.
    #[inline]
    pub(super) fn set_write_in_progress(&mut self, hash: Option<KeyHash>) {
        order_writes();
        self.words[WRITE_IN_PROGRESS_WORDS].fill(hash.map_or(0, |hash| hash.0));
        order_writes();
    }

    /// The stored copies of the hash of the key that was being written, if there was one.
    pub fn write_in_progress(&self) -> Vec<KeyHash> {
        let words = self.words[WRITE_IN_PROGRESS_WORDS].iter().copied();
        words.filter(|&word| word != 0).map(KeyHash).collect()
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.words.sync()
    }
}
