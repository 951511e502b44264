//! Where an engine has an item, and how to read it.

use super::format::ChecksumSeed;
use super::small::{LogCursor, PageId};
use crate::item::record::Record;

/// What a read is of.
#[derive(Clone, Copy)]
pub(super) enum Engine {
    Regions { slot: usize },
    Log { page: PageId, trail: LogCursor },
    Buckets { bucket: u32 },
}

impl Engine {
    pub fn is_for_large_items(self) -> bool {
        matches!(self, Self::Regions { .. })
    }
}

/// Where an engine has what may be a key's item.
pub(super) enum Location<'a> {
    Absent,
    Memory(Record<'a>),
    BeingWritten,
    Device(ReadPlan),
}

#[derive(Clone, Copy)]
pub(super) struct ReadPlan {
    pub engine: Engine,
    pub offset: u64,
    pub len: usize,
    pub seal: ChecksumSeed,
}

/// Numbers what is queued for the device, from 1, so that a flush knows what came before it.
#[derive(Default)]
pub(super) struct Sequence(u64);

impl Sequence {
    pub fn next(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}
