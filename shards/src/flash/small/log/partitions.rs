//! The log's partitions: the segments that each has, and when each is merged.
//!
//! A partition is *closed* when it is due for a merge, and accepts no changes until the merge ends.
//! Partitions are merged one at a time, in the order in which they closed.

use std::collections::VecDeque;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::segments::{FULL_SEGMENT, MAX_PARTITION_SEGMENTS, SegmentPool};
use crate::KeyHash;
use crate::item::key::scale;
use crate::raw::{IndexStore, StoredTable};

/// How many partitions one search for the fullest looks at.
const SEARCHED_PARTITIONS: usize = 256;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct LogPartition {
    /// The first `segment_count` are in use, oldest first.
    segments: [u32; MAX_PARTITION_SEGMENTS],
    /// How many of its buckets the current merge has rewritten. Lookups skip the log for those.
    merged_buckets: u32,
    segment_count: u16,
    is_closed: u8,
    has_been_merged: u8,
}

pub(super) struct PartitionTable {
    partitions: StoredTable<LogPartition>,
    /// The closed partitions in order, each with the `newest_sequence` at which it closed. A flush
    /// with a later sequence number waits for the partition's merge.
    closed: VecDeque<(usize, u64)>,
    /// The sequence number of the newest change in the log.
    newest_sequence: u64,
    /// Where the next search for the fullest partition starts.
    search_start: usize,
}

impl PartitionTable {
    pub const BYTES_PER_PARTITION: usize = size_of::<LogPartition>() + size_of::<(usize, u64)>();

    pub fn new(count: usize, store: &IndexStore) -> Self {
        Self {
            partitions: store.persistent_table(count),
            closed: VecDeque::with_capacity(count),
            newest_sequence: 0,
            search_start: 0,
        }
    }

    /// Queues the partitions that an earlier run left closed, with one that is half merged or `moving`
    /// first.
    pub fn recover(&mut self, moving: Option<usize>) {
        for (partition, state) in self.partitions.iter().enumerate() {
            match (state.is_closed, state.merged_buckets) {
                (0, _) => {}
                (_, 0) if moving != Some(partition) => self.closed.push_back((partition, 0)),
                _ => self.closed.push_front((partition, 0)),
            }
        }
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.partitions.len()
    }

    #[inline]
    pub fn partition_of(&self, hash: KeyHash) -> usize {
        scale(hash.position(), self.count())
    }

    /// How many buckets the merge of `partition` has written, if one is in progress.
    #[inline]
    pub fn merged_buckets(&self, partition: usize) -> u32 {
        self.partitions[partition].merged_buckets
    }

    /// The segments of `partition`, oldest first.
    #[inline]
    pub fn segments(&self, partition: usize) -> &[u32] {
        let state = &self.partitions[partition];
        &state.segments[..state.segment_count.into()]
    }

    /// The segments of all partitions.
    pub fn all_segments(&self) -> impl Iterator<Item = u32> {
        (0..self.count()).flat_map(|partition| self.segments(partition).iter().copied())
    }

    pub fn add_segment(&mut self, partition: usize, segment: u32) {
        self.partitions.update(partition, |state| {
            state.segments[usize::from(state.segment_count)] = segment;
            state.segment_count += 1;
        });
    }

    /// Returns `partition` to its initial state. The caller must have released its segments.
    pub fn reset(&mut self, partition: usize) {
        self.partitions.replace(partition, LogPartition::default());
    }

    pub fn is_closed(&self, partition: usize) -> bool {
        self.partitions[partition].is_closed != 0
    }

    pub fn close(&mut self, partition: usize) {
        if !self.is_closed(partition) {
            (self.partitions).update(partition, |state| state.is_closed = 1);
            self.closed.push_back((partition, self.newest_sequence));
        }
    }

    /// How much `partition` has used, where each older segment counts as [`FULL_SEGMENT`].
    fn fill(&self, partition: usize, segments: &SegmentPool) -> usize {
        match self.segments(partition) {
            [older @ .., newest] => older.len() * FULL_SEGMENT + segments.fill(*newest),
            [] => 0,
        }
    }

    /// Closes `partition` if the changes up to `sequence` have filled it. Also closes the fullest
    /// partition if free segments are running out.
    pub fn close_if_full(&mut self, partition: usize, sequence: u64, segments: &SegmentPool) {
        self.newest_sequence = self.newest_sequence.max(sequence);
        let mut limit = segments.config().partition_segments * FULL_SEGMENT;
        // Partitions fill at the same pace, and would all close at once if their first limits
        // were not staggered.
        if self.partitions[partition].has_been_merged == 0 {
            limit = (limit * (partition + 1)).div_ceil(self.count());
        }
        if self.fill(partition, segments) >= limit {
            self.close(partition);
        }
        if segments.is_low() {
            self.close_fullest(segments);
        }
    }

    /// Makes sure that some partition is closed, so that a merge will free segments.
    pub fn close_fullest(&mut self, segments: &SegmentPool) {
        if !self.closed.is_empty() {
            return;
        }
        let (start, count) = (self.search_start, self.count());
        let searched = (start..start + SEARCHED_PARTITIONS.min(count)).map(|at| at % count);
        let fullest = searched.max_by_key(|&at| (self.segments(at).len(), self.fill(at, segments)));
        self.search_start = (start + SEARCHED_PARTITIONS) % count;
        self.close(fullest.expect("there is a partition"));
    }

    /// The partition that is being merged or is merged next, and the sequence at which it closed.
    pub fn first_closed(&self) -> Option<(usize, u64)> {
        self.closed.front().copied()
    }

    /// Records that the merge of `partition` has written `buckets` more.
    pub fn advance_merge(&mut self, partition: usize, buckets: usize) {
        (self.partitions).update(partition, |state| state.merged_buckets += buckets as u32);
    }

    /// Reopens `partition`, which is closed and whose segments are released.
    pub fn reopen(&mut self, partition: usize) {
        let position = self
            .closed
            .iter()
            .position(|&(other, _)| other == partition);
        self.closed
            .remove(position.expect("the partition is closed"));
        let reopened = LogPartition {
            has_been_merged: 1,
            ..LogPartition::default()
        };
        self.partitions.replace(partition, reopened);
    }

    /// Checks the queue of closed partitions against the table.
    pub fn validate(&self) {
        for (partition, state) in self.partitions.iter().enumerate() {
            let queued = self.closed.iter().filter(|(other, _)| *other == partition);
            assert_eq!(queued.count(), state.is_closed.into());
            assert!(state.merged_buckets == 0 || self.closed[0].0 == partition);
        }
    }
}
