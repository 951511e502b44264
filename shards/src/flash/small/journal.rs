//! A copy of the newest staged records in a state directory, which lets them survive a kill.
//!
//! The journal is a ring in which newer records overwrite older ones, so its contents are not
//! trusted. A record is recovered only if it matches the checksum that staging stored in the flash
//! tables.

use std::io;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::KeyHash;
use crate::item::record::Record;
use crate::persistence::ShardDir;
use crate::raw::Table;

/// The name of the journal file of engine pair number `pair`.
pub(crate) fn staging_journal_name(pair: usize) -> String {
    format!("staged-{pair}")
}

pub(in crate::flash) struct StagingJournal {
    ring: Table<u8>,
    head: usize,
}

/// A reference to a record in the journal: a checksum in the high 32 bits, and the record's offset
/// in the low 32. Zero refers to no record.
pub(super) type JournalRef = u64;

fn journal_ref(hash: KeyHash, record: &[u8], offset: usize) -> JournalRef {
    (xxh3_64_with_seed(record, hash.0) | 1) << 32 | offset as u64
}

impl StagingJournal {
    pub fn open(dir: &ShardDir, pair: usize, bytes: usize) -> io::Result<Self> {
        let ring = Table::in_file(dir.open(&staging_journal_name(pair))?, bytes)?;
        Ok(Self { ring, head: 0 })
    }

    /// Appends `record`, unless it is a tombstone or is larger than the ring.
    pub(super) fn add(&mut self, hash: KeyHash, record: &[u8]) -> JournalRef {
        if record.is_empty() || record.len() > self.ring.len() {
            return 0;
        }
        let fits = self.head + record.len() <= self.ring.len();
        let offset = if fits { self.head } else { 0 };
        self.head = offset + record.len();
        self.ring[offset..self.head].copy_from_slice(record);
        journal_ref(hash, record, offset)
    }

    /// The record that `expected` refers to, unless it has been overwritten.
    pub(super) fn find(&self, hash: KeyHash, expected: JournalRef) -> Option<&[u8]> {
        let offset = expected as u32 as usize;
        let rest = self.ring.get(offset..)?;
        let record = rest.get(..Record::claimed_bytes(rest)?)?;
        (journal_ref(hash, record, offset) == expected).then_some(record)
    }
}
