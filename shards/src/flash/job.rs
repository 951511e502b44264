//! What travels between a shard and the flush executor. A job owns its buffers and carries all
//! that is needed to do it, so the two share nothing.

use std::io;

use slabtier_io::{IoBuf, PAGE_BYTES};

use super::format::{self, ChecksumSeed};
use super::large::Scan;
use super::small::{Merge, PageWrite};
use crate::KeyHash;
use crate::events::Loss;
use crate::item::record::Record;

/// Work for the flush executor to do, and afterwards its result.
pub struct Job {
    /// The shard that it must return to.
    pub shard: usize,
    pub(super) id: u64,
    pub(super) pair: usize,
    pub(super) work: Work,
    pub(super) outcome: Outcome,
}

pub(super) enum Work {
    Append(Append),
    Scan(Scan),
    Page(PageWrite),
    Merge(Box<Merge>),
}

impl Work {
    pub fn is_for_large_items(&self) -> bool {
        matches!(self, Self::Append(_) | Self::Scan(_))
    }

    /// What it reads into or writes from. Once written, its contents are unspecified.
    pub fn buffer(&mut self) -> &mut IoBuf {
        match self {
            Self::Append(append) => &mut append.buf,
            Self::Scan(scan) => &mut scan.buf,
            Self::Page(page) => &mut page.buf,
            Self::Merge(merge) => merge.buffer(),
        }
    }
}

/// Is told of each copy that a job has cost, with its record if a listener is yet to be told of it.
pub(super) trait CopyLost: FnMut(KeyHash, Option<(Record<'_>, Loss)>) {}

impl<F: FnMut(KeyHash, Option<(Record<'_>, Loss)>)> CopyLost for F {}

/// What the device made of a job.
#[derive(Default)]
pub(super) struct Outcome {
    pub read_bytes: usize,
    pub read_error: Option<io::Error>,
    /// The read succeeded and brought back something else than was written.
    pub is_damaged: bool,
    pub writes: usize,
    pub written_bytes: usize,
    /// That of any of the writes.
    pub write_error: Option<io::Error>,
    /// How long the slowest of them took.
    pub write_micros: u64,
}

impl Outcome {
    pub fn was_read(&self) -> bool {
        self.read_bytes > 0 && self.read_error.is_none()
    }
}

/// A buffer of entries for a region. `seal` is that of the first.
pub(super) struct Append {
    pub buf: IoBuf,
    pub used_bytes: usize,
    pub unit_bytes: usize,
    pub seal: ChecksumSeed,
}

impl Append {
    /// Seals every entry and pads the last page. Returns how many bytes to write.
    pub fn finish_buffer(&mut self) -> usize {
        let mut at = 0;
        while at < self.used_bytes {
            let record = format::decode_unsealed_entry(&self.buf[at..]);
            let bytes = format::entry_bytes(&record.expect("the shard encoded it"));
            let seal = self.seal.at(self.seal.address + at as u64);
            seal.apply(&mut self.buf[at..at + bytes]);
            at = format::next_entry_offset(at, bytes, self.unit_bytes);
        }
        let len = at.next_multiple_of(PAGE_BYTES);
        self.buf[at..len].fill(0);
        len
    }
}
