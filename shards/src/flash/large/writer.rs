//! Appending entries to the *head*, which is the one region that is being written.
//!
//! Entries are copied into the open buffer. A full buffer is sealed, leaves as a job, and is free
//! again when that job returns.

use std::collections::VecDeque;

use slabtier_io::{IoBuf, PAGE_BYTES};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::geometry::RegionOffset;
use super::job::{BufferWrite, LargeJob};
use super::summary_writer::{SummaryKeys, SummaryWriter};
use super::table::RegionTable;
use crate::flash::config::RegionsConfig;
use crate::flash::engine::{BufferPool, Location, Sequence};
use crate::flash::format;
use crate::item::record::Record;
use crate::raw::{IndexStore, StoredTable};

/// What a later run needs to know about the head.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct StoredHead {
    region: u32,
    /// A later run may write nothing more to the head, although it has room.
    is_closed: u32,
}

struct OpenBuffer {
    buf: IoBuf,
    used_bytes: usize,
}

/// A sealed buffer whose write has not finished.
struct PendingWrite {
    start: RegionOffset,
    len: u32,
    generation: u32,
    sequence: u64,
}

/// Whether `at` is among the `len` bytes from `start`.
#[inline]
fn covers(start: RegionOffset, len: usize, at: RegionOffset) -> bool {
    at.region == start.region && (start.offset..start.offset + len).contains(&at.offset)
}

pub(super) struct RegionWriter {
    stored_head: StoredTable<StoredHead>,
    /// Where the open buffer will be written, or the next buffer if none is open.
    position: RegionOffset,
    open: Option<OpenBuffer>,
    buffers: BufferPool,
    /// The sealed buffers that have not left as jobs yet.
    sealed: VecDeque<BufferWrite>,
    /// Oldest first.
    pending: Vec<PendingWrite>,
    pub summary: SummaryWriter,
    /// What the summary pages take at the end of the head.
    summary_bytes: usize,
}

impl RegionWriter {
    pub fn new(config: &RegionsConfig, keys: SummaryKeys, store: &IndexStore) -> Self {
        let stored_head = store.persistent_table::<StoredHead>(1);
        Self {
            position: RegionOffset::start_of(stored_head[0].region as usize),
            stored_head,
            open: None,
            buffers: BufferPool::new(config.buffers, config.buffer_bytes),
            sealed: VecDeque::new(),
            pending: Vec::new(),
            summary: SummaryWriter::new(keys),
            summary_bytes: 0,
        }
    }

    /// Forgets the writes that an earlier run left unconfirmed, and resumes after the others.
    pub fn recover(&mut self, regions: &mut RegionTable, store: &IndexStore) {
        for region in 0..regions.count() {
            if regions.truncate_to_confirmed(region) {
                // Those writes may have reached the device, so their checksum seeds must not be
                // used a second time.
                if region == self.head() {
                    self.stored_head.update(0, |head| head.is_closed = 1);
                }
                store.commit();
            }
        }
        self.position.offset = match self.stored_head[0].is_closed {
            0 => regions.written_bytes(self.head()),
            _ => regions.geometry().region_bytes(),
        };
    }

    /// Leaves the head unused, in this run and in later ones. Nothing may have been written to it.
    pub fn close_head(&mut self, regions: &RegionTable) {
        self.stored_head.update(0, |head| head.is_closed = 1);
        self.position.offset = regions.geometry().region_bytes();
    }

    pub fn head(&self) -> usize {
        self.position.region
    }

    pub fn buffer_bytes(&self) -> usize {
        self.buffers.buffer_bytes()
    }

    pub fn has_free_buffer(&self) -> bool {
        self.buffers.has_free() && self.summary.has_free_page()
    }

    /// The part of the head that no sealed buffer and no summary page has taken.
    pub fn unsealed_bytes(&self, regions: &RegionTable) -> usize {
        regions.geometry().region_bytes() - self.summary_bytes - self.position.offset
    }

    /// The part of the head that no entry has taken.
    pub fn room_bytes(&self, regions: &RegionTable) -> usize {
        self.unsealed_bytes(regions) - self.open.as_ref().map_or(0, |open| open.used_bytes)
    }

    /// Whether a buffer is open and has room for `bytes` more, and the head has room for those too. If the entry
    /// `needs_page`, there must also be room for a summary page.
    pub fn can_append(&self, bytes: usize, needs_page: bool, regions: &RegionTable) -> bool {
        (self.open.as_ref()).is_some_and(|open| open.used_bytes + bytes <= self.buffer_bytes())
            && self.fits_head(bytes, needs_page, regions)
            && (!needs_page || self.summary.has_free_page())
    }

    /// Whether the head has room for an entry of `bytes`, and for a summary page if the entry `needs_page`.
    pub fn fits_head(&self, bytes: usize, needs_page: bool, regions: &RegionTable) -> bool {
        bytes + usize::from(needs_page) * PAGE_BYTES <= self.room_bytes(regions)
    }

    /// Gives the open summary page the last free page of the head, which must have room.
    pub fn place_summary(&mut self, regions: &RegionTable) {
        // The tables do not say how many pages the head has.
        self.stored_head.update(0, |head| head.is_closed = 1);
        self.summary_bytes += PAGE_BYTES;
        self.summary.set_place(RegionOffset {
            offset: regions.geometry().region_bytes() - self.summary_bytes,
            ..self.position
        });
    }

