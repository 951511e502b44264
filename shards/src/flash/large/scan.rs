//! The job of reading a stretch of a region and finding the entries in it.

use slabtier_io::{IoBuf, PAGE_BYTES};

use crate::flash::format::{self, ChecksumSeed};
use crate::item::record::Record;

/// Parsing stops after this many entries, which bounds the step that takes them in.
const MAX_ENTRIES: usize = 256;

pub(in crate::flash) struct Scan {
    /// From the start of the page that `seal`'s address is in.
    pub buf: IoBuf,
    /// Where to start looking, and the region's generation.
    pub seal: ChecksumSeed,
    unit_bytes: usize,
    /// The result: where each whole entry starts in `buf`, and where looking stopped.
    starts: Vec<usize>,
    end: usize,
    /// The size of the entry there, if it goes on past `buf`.
    pub cut_bytes: usize,
}

impl Scan {
    pub fn new(seal: ChecksumSeed, len: usize, unit_bytes: usize) -> Self {
        Self {
            buf: IoBuf::new(len),
            seal,
            unit_bytes,
            starts: Vec::new(),
            // If the read fails, all of it is passed over.
            end: len,
            cut_bytes: 0,
        }
    }

    /// Where `buf` is read from.
    pub fn start_address(&self) -> u64 {
        self.seal.address / PAGE_BYTES as u64 * PAGE_BYTES as u64
    }

    fn address_of(&self, at: usize) -> u64 {
        self.start_address() + at as u64
    }

    /// Finds the entries. Padding and damage are stepped over a unit at a time.
    pub fn parse(&mut self) {
        let mut at = self.seal.address as usize % PAGE_BYTES;
        while at < self.buf.len() && self.starts.len() < MAX_ENTRIES {
            let (bytes, address) = (&self.buf[at..], self.address_of(at));
            let claimed_bytes = format::claimed_entry_bytes(bytes).unwrap_or(0);
            if claimed_bytes > bytes.len() {
                self.cut_bytes = claimed_bytes;
                break;
            }
            if format::decode_entry(bytes, self.seal.at(address)).is_some() {
                self.starts.push(at);
                at += claimed_bytes.next_multiple_of(self.unit_bytes);
            } else {
                at += self.unit_bytes;
            }
        }
        self.end = at;
    }

    /// The address and the record of each entry that was found.
    pub fn entries(&self) -> impl Iterator<Item = (u64, Record<'_>)> {
        let entry = |&at: &usize| {
            Some((
                self.address_of(at),
                format::decode_unsealed_entry(&self.buf[at..])?,
            ))
        };
        self.starts.iter().filter_map(entry)
    }

    pub fn end_address(&self) -> u64 {
        self.address_of(self.end)
    }
}
