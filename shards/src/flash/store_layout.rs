//! The sizes of the tables that outlast a restart, and opening them.

use std::io;

use slabtier_io::PAGE_BYTES;

use super::{FlashConfig, PairConfig, Superblock, large, small};
use crate::persistence::{ColdReason, Resume, digest};
use crate::raw::{IndexStore, StoreSizes, Stored, TABLE_ALIGN_BYTES};

/// The store's header and the tier's facts, and the alignment of each pair's tables.
const HEADER_BYTES: usize = 2 * TABLE_ALIGN_BYTES;
const PAIR_SLACK_BYTES: usize = 12 * TABLE_ALIGN_BYTES;
/// For the changes of one operation, other than those that grow with the tables.
const UNDO_BYTES: usize = 48 << 10;

const CACHE_ID: usize = 0;
const IS_ABANDONED: usize = 1;

/// What a store says of the whole tier.
pub(super) struct TierHeader(Stored<u64>);

impl TierHeader {
    pub fn set_abandoned(&mut self, is_abandoned: bool) {
        self.0.replace(IS_ABANDONED, is_abandoned.into());
    }

    /// Seeds every checksum on the device. It is new whenever the tables are.
    pub fn cache_id(&self) -> u64 {
        self.0[CACHE_ID]
    }
}

fn aligned(bytes: usize) -> usize {
    bytes.next_multiple_of(TABLE_ALIGN_BYTES)
}

impl FlashConfig {
    /// A hash of all that gives the lasting tables their meaning.
    pub fn layout_id(&self) -> u64 {
        let header = self.pairs.iter().flat_map(|pair| {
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
            Superblock::fields_of(pair)
                .map(u64::from)
                .into_iter()
                .chain(sizes.map(|size| size as u64))
        });
        digest(&header.collect::<Vec<_>>())
    }

    pub(super) fn store_sizes(&self) -> StoreSizes {
        let pairs = || self.pairs.iter();
        let lasting =
            pairs().map(|pair| large::stored_bytes(&pair.large) + small::index_bytes(&pair.small));
        let passing: Vec<u64> = pairs()
            .flat_map(|pair| small::passing_bytes(&pair.small))
            .map(|bytes| aligned(bytes) as u64)
            .collect();
        let undo =
            pairs().map(|pair| large::undo_bytes(&pair.large) + small::undo_bytes(&pair.small));
        StoreSizes {
            lasting_bytes: HEADER_BYTES
                + lasting
                    .map(|bytes| aligned(bytes) + PAIR_SLACK_BYTES)
                    .sum::<usize>(),
            passing_bytes: passing.iter().sum::<u64>() as usize,
            shape: digest(&passing),
            undo_bytes: aligned(UNDO_BYTES + undo.max().unwrap_or(0)),
        }
    }

    /// The room on the device for the tables of a cache that has no state directory.
    pub fn image_bytes(&self) -> usize {
        self.store_sizes()
            .lasting_bytes
            .next_multiple_of(PAGE_BYTES)
    }

    /// Where that is: after the engines.
    pub fn image_offset(&self) -> u64 {
        self.request.offset + self.used_bytes() as u64
    }

    /// The store for a start by `resume`, and why it is empty if it is.
    pub(super) fn open_store(
        &self,
        resume: &Resume<'_>,
    ) -> io::Result<(IndexStore, TierHeader, Option<ColdReason>)> {
        let file = resume
            .home
            .as_ref()
            .map(|home| home.open("flash"))
            .transpose()?;
        let keys = resume.keys(&[resume.slice_id, self.layout_id()]);
        let (mut store, mut cold) =
            IndexStore::open(self.store_sizes(), file, resume.image, &keys)?;
        let mut header = store.lasting::<u64>(2);

        if header[IS_ABANDONED] != 0 {
            drop(header);
            store.reset();
            (header, cold) = (store.lasting(2), Some(ColdReason::Abandoned));
        }
        if cold.is_some() {
            header.replace(CACHE_ID, self.request.cache_id.wrapping_add(resume.nonce));
        }
        Ok((store, TierHeader(header), cold))
    }
}
