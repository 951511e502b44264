//! The results of a job: the writes that it asks for, how its I/O went, and the items that it lost.

use std::io;
use std::ops::Range;

use crate::KeyHash;
use crate::events::Loss;
use crate::item::record::Record;

/// One read of a job: the device's bytes at `address` go to the range `bytes` of the job's buffer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::flash) struct JobRead {
    pub address: u64,
    pub bytes: Range<usize>,
}

impl JobRead {
    /// The reads of a job that fills the first `len` bytes of its buffer from `address`.
    pub fn prefix(address: u64, len: usize) -> Vec<Self> {
        vec![Self {
            address,
            bytes: 0..len,
        }]
    }

    /// Adds this read to `reads`, as a part of the last one if it continues that.
    pub fn add_to(self, reads: &mut Vec<Self>) {
        match reads.last_mut() {
            Some(last)
                if last.bytes.end == self.bytes.start
                    && last.address + last.bytes.len() as u64 == self.address =>
            {
                last.bytes.end = self.bytes.end
            }
            _ => reads.push(self),
        }
    }
}

/// The parts of a job's buffer that must be written. `address` is the device address that the
/// first byte of the buffer corresponds to.
pub(in crate::flash) enum JobWrites {
    None,
    /// The first `len` bytes.
    Prefix {
        address: u64,
        len: usize,
    },
    /// These byte ranges, which are in ascending order.
    Ranges {
        address: u64,
        ranges: Vec<Range<usize>>,
    },
}

/// How a job's reads and writes went.
#[derive(Default)]
pub(in crate::flash) struct JobOutcome {
    pub reads: usize,
    /// The addresses of the last read.
    pub read_addresses: Range<u64>,
    pub read_bytes: usize,
    pub read_error: Option<io::Error>,
    /// The read succeeded, but returned bytes other than those that were written.
    pub is_damaged: bool,
    pub writes: usize,
    pub written_bytes: usize,
    /// The error and the addresses of the last write that failed.
    pub write_error: Option<io::Error>,
    pub failed_addresses: Range<u64>,
    /// How long the slowest write took.
    pub write_micros: u64,
}

impl JobOutcome {
    /// Whether the job made reads, and all of them succeeded.
    pub fn was_read(&self) -> bool {
        self.read_bytes > 0 && self.read_error.is_none()
    }
}

/// A callback for each flash copy that a job has dropped. The record and the cause are included if
/// the removal listener has not been notified yet.
pub(in crate::flash) trait CopyLost:
    FnMut(KeyHash, Option<(Record<'_>, Loss)>)
{
}

impl<F: FnMut(KeyHash, Option<(Record<'_>, Loss)>)> CopyLost for F {}
