//! The large-item engine's jobs, as the flush executor runs them.

use slabtier_io::{IoBuf, PAGE_BYTES};

use super::scan::RegionScan;
use super::summary_writer::SummaryWrite;
use crate::flash::engine::{JobOutcome, JobRead, JobWrites};
use crate::flash::format::{self, ChecksumSeed};

pub(in crate::flash) enum LargeJob {
    Write(BufferWrite),
    Summary(SummaryWrite),
    Scan(RegionScan),
}

impl LargeJob {
    pub fn buffer(&mut self) -> &mut IoBuf {
        match self {
            Self::Write(write) => &mut write.buf,
            Self::Summary(write) => &mut write.page,
            Self::Scan(scan) => scan.buffer(),
        }
    }

    pub fn prepare_read(&self) -> Vec<JobRead> {
        match self {
            Self::Write(_) | Self::Summary(_) => Vec::new(),
            Self::Scan(scan) => scan.reads(),
        }
    }

    pub fn execute(&mut self, outcome: &JobOutcome) -> JobWrites {
        match self {
            Self::Write(write) => write.execute(),
            Self::Summary(write) => JobWrites::Prefix {
                address: write.address,
                len: PAGE_BYTES,
            },
            Self::Scan(scan) => {
                if outcome.was_read() {
                    scan.parse();
                }
                JobWrites::None
            }
        }
    }
}

/// The job that writes a sealed buffer of entries to its region.
pub(in crate::flash) struct BufferWrite {
    buf: IoBuf,
    used_bytes: usize,
    unit_bytes: usize,
    /// The checksum seed of the first entry.
    seed: ChecksumSeed,
}

impl BufferWrite {
    pub fn new(buf: IoBuf, used_bytes: usize, unit_bytes: usize, seed: ChecksumSeed) -> Self {
        Self {
            buf,
            used_bytes,
            unit_bytes,
            seed,
        }
    }

    pub fn seed(&self) -> ChecksumSeed {
        self.seed
    }

    pub fn into_buffer(self) -> IoBuf {
        self.buf
    }

    /// Checksums every entry, and pads the last page with zeros.
    fn execute(&mut self) -> JobWrites {
        let mut offset = 0;
        while offset < self.used_bytes {
            let record = format::decode_unverified_entry(&self.buf[offset..]);
            let bytes = format::entry_bytes(&record.expect("the shard encoded it"));
            (self.seed.offset_by(offset)).write_checksum(&mut self.buf[offset..offset + bytes]);
            offset = format::next_entry_offset(offset, bytes, self.unit_bytes);
        }
        let (address, len) = (self.seed.address, offset.next_multiple_of(PAGE_BYTES));
        self.buf[offset..len].fill(0);
        JobWrites::Prefix { address, len }
    }
}
