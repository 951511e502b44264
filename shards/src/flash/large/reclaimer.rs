//! Choosing the regions that are written next, and deciding when they must be read first.
//!
//! Reclaim needs no I/O, unless a listener must be given the keys of the items that leave, or some
//! items are to be reinserted. In those cases the flush executor *scans* each region before the
//! region is needed, one window at a time.

use std::collections::VecDeque;
use std::mem;

use slabtier_io::PAGE_BYTES;

use super::geometry::RegionOffset;
use super::queue::ReclaimQueue;
use super::scan::RegionScan;
use super::table::RegionTable;
use super::writer::RegionWriter;
use crate::KeyHash;
use crate::flash::config::{Reclaim, RegionsConfig, Reinsertion};
use crate::flash::format::ChecksumSeed;
use crate::item::key::Salt;
use crate::raw::IndexStore;

/// How much one scan reads, unless its first entry is larger. This bounds the shard's work on the
/// result.
const WINDOW_BYTES: usize = 256 << 10;

/// When the regions in reserve are scanned.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ScanTiming {
    Never,
    /// When the head is half full, or has room for no more than two buffers.
    Late,
    /// As soon as they enter the reserve.
    Early,
}

/// There is at most one scan at a time.
enum ScanState {
    Idle {
        /// The size of the entry that the next scan starts with, or zero if that is not known.
        first_entry_bytes: usize,
    },
    InFlight,
    /// The scan has returned, and the engine has reinserted or dropped its first `done_entries`.
    Returned {
        scan: RegionScan,
        done_entries: usize,
    },
}

impl ScanState {
    const IDLE: Self = Self::Idle {
        first_entry_bytes: 0,
    };
}

pub(super) struct RegionReclaimer {
    queue: ReclaimQueue,
    /// The regions that will be written next, in order. There is at least one.
    reserve: VecDeque<usize>,
    policy: Reclaim,
    reinsertion: Reinsertion,
    timing: ScanTiming,
    scan: ScanState,
}

impl RegionReclaimer {
    pub fn new(
        config: &RegionsConfig,
        has_listener: bool,
        head: usize,
        store: &IndexStore,
    ) -> Self {
        let timing = if !config.scans_regions(has_listener) {
            ScanTiming::Never
        } else if config.clean_regions > 0 || config.reinsertion != Reinsertion::Off {
            ScanTiming::Early
        } else {
            ScanTiming::Late
        };
        // Without scans reclaim is instant, so a longer reserve would only choose regions early.
        let reserve_len = match timing {
            ScanTiming::Never => 1,
            _ => config.clean_regions.max(1),
        };
        let mut queue = ReclaimQueue::new(config.regions, store);
        let mut reserve = queue.unlisted_regions(head);
        while reserve.len() < reserve_len {
            reserve.push_back(queue.take_first());
        }
        Self {
            queue,
            reserve,
            policy: config.reclaim,
            reinsertion: config.reinsertion,
            timing,
            scan: ScanState::IDLE,
        }
    }

    pub fn reserve_len(&self) -> usize {
        self.reserve.len()
    }

    /// How many regions have been filled since `region` was.
    pub fn age(&self, region: usize) -> usize {
        self.queue.age(region)
    }

    /// Whether hits affect which region is reclaimed, or which items are reinserted.
    pub fn uses_hits(&self) -> bool {
        self.policy == Reclaim::Lru || self.reinsertion != Reinsertion::Off
    }

    pub fn record_hit(&mut self, region: usize) {
        if self.policy == Reclaim::Lru {
            self.queue.move_to_back(region);
        }
    }

    /// Whether to write an item again rather than drop it. `seed` is that of its present entry.
    pub fn should_reinsert(&self, hash: KeyHash, hits: u8, seed: ChecksumSeed) -> bool {
        match self.reinsertion {
            Reinsertion::Off => false,
            Reinsertion::Hits(min_hits) => hits >= min_hits,
            // The entry's address is part of the draw, so that the same keys do not always win.
            Reinsertion::Percent(percent) => {
                let place = seed.address ^ u64::from(seed.generation) << 44;
                KeyHash(hash.0 ^ place).mixed(Salt::Filter) % 100 < percent.into()
            }
        }
    }

    /// Whether `region` has items that must be read before it is reused.
    fn must_scan(&self, region: usize, regions: &RegionTable) -> bool {
        self.timing != ScanTiming::Never
            && regions.live_items(region) > 0
            && regions.scanned_bytes(region) < regions.written_bytes(region)
    }

