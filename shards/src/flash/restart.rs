//! Flash across a restart. All that says what it holds is in one [`Store`], which is committed
//! before a write returns and before a job leaves. So a later run finds those tables as they were
//! between two operations, and has only to give up what was on its way to the device.

use std::io;

use slabtier_io::PAGE_BYTES;

use super::pair::Pair;
use super::{Flash, FlashConfig, PairConfig, Refusal, Superblock, regions, small};
use crate::dram::Victim;
use crate::memory::{Store, StoreSizes, Stored, TABLE_ALIGN_BYTES};
use crate::restart::{ColdReason, Resume, digest};

/// The store's header and the tier's facts, and the alignment of each pair's tables.
const HEADER_BYTES: usize = 2 * TABLE_ALIGN_BYTES;
const PAIR_SLACK_BYTES: usize = 12 * TABLE_ALIGN_BYTES;
/// For the changes of one operation, other than those that grow with the tables.
const UNDO_BYTES: usize = 48 << 10;
/// The share of each engine that closing may fill. More would push out what it wrote first, which
/// is the hottest; and buckets fill unevenly.
const CLOSING_PERCENT: [usize; 2] = [60, 90];

const CACHE_ID: usize = 0;
const IS_ABANDONED: usize = 1;

/// What a store says of the whole tier.
pub(super) struct Facts(Stored<u64>);

impl Facts {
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
        let facts = self.pairs.iter().flat_map(|pair| {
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
        digest(&facts.collect::<Vec<_>>())
    }

    pub(super) fn store_sizes(&self) -> StoreSizes {
        let pairs = || self.pairs.iter();
        let lasting = pairs()
            .map(|pair| regions::stored_bytes(&pair.large) + small::index_bytes(&pair.small));
        let passing: Vec<u64> = pairs()
            .flat_map(|pair| small::passing_bytes(&pair.small))
            .map(|bytes| aligned(bytes) as u64)
            .collect();
        let undo =
            pairs().map(|pair| regions::undo_bytes(&pair.large) + small::undo_bytes(&pair.small));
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
    ) -> io::Result<(Store, Facts, Option<ColdReason>)> {
        let file = resume
            .home
            .as_ref()
            .map(|home| home.open("flash"))
            .transpose()?;
        let keys = resume.keys(&[resume.slice_id, self.layout_id()]);
        let (mut store, mut cold) = Store::open(self.store_sizes(), file, resume.image, &keys)?;
        let mut facts = store.lasting::<u64>(2);

        if facts[IS_ABANDONED] != 0 {
            drop(facts);
            store.reset();
            (facts, cold) = (store.lasting(2), Some(ColdReason::Abandoned));
        }
        if cold.is_some() {
            facts.replace(CACHE_ID, self.request.cache_id.wrapping_add(resume.nonce));
        }
        Ok((store, Facts(facts), cold))
    }
}

impl Flash {
    /// Counts what the tables hold, and gives up what had not reached the device.
    pub(super) fn recover(&mut self) {
        for Pair { large, small, .. } in &mut self.pairs {
            large.recover(&self.store);
            small.recover(&self.store, &mut self.sequence);
        }
    }

    /// Notes whether the tables have stopped following the writes, as they do while flash is off
    /// or half cleared. A later run must then not use them.
    pub(super) fn note_standing(&mut self) {
        self.facts
            .0
            .replace(IS_ABANDONED, (!self.is_serving()).into());
        self.store.commit();
    }

    /// From now on nothing is dropped for want of a buffer.
    pub fn start_closing(&mut self) {
        self.wait_when_busy = true;
        for pair in &mut self.pairs {
            let sizes = [
                pair.books(false).counters.capacity_bytes.get() as usize,
                pair.large.lasting_bytes(),
            ];
            pair.closing_room = [0, 1].map(|engine| sizes[engine] * CLOSING_PERCENT[engine] / 100);
        }
    }

    /// Whether [`save`](Self::save) would still write anything.
    pub fn can_save(&self) -> bool {
        self.is_serving() && self.pairs.iter().any(|pair| pair.closing_room != [0; 2])
    }

    /// Takes or drops an item of a cache that is closing. False if it has to wait.
    pub fn save(&mut self, victim: &Victim<'_>) -> bool {
        let (record, bytes) = (&victim.record, victim.record.encoded_bytes());
        let number = self.select(record.pool, record.key);
        let engine = usize::from(self.pairs[number].is_large(record));
        if self.still_holds(victim) {
            return true;
        }
        let room = self.pairs[number].closing_room[engine].checked_sub(bytes);
        if room.is_some() && self.spill(victim) == Err(Refusal::Wait) {
            return false;
        }
        self.pairs[number].closing_room[engine] = room.unwrap_or(0);
        true
    }

    /// Has all that is queued written. True once it has been, and no transfer is in flight.
    pub fn finish_writes(&mut self) -> bool {
        self.seal();
        let is_written = self
            .pairs
            .iter()
            .all(|pair| pair.oldest_unwritten().is_none());
        (is_written || self.is_off) && self.is_idle()
    }
}