    pub fn head_has_summary(&self) -> bool {
        self.summary_bytes > 0
    }

    /// Copies `record` into the open buffer, and returns where its entry will be on the device.
    /// Either the open buffer [has room](Self::can_append), or none is open and one is free.
    pub fn append(&mut self, record: &Record<'_>, unit_bytes: usize) -> RegionOffset {
        let open = self.open.get_or_insert_with(|| OpenBuffer {
            buf: self.buffers.take().expect("a buffer is free"),
            used_bytes: 0,
        });
        let start = open.used_bytes;
        // Buffers and regions end on a page, so there is also room for padding to a page.
        open.used_bytes = format::next_entry_offset(start, format::entry_bytes(record), unit_bytes);
        format::encode_entry(&mut open.buf[start..open.used_bytes], record);
        RegionOffset {
            offset: self.position.offset + start,
            ..self.position
        }
    }

    /// Seals the open buffer, if any, and returns how many bytes of the head it takes.
    pub fn seal(&mut self, regions: &mut RegionTable, sequence: &mut Sequence) -> Option<usize> {
        let OpenBuffer { buf, used_bytes } = self.open.take()?;
        let (seed, len) = (
            regions.seed(self.position),
            used_bytes.next_multiple_of(PAGE_BYTES),
        );
        let unit_bytes = regions.geometry().unit_bytes();
        (self.sealed).push_back(BufferWrite::new(buf, used_bytes, unit_bytes, seed));
        self.pending.push(PendingWrite {
            start: self.position,
            len: len as u32,
            generation: seed.generation,
            sequence: sequence.next(),
        });
        self.position.offset += len;
        regions.set_written_bytes(self.head(), self.position.offset);
        Some(len)
    }

    /// Discards the open buffer, if any, and leaves the rest of the head unused. Returns how many
    /// bytes that skips.
    pub fn skip_rest_of_head(&mut self, regions: &RegionTable) -> usize {
        if let Some(open) = self.open.take() {
            self.buffers.put_back(open.buf);
        }
        let skipped_bytes = self.unsealed_bytes(regions);
        self.position.offset += skipped_bytes;
        skipped_bytes
    }

    /// Makes `region` the head. No buffer may be open.
    pub fn start_region(&mut self, region: usize) {
        (self.position, self.summary_bytes) = (RegionOffset::start_of(region), 0);
        let head = StoredHead {
            region: region as u32,
            is_closed: 0,
        };
        self.stored_head.replace(0, head);
    }

    /// The location of the live entry at `at`, if that entry is still in a buffer.
    #[inline]
    pub fn locate(&self, at: RegionOffset, generation: u32) -> Option<Location<'_>> {
        if let Some(open) = &self.open
            && covers(self.position, open.used_bytes, at)
        {
            let bytes = &open.buf[at.offset - self.position.offset..];
            let record = format::decode_unverified_entry(bytes);
            return Some(record.map_or(Location::Absent, Location::Memory));
        }
        let has_entry = |write: &PendingWrite| {
            covers(write.start, write.len as usize, at) && write.generation == generation
        };
        (self.pending.iter().any(has_entry)).then_some(Location::BeingWritten)
    }

    pub fn next_write(&mut self) -> Option<LargeJob> {
        let oldest = self.pending.first().map(|write| write.sequence);
        (self.sealed.pop_front().map(LargeJob::Write))
            .or_else(|| self.summary.next_write(oldest).map(LargeJob::Summary))
    }

    /// Frees the buffer of `write`, whether or not the write succeeded. Returns its region, unless
    /// that region has been dropped since the buffer was sealed.
    pub fn finish_write(&mut self, write: BufferWrite, regions: &RegionTable) -> Option<usize> {
        let seed = write.seed();
        let start = regions.geometry().at_address(seed.address);
        self.pending.retain(|pending| pending.start != start);
        self.buffers.put_back(write.into_buffer());
        (!regions.is_stale(seed)).then_some(start.region)
    }

    /// Records that `region` is on the device as far as its oldest pending write.
    pub fn confirm_writes(&self, region: usize, regions: &mut RegionTable) {
        let generation = regions.generation(region);
        let oldest = (self.pending.iter())
            .find(|write| write.start.region == region && write.generation == generation);
        let bytes = oldest.map_or(regions.written_bytes(region), |write| write.start.offset);
        regions.set_confirmed_bytes(region, bytes);
    }

    /// Whether a write to `region` is pending, from any generation.
    pub fn is_writing_to(&self, region: usize) -> bool {
        (self.pending.iter()).any(|write| write.start.region == region)
            || self.summary.is_writing_to(region)
    }

    /// The sequence number of the oldest pending write.
    pub fn oldest_unwritten(&self) -> Option<u64> {
        let oldest = self.pending.first().map(|write| write.sequence);
        oldest
            .into_iter()
            .chain(self.summary.oldest_unwritten())
            .min()
    }

    pub fn validate(&self, regions: &RegionTable) {
        assert!(self.position.offset + self.summary_bytes <= regions.geometry().region_bytes());
    }
}
