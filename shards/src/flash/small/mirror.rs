//! A copy of the newest staged records in a state directory, which lets them outlast a kill.
//!
//! It is a ring that newer records overwrite, and nothing in it is trusted: a record comes back
//! only if it passes the check that its change kept among the flash tables.

use std::io;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::KeyHash;
use crate::item::record::Record;
use crate::persistence::ShardDir;
use crate::raw::Table;

/// The name of the file for one pair of engines.
pub(crate) fn staging_journal_name(pair: usize) -> String {
    format!("staged-{pair}")
}

pub(in crate::flash) struct StagingJournal {
    ring: Table<u8>,
    head: usize,
}

/// The check of a record above its offset, or zero for none.
pub(super) type Receipt = u64;

fn receipt(hash: KeyHash, record: &[u8], offset: usize) -> Receipt {
    (xxh3_64_with_seed(record, hash.0) | 1) << 32 | offset as u64
}

impl StagingJournal {
    pub fn open(home: &ShardDir, pair: usize, bytes: usize) -> io::Result<Self> {
        let ring = Table::in_file(home.open(&staging_journal_name(pair))?, bytes)?;
        Ok(Self { ring, head: 0 })
    }

    /// Copies `record`, unless it is a tombstone or larger than the ring.
    pub(super) fn add(&mut self, hash: KeyHash, record: &[u8]) -> Receipt {
        if record.is_empty() || record.len() > self.ring.len() {
            return 0;
        }
        let fits = self.head + record.len() <= self.ring.len();
        let offset = if fits { self.head } else { 0 };
        self.head = offset + record.len();
        self.ring[offset..self.head].copy_from_slice(record);
        receipt(hash, record, offset)
    }

    /// The record that was given `kept`, if it is still here.
    pub(super) fn find(&self, hash: KeyHash, kept: Receipt) -> Option<&[u8]> {
        let offset = kept as u32 as usize;
        let rest = self.ring.get(offset..)?;
        let record = rest.get(..Record::claimed_bytes(rest)?)?;
        (receipt(hash, record, offset) == kept).then_some(record)
    }
}
