//! Where an engine has an item, and how to read it from the device.

use std::ops::Range;

use crate::flash::format::ChecksumSeed;
use crate::item::record::Record;

/// Where an engine may have a key's item. Indexes do not store keys, so the caller must compare
/// the key of the record that it finds there.
pub(in crate::flash) enum Location<'a> {
    Absent,
    /// The record has not left DRAM yet.
    Memory(Record<'a>),
    /// The flush executor has the record's buffer. Look again when a job has finished.
    BeingWritten,
    Device(ReadPlan),
}

/// One read of the device.
#[derive(Clone, Copy)]
pub(in crate::flash) struct ReadPlan {
    pub target: ReadTarget,
    /// The device address of the first byte to read.
    pub offset: u64,
    pub len: usize,
    /// The seed that the target's checksum had when the read was planned.
    pub seed: ChecksumSeed,
}

impl ReadPlan {
    /// The read of the whole entry, if this one reads only its key.
    pub fn of_whole_entry(self) -> Option<Self> {
        let ReadTarget::EntryKey {
            slot, entry_len, ..
        } = self.target
        else {
            return None;
        };
        Some(Self {
            target: ReadTarget::Regions { slot },
            len: entry_len as usize,
            ..self
        })
    }

    pub fn addresses(&self) -> Range<u64> {
        self.offset..self.offset + self.len as u64
    }
}

/// The structure on the device that a read fetches.
#[derive(Clone, Copy)]
pub(in crate::flash) enum ReadTarget {
    /// The entry of a region that this slot of the index refers to.
    Regions {
        slot: usize,
    },
    /// The start of such an entry, for a walk. The key there should have the slot's `tag`, and a read of
    /// the whole entry would have `entry_len`.
    EntryKey {
        slot: usize,
        tag: u32,
        entry_len: u32,
    },
    /// A page of the log. If the page lacks the key, the search continues from the cursor.
    Log {
        page: PageId,
        cursor: LogCursor,
    },
    Buckets {
        bucket: u32,
    },
}

impl ReadTarget {
    pub fn is_for_large_items(self) -> bool {
        matches!(self, Self::Regions { .. } | Self::EntryKey { .. })
    }
}

/// What has happened to a read's target since the read was planned. A checksum failure is a fault
/// of the device only if the target is unchanged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::flash) enum TargetState {
    Unchanged,
    /// The target has been rewritten, reclaimed or dropped.
    Changed,
    /// A job is rewriting the target now.
    BeingWritten,
}

/// A page of the small-item log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::flash) struct PageId {
    pub partition: u32,
    pub segment: u32,
    /// The page's number within the segment.
    pub page: u16,
}

impl PageId {
    #[inline]
    pub fn new(partition: usize, segment: u32, page: u16) -> Self {
        Self {
            partition: partition as u32,
            segment,
            page,
        }
    }
}

/// The part of a log partition that a search for a key has yet to look at. A search goes from the
/// newest page to the oldest.
#[derive(Clone, Copy)]
pub(in crate::flash) struct LogCursor {
    /// How many of the partition's segments remain.
    pub segments: usize,
    /// How many pages remain in the newest of those segments.
    pub pages: usize,
}

impl LogCursor {
    pub const START: Self = Self {
        segments: usize::MAX,
        pages: usize::MAX,
    };
}
