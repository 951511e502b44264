//! One entry of a trace, and the interface of the readers that produce entries.

use anyhow::{Result, ensure};
use slabtier::MAX_KEY_BYTES;

use crate::request::Op;

/// The most requests that one line may stand for. A larger count is treated as damage, because it
/// could run for days.
pub const MAX_COUNT: u64 = 1 << 20;

/// One entry of a trace.
pub struct Record {
    pub key: Vec<u8>,
    pub op: Op,
    /// `None` if the trace gives no sizes.
    pub value_bytes: Option<u64>,
    /// The TTL, or 0 for none.
    pub ttl_secs: u64,
    /// `None` unless the trace has a clock.
    pub time_secs: Option<u64>,
    /// How many times the request is made.
    pub count: u64,
}

impl Default for Record {
    fn default() -> Self {
        Self {
            key: Vec::new(),
            op: Op::GetOrInsert,
            value_bytes: None,
            ttl_secs: 0,
            time_secs: None,
            count: 1,
        }
    }
}

impl Record {
    pub fn set_key(&mut self, key: &[u8]) -> Result<()> {
        let len = key.len();
        ensure!(len > 0, "the key is empty");
        ensure!(
            len <= MAX_KEY_BYTES,
            "the key has {len} bytes; the limit is {MAX_KEY_BYTES}"
        );
        self.key.clear();
        self.key.extend_from_slice(key);
        Ok(())
    }
}

pub trait RecordReader: Send {
    /// Reads the next record, and sets those fields of `record` that the format has. Returns false
    /// at the end of the file.
    fn read(&mut self, record: &mut Record) -> Result<bool>;
}