    /// Whether the next region can become the head now. It cannot while an old write to it is
    /// pending, because that write could reach the device after a new one.
    pub fn is_next_ready(&self, regions: &RegionTable, writer: &RegionWriter) -> bool {
        let next = self.reserve[0];
        !writer.is_writing_to(next) && !self.must_scan(next, regions)
    }

    /// How much of the head new items must leave free for the items to be reinserted from the
    /// next region.
    pub fn reinsertion_room_bytes(&self, regions: &RegionTable) -> usize {
        let next = self.reserve[0];
        match self.reinsertion != Reinsertion::Off && self.must_scan(next, regions) {
            true => (regions.written_bytes(next) - regions.scanned_bytes(next)) / 2,
            false => 0,
        }
    }

    /// Queues the `filled` head for reclaim, and returns the next region, which must
    /// [be ready](Self::is_next_ready).
    pub fn take_next(&mut self, filled: usize) -> usize {
        self.queue.add_filled(filled);
        self.reserve.push_back(self.queue.take_first());
        self.reserve.pop_front().expect("one has just been added")
    }

    /// The region in reserve that should be scanned now, if any.
    pub fn region_to_scan(&self, regions: &RegionTable, writer: &RegionWriter) -> Option<usize> {
        let late_bytes = (regions.geometry().region_bytes() / 2).max(2 * writer.buffer_bytes());
        let is_due =
            self.timing == ScanTiming::Early || writer.unsealed_bytes(regions) <= late_bytes;
        let mut reserve = self.reserve.iter().copied();
        let first = reserve.find(|&region| self.must_scan(region, regions))?;
        (is_due && !writer.is_writing_to(first)).then_some(first)
    }

    pub fn next_scan(
        &mut self,
        regions: &RegionTable,
        writer: &RegionWriter,
    ) -> Option<RegionScan> {
        let (ScanTiming::Late | ScanTiming::Early, &ScanState::Idle { first_entry_bytes }) =
            (self.timing, &self.scan)
        else {
            return None;
        };
        let region = self.region_to_scan(regions, writer)?;
        let offset = regions.scanned_bytes(region);
        let window_bytes = (WINDOW_BYTES.min(writer.buffer_bytes())).max(first_entry_bytes);
        let end = (offset + window_bytes)
            .next_multiple_of(PAGE_BYTES)
            .min(regions.written_bytes(region));
        self.scan = ScanState::InFlight;
        Some(RegionScan::new(
            regions.seed(RegionOffset { region, offset }),
            end - offset / PAGE_BYTES * PAGE_BYTES,
            regions.geometry().unit_bytes(),
        ))
    }

    /// Keeps a returned scan until the engine can handle the entries after `done_entries`.
    pub fn hold_scan(&mut self, scan: RegionScan, done_entries: usize) {
        self.scan = ScanState::Returned { scan, done_entries };
    }

    /// Takes the [held](Self::hold_scan) scan and its count of handled entries, if there is one.
    pub fn take_held_scan(&mut self) -> Option<(RegionScan, usize)> {
        match mem::replace(&mut self.scan, ScanState::IDLE) {
            ScanState::Returned { scan, done_entries } => Some((scan, done_entries)),
            other => {
                self.scan = other;
                None
            }
        }
    }

    /// Records that every entry of `scan` has been handled, so that the next scan starts after it.
    pub fn finish_scan(
        &mut self,
        scan: &RegionScan,
        regions: &mut RegionTable,
        writer: &RegionWriter,
    ) {
        if regions.is_stale(scan.seed()) {
            return;
        }
        let RegionOffset { region, offset } = regions.geometry().at_address(scan.seed().address);
        let mut end = offset + scan.parsed_bytes();
        let max_entry_bytes = (writer.buffer_bytes()).min(regions.written_bytes(region) - end);
        match scan.partial_entry_bytes() {
            // No entry here can have that size, so its header is damaged. Step over it.
            bytes if bytes > max_entry_bytes => end += regions.geometry().unit_bytes(),
            first_entry_bytes => self.scan = ScanState::Idle { first_entry_bytes },
        }
        regions.set_scanned_bytes(region, end);
    }

    /// Checks that the queue, the reserve and the head add up to all the regions.
    pub fn validate(&self, regions: &RegionTable) {
        assert_eq!(
            self.queue.validate() + self.reserve.len() + 1,
            regions.count()
        );
    }
}
