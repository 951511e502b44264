//! The sizes of the flash tables that are kept across a restart, and opening the store that has
//! them.
//!
//! The *persistent tables* record what the device holds. The *transient tables* record what is on its way
//! there, and are empty after a clean close.

use std::io;

use crate::flash::config::{FlashConfig, PairConfig};
use crate::flash::large::RegionSeeds;
use crate::flash::small::SparseSizes;
use crate::flash::superblock::Superblock;
use crate::flash::{large, small};
use crate::persistence::{ColdReason, RecoveryContext, digest};
use crate::raw::{IndexStore, StoreSizes, StoredTable, TABLE_ALIGN_BYTES};

/// The store's own header, and the [`TierHeader`].
const HEADER_BYTES: usize = 2 * TABLE_ALIGN_BYTES;
/// Covers the alignment of one pair's tables.
const PAIR_SLACK_BYTES: usize = 12 * TABLE_ALIGN_BYTES;
/// The same for the further tables of a pool of extents.
const POOL_SLACK_BYTES: usize = 6 * TABLE_ALIGN_BYTES;
/// The undo log's room for one operation's changes, apart from those that grow with the tables.
const UNDO_BYTES: usize = 48 << 10;

const CACHE_ID_WORD: usize = 0;
const IS_ABANDONED_WORD: usize = 1;
/// Zero unless the tables have been restored from checkpoints.
const REGIONS_ID_WORD: usize = 2;
const FIRST_VALID_SERIAL_WORD: usize = 3;
const HEADER_WORDS: usize = 4;

/// The stored facts about the flash tier as a whole.
pub(in crate::flash) struct TierHeader(StoredTable<u64>);

impl TierHeader {
    /// Records whether the tables no longer follow writes, in which case a later run must discard
    /// them.
    pub fn set_abandoned(&mut self, is_abandoned: bool) {
        self.0.replace(IS_ABANDONED_WORD, is_abandoned.into());
    }

    /// Seeds the checksums on the device. It is new whenever the tables start empty.
    pub fn cache_id(&self) -> u64 {
        self.0[CACHE_ID_WORD]
    }

    /// Makes the regions go on with the id that an earlier run's checkpoints name.
    pub fn keep_regions_id(&mut self, id: u64) {
        self.0.replace(REGIONS_ID_WORD, id);
    }

    /// `nonce` is random, and new in each run.
    pub fn region_seeds(&self, nonce: u64) -> RegionSeeds {
        let (regions_id, generation_jump) = match self.0[REGIONS_ID_WORD] {
            0 => (self.cache_id(), 0),
            id => (id, (nonce as u32) << 4),
        };
        RegionSeeds {
            regions_id,
            generation_jump,
        }
    }

    /// Summary pages with lower serials are from before the tables were last emptied.
    pub fn first_valid_serial(&self) -> u64 {
        self.0[FIRST_VALID_SERIAL_WORD]
    }

    pub fn set_first_valid_serial(&mut self, serial: u64) {
        self.0.replace(FIRST_VALID_SERIAL_WORD, serial);
    }
}

fn aligned(bytes: usize) -> usize {
    bytes.next_multiple_of(TABLE_ALIGN_BYTES)
}

impl FlashConfig {
    /// A hash of every size that the meaning of the persistent tables depends on. It leaves out how many
    /// extents a pool has now.
    pub fn layout_id(&self) -> u64 {
        let fields = self.pairs.iter().flat_map(|pair| {
            let PairConfig { large, small, .. } = pair;
            let log = small.log.map(|log| {
                [
                    log.segment_lines,
                    log.partition_segments,
                    log.tag_bits as usize,
                ]
            });
            let sizes = [large.index_lines, small.filter_bytes]
                .into_iter()
                .chain(log.into_iter().flatten());
            let pool = (pair.extents).map(|pool| {
                [
                    pool.max_extents,
                    pool.block_pages,
                    pool.max_index_lines,
                    self.interleaved_shards,
                ]
            });
            let sizes = sizes.chain(pool.into_iter().flatten());
            let mut pair = pair.clone();
            pair.large.regions = pair.max_regions();
            Superblock::fields_of(&pair)
                .map(u64::from)
                .into_iter()
                .chain(sizes.map(|size| size as u64))
        });
        digest(&fields.collect::<Vec<_>>())
    }

    pub(super) fn store_sizes(&self) -> StoreSizes {
        let pairs = || self.pairs.iter();
        let index_tables = pairs().map(|pair| {
            let pool_bytes = (pair.extents).map_or(0, |pool| pool.max_extents + POOL_SLACK_BYTES);
            large::index_table_bytes(pair) + small::index_table_bytes(pair) + pool_bytes
        });
        let sparse_bytes = pairs()
            .map(|pair| large::sparse_table_bytes(pair) + SparseSizes::of(pair).table_bytes)
            .sum();
        let persistent_bytes = HEADER_BYTES
            + StoreSizes::bitmap_bytes(sparse_bytes)
            + index_tables
                .map(|bytes| aligned(bytes) + PAIR_SLACK_BYTES)
                .sum::<usize>();
        let pending_tables: Vec<u64> = pairs()
            .flat_map(|pair| small::pending_table_bytes(&pair.small))
            .map(|bytes| aligned(bytes) as u64)
            .collect();
        let undo = pairs().map(|pair| large::undo_bytes(pair) + small::undo_bytes(pair));
        StoreSizes {
            persistent_bytes: match sparse_bytes {
                0 => persistent_bytes,
                _ => persistent_bytes.next_multiple_of(StoreSizes::LEAF_BYTES),
            },
            sparse_bytes,
            transient_bytes: pending_tables.iter().sum::<u64>() as usize,
            shape: digest(&pending_tables),
            undo_bytes: aligned(UNDO_BYTES + undo.max().unwrap_or(0)),
        }
    }

    /// Opens the store with the tables that `resume` leads to. If the store starts empty, the
    /// reason is returned with it.
    pub(in crate::flash) fn open_store(
        &self,
        resume: &RecoveryContext<'_>,
    ) -> io::Result<(IndexStore, TierHeader, Option<ColdReason>)> {
        let file = resume
            .dir
            .as_ref()
            .map(|dir| dir.open("flash"))
            .transpose()?;
        let keys = resume.keys(&[resume.slice_id, self.layout_id()]);
        let (mut store, mut cold) =
            IndexStore::open(self.store_sizes(), file, resume.image, &keys)?;
        let mut header = store.persistent_table::<u64>(HEADER_WORDS);

        let unusable = if header[IS_ABANDONED_WORD] != 0 {
            Some(ColdReason::Abandoned)
        } else {
            // The tables of a run that had more DRAM may not fit in this one.
            (store.sparse_bytes() > self.index_memory.max_recovered_bytes)
                .then_some(ColdReason::Changed)
        };
        if unusable.is_some() {
            drop(header);
            store.reset();
            (header, cold) = (store.persistent_table(HEADER_WORDS), unusable);
        }
        if cold.is_some() {
            header.replace(
                CACHE_ID_WORD,
                self.request.cache_id.wrapping_add(resume.nonce),
            );
            header.replace(FIRST_VALID_SERIAL_WORD, resume.first_serial);
        }
        Ok((store, TierHeader(header), cold))
    }
}
