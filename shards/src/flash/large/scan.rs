//! The job that reads a window of a region and finds the entries in it, before a reclaim.

use slabtier_io::{IoBuf, PAGE_BYTES};

use crate::flash::engine::JobRead;
use crate::flash::format::{self, ChecksumSeed};
use crate::item::record::Record;

/// Parsing stops after this many entries, which bounds the shard's work on the result.
const MAX_ENTRIES: usize = 256;

pub(in crate::flash) struct RegionScan {
    /// Starts at the beginning of the page that contains the seed's address.
    buf: IoBuf,
    /// Has the address at which parsing starts, and the region's generation.
    seed: ChecksumSeed,
    unit_bytes: usize,
    /// The offset in `buf` of each valid entry.
    entry_offsets: Vec<usize>,
    /// The offset in `buf` at which parsing stopped.
    end: usize,
    partial_entry_bytes: usize,
}

impl RegionScan {
    pub fn new(seed: ChecksumSeed, len: usize, unit_bytes: usize) -> Self {
        Self {
            buf: IoBuf::new(len),
            seed,
            unit_bytes,
            entry_offsets: Vec::new(),
            // If the read fails, nothing is parsed and the whole window is skipped.
            end: len,
            partial_entry_bytes: 0,
        }
    }

    pub fn seed(&self) -> ChecksumSeed {
        self.seed
    }

    pub fn buffer(&mut self) -> &mut IoBuf {
        &mut self.buf
    }

    /// The offset in the buffer at which parsing starts.
    fn start(&self) -> usize {
        self.seed.address as usize % PAGE_BYTES
    }

    pub fn reads(&self) -> Vec<JobRead> {
        JobRead::prefix(self.seed.address - self.start() as u64, self.buf.len())
    }

    /// The checksum seed of an entry at `offset` in the buffer.
    fn seed_at(&self, offset: usize) -> ChecksumSeed {
        self.seed.offset_by(offset - self.start())
    }

    /// Finds the entries in the buffer. Padding and damage are skipped one unit at a time.
    pub fn parse(&mut self) {
        let mut offset = self.start();
        while offset < self.buf.len() && self.entry_offsets.len() < MAX_ENTRIES {
            let bytes = &self.buf[offset..];
            let claimed_bytes = format::claimed_entry_bytes(bytes).unwrap_or(0);
            if claimed_bytes > bytes.len() {
                self.partial_entry_bytes = claimed_bytes;
                break;
            }
            if format::decode_entry(bytes, self.seed_at(offset)).is_some() {
                self.entry_offsets.push(offset);
                offset += claimed_bytes.next_multiple_of(self.unit_bytes);
            } else {
                offset += self.unit_bytes;
            }
        }
        self.end = offset;
    }

    /// The checksum seed and the record of each entry that was found.
    pub fn entries(&self) -> impl Iterator<Item = (ChecksumSeed, Record<'_>)> {
        self.entry_offsets.iter().filter_map(|&offset| {
            let record = format::decode_unverified_entry(&self.buf[offset..])?;
            Some((self.seed_at(offset), record))
        })
    }

    /// How far past the seed's address parsing stopped.
    pub fn parsed_bytes(&self) -> usize {
        self.end - self.start()
    }

    /// The claimed size of the entry at which parsing stopped, if that entry extends past the
    /// window. Otherwise zero.
    pub fn partial_entry_bytes(&self) -> usize {
        self.partial_entry_bytes
    }
}
