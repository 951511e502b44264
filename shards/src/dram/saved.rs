//! What lets DRAM outlast its process when its arena is a file.
//!
//! A table says which pool and class each slab has. A live item ends in a seal, which is a
//! checksum of it, its place, and this use of its slab. The seal is set last and cleared first, so
//! an item that has one is whole and current wherever the process dies, and no flipped bit can
//! make or revive one. All else, the links and the index included, is rebuilt from those two.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::slabs::SlabId;
use super::{Dram, DramConfig};
use crate::persistence::{ColdReason, Resume, ShardDir, digest};
use crate::raw::{Arena, ChunkRef, SEAL_BYTES, Table, keep_order};
use crate::{KeyHash, KeyHasher, PoolId};

/// The hash of the key that is being changed, or zero. It is there twice, so that a flipped bit
/// cannot hide it.
const CHANGING_WORDS: Range<usize> = 3..5;
const HEADER_WORDS: usize = 8;
/// A slab has its chunk size above its pool, which is zero if it is unused, and then its salt.
const SLAB_WORDS: usize = 2;

/// How far past its new end a table is read, to learn whether a smaller cache has lost slabs.
const MAX_BEYOND_BYTES: u64 = 1 << 20;

pub(super) struct Saved {
    words: Table<u64>,
    next_salt: u64,
    secret: u64,
}

/// One slab, as the table has it.
#[derive(Clone, Copy)]
pub(super) struct SavedSlab {
    pub id: SlabId,
    pub pool: PoolId,
    pub chunk_bytes: usize,
}

impl Saved {
    /// The table in `home` for the slabs in `arena`, and why it has lost any. If either is not to be
    /// trusted, it has been emptied.
    pub fn open(
        home: &ShardDir,
        config: &DramConfig,
        hasher: &KeyHasher,
        resume: &Resume<'_>,
        arena: &mut Arena,
    ) -> io::Result<(Self, Option<ColdReason>)> {
        let len = HEADER_WORDS + (config.bytes / config.slab_bytes + 1) * SLAB_WORDS;
        let (backing, mut beyond) = (home.open("table")?, Vec::new());
        let mut file = &backing.file;
        file.seek(SeekFrom::Start((len * size_of::<u64>()) as u64))?;
        file.take(MAX_BEYOND_BYTES).read_to_end(&mut beyond)?;
        let (mut words, label) = (Table::in_file(backing, len)?, arena.label()?);
        let keys = resume.keys(&[config.slab_bytes as u64, hasher.secret(), home.id()]);
        let mut cold = beyond
            .iter()
            .any(|&byte| byte != 0)
            .then_some(ColdReason::Changed);
        if !(keys.fit(&words) && keys.fit(label)) {
            words.fill(0);
            cold = Some(ColdReason::Damaged);
        }
        keys.stamp(&mut words);
        keys.stamp(label);
        let saved = Self {
            words,
            next_salt: resume.nonce,
            secret: hasher.secret(),
        };
        Ok((saved, cold))
    }

    fn entry(&self, slab: SlabId) -> &[u64] {
        &self.words[HEADER_WORDS + slab.at() * SLAB_WORDS..][..SLAB_WORDS]
    }

    /// The slabs in use. The table may be damaged, which their seals will show.
    pub fn slabs(&self) -> impl Iterator<Item = SavedSlab> {
        let ids = (1..(self.words.len() - HEADER_WORDS) / SLAB_WORDS).map(SlabId::new);
        ids.filter(|&id| self.entry(id)[0] != 0)
            .map(|id| SavedSlab {
                id,
                pool: PoolId(self.entry(id)[0] as u32),
                chunk_bytes: (self.entry(id)[0] >> 32) as usize,
            })
    }

    /// Notes a new use of `slab`, under which no earlier seal in it is good.
    pub fn enter(&mut self, slab: SlabId, pool: PoolId, chunk_bytes: usize) {
        self.next_salt = self.next_salt.wrapping_add(1);
        let at = HEADER_WORDS + slab.at() * SLAB_WORDS;
        self.words[at + 1] = digest(&[self.next_salt, self.secret]);
        keep_order();
        self.words[at] = (chunk_bytes as u64) << 32 | u64::from(pool.0);
    }

    /// Notes that `slab` holds nothing. Its salt goes too, so that no flipped bit brings it back.
    pub fn erase(&mut self, slab: SlabId) {
        self.words[HEADER_WORDS + slab.at() * SLAB_WORDS..][..SLAB_WORDS].fill(0);
    }

    pub fn changing(&self) -> Vec<KeyHash> {
        let words = self.words[CHANGING_WORDS].iter().filter(|&&word| word != 0);
        words.map(|&word| KeyHash(word)).collect()
    }
}

impl Dram {
    /// What follows each item.
    #[inline]
    pub(super) fn seal_bytes(&self) -> usize {
        usize::from(self.is_saved()) * SEAL_BYTES
    }

    /// What the seal of the item in `chunk` should be.
    #[inline]
    pub(super) fn seal_of(&self, saved: &Saved, chunk: ChunkRef) -> u64 {
        let entry = saved.entry(self.slabs.slab_of(&self.arena, chunk));
        let facts = [
            entry[0],
            entry[1],
            chunk.bits().into(),
            self.arena.header(chunk).shape_bits(),
        ];
        xxh3_64_with_seed(self.arena.body(chunk), digest(&facts)) | 1
    }

    /// Has the item in `chunk`, which is now whole, come back after a kill.
    #[inline]
    pub(super) fn seal(&mut self, chunk: ChunkRef) {
        if let Some(saved) = &self.saved {
            self.arena.set_seal(chunk, self.seal_of(saved, chunk));
        }
    }

    /// Makes sure that the item in `chunk` does not.
    #[inline]
    pub(super) fn unseal(&mut self, chunk: ChunkRef) {
        if self.saved.is_some() {
            self.arena.set_seal(chunk, 0);
        }
    }

    /// Notes that the key with `hash` is about to be written, or with `None` that none is. A
    /// write changes both tiers and perhaps many pieces, so after a kill that key is dropped.
    #[inline]
    pub fn note_changing(&mut self, hash: Option<KeyHash>) {
        if let Some(saved) = &mut self.saved {
            keep_order();
            saved.words[CHANGING_WORDS].fill(hash.map_or(0, |hash| hash.0));
            keep_order();
        }
    }

    /// Whether its items outlast the process.
    pub fn is_saved(&self) -> bool {
        self.saved.is_some()
    }

    /// Waits until they would outlast a crash of the machine too.
    pub fn sync(&self) -> io::Result<()> {
        self.arena.sync()?;
        self.saved
            .as_ref()
            .map_or(Ok(()), |saved| saved.words.sync())
    }
}
