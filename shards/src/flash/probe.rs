//! The test of a device that has failed: one job writes a pattern, and a second job reads it back.
//!
//! A probe overwrites whatever the engines had at its addresses, so it may run only while flash is off.

use std::ops::Range;

use slabtier_io::{IoBuf, PAGE_BYTES};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::engine::{JobOutcome, JobRead, JobWrites};

pub(super) struct Probe {
    address: u64,
    len: usize,
    /// Differs for each probe, so that an earlier probe's pattern does not hide a lost write.
    seed: u64,
    is_written: bool,
    buf: IoBuf,
}

impl Probe {
    /// A probe of the pages that `addresses` touches, or of their first `max_bytes`.
    pub fn new(addresses: Range<u64>, max_bytes: usize, seed: u64) -> Self {
        let address = addresses.start - addresses.start % PAGE_BYTES as u64;
        let len = ((addresses.end - address) as usize).min(max_bytes);
        Self {
            address,
            len: len.next_multiple_of(PAGE_BYTES),
            seed,
            is_written: false,
            buf: IoBuf::default(),
        }
    }

    /// The job that follows this one, unless this one has already read the pattern back.
    pub fn into_read(self) -> Option<Self> {
        (!self.is_written).then(|| Self {
            is_written: true,
            buf: IoBuf::default(),
            ..self
        })
    }

    pub fn buffer(&mut self) -> &mut IoBuf {
        &mut self.buf
    }

    pub fn prepare_read(&mut self) -> Vec<JobRead> {
        self.buf = IoBuf::new(self.len);
        match self.is_written {
            true => JobRead::prefix(self.address, self.len),
            false => Vec::new(),
        }
    }

    /// Fills the buffer with the pattern, or compares what has been read with the pattern.
    pub fn execute(&mut self, outcome: &mut JobOutcome) -> JobWrites {
        let (address, len, seed) = (self.address, self.len, self.seed);
        let pattern = (0u64..).map(|nth| xxh3_64_with_seed(&nth.to_le_bytes(), seed).to_le_bytes());
        let mut words = self.buf.as_chunks_mut().0.iter_mut().zip(pattern);
        if self.is_written {
            outcome.is_damaged =
                outcome.was_read() && words.any(|(word, expected)| *word != expected);
            return JobWrites::None;
        }
        words.for_each(|(word, expected)| *word = expected);
        JobWrites::Prefix { address, len }
    }
}
