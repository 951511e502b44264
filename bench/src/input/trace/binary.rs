//! The binary formats, which consist of fixed-width records: `u32be`, `u64be` and `oracle-general`.

use std::io::ErrorKind;

use anyhow::{Context, Result, bail, ensure};

use super::record::{Record, RecordReader};
use crate::input::stream::Input;

const ORACLE_BYTES: usize = 24;
/// No trace has this many requests, so a larger number is not a valid position.
const MAX_POSITION: i64 = 1 << 44;

/// Reads records of `WIDTH` bytes. As a [`RecordReader`], it treats each record as a key.
pub struct FixedWidthReader<const WIDTH: usize> {
    input: Input,
    offset: u64,
}

impl<const WIDTH: usize> FixedWidthReader<WIDTH> {
    pub fn new(input: Input) -> Self {
        Self { input, offset: 0 }
    }

    fn next(&mut self) -> Result<Option<[u8; WIDTH]>> {
        let location = || format!("byte {}", self.offset);
        if self.input.fill_buf().with_context(location)?.is_empty() {
            return Ok(None);
        }
        let mut bytes = [0; WIDTH];
        match self.input.read_exact(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => bail!(
                "{}: the length is not a multiple of {WIDTH} bytes: \
                 the trace is cut off, or --format is wrong",
                location()
            ),
            read => read.with_context(location)?,
        }
        self.offset += WIDTH as u64;
        Ok(Some(bytes))
    }
}

impl<const WIDTH: usize> RecordReader for FixedWidthReader<WIDTH> {
    fn read(&mut self, record: &mut Record) -> Result<bool> {
        match self.next()? {
            Some(key) => record.set_key(&key).map(|()| true),
            None => Ok(false),
        }
    }
}

/// An `oracle-general` record. Its fields are little-endian, and in this order.
struct OracleRecord {
    time_secs: u32,
    id: [u8; 8],
    size: u32,
    /// The position of the next request for the object, or -1.
    next_request: i64,
}

impl OracleRecord {
    fn parse(bytes: &[u8; ORACLE_BYTES]) -> Self {
        fn at<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
            std::array::from_fn(|index| bytes[start + index])
        }
        Self {
            time_secs: u32::from_le_bytes(at(bytes, 0)),
            id: at(bytes, 4),
            size: u32::from_le_bytes(at(bytes, 12)),
            next_request: i64::from_le_bytes(at(bytes, 16)),
        }
    }

    /// Writers mark an object's last request with a small negative number or the largest one.
    fn has_valid_next(&self) -> bool {
        (-2..MAX_POSITION).contains(&self.next_request) || self.next_request == i64::MAX
    }
}

/// Whether `head` is plausible as `oracle-general`: its times ascend, its positions are valid, and
/// it has a size above 0.
pub fn looks_like_oracle(head: &[u8]) -> bool {
    let records: Vec<OracleRecord> = head.as_chunks().0.iter().map(OracleRecord::parse).collect();
    records.len() >= 2
        && records.is_sorted_by_key(|record| record.time_secs)
        && records.iter().all(OracleRecord::has_valid_next)
        && records.iter().any(|record| record.size > 0)
}

pub struct OracleReader(FixedWidthReader<ORACLE_BYTES>);

impl OracleReader {
    pub fn new(input: Input) -> Self {
        Self(FixedWidthReader::new(input))
    }
}

impl RecordReader for OracleReader {
    fn read(&mut self, record: &mut Record) -> Result<bool> {
        let offset = self.0.offset;
        let Some(oracle) = self.0.next()?.as_ref().map(OracleRecord::parse) else {
            return Ok(false);
        };
        ensure!(
            oracle.has_valid_next(),
            "byte {offset}: {} is no position of a next request: \
             the trace is damaged, or --format is wrong",
            oracle.next_request
        );
        record.value_bytes = Some(oracle.size.into());
        record.time_secs = Some(oracle.time_secs.into());
        record.set_key(&oracle.id).map(|()| true)
    }
}
