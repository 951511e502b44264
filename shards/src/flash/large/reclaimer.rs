//! Keeping a reserve of the regions that are written next, and deciding when they must be read first.
//!
//! Reclaim needs no I/O, unless a listener must be given the keys of the items that leave, or some
//! items are to be reinserted. In those cases the flush executor *scans* each region before the
//! region is needed, one window at a time.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::mem;

use slabtier_io::PAGE_BYTES;

use super::geometry::RegionOffset;
use super::index::RegionIndex;
use super::queue::ReclaimQueue;
use super::scan::RegionScan;
use super::table::RegionTable;
use super::victims::{Victim, VictimChooser, max_saved_bytes};
use super::writer::RegionWriter;
use crate::KeyHash;
use crate::flash::config::{PairConfig, Reclaim, Reinsertion};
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
    /// When the head [is nearly full](is_late), or the other engine waits for a region.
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

/// A region that is about to be reused.
struct ReservedRegion {
    region: usize,
    /// All its items are to be written again, and not only the hot ones.
    is_compacted: bool,
    /// How much of it has been written again.
    saved_bytes: usize,
}

impl ReservedRegion {
    fn new(region: usize, is_compacted: bool) -> Self {
        Self {
            region,
            is_compacted,
            saved_bytes: 0,
        }
    }
}

pub(super) struct RegionReclaimer {
    queue: ReclaimQueue,
    chooser: VictimChooser,
    /// The regions that will be written next, in order. After [`refill`](Self::refill) there is at least one.
    reserve: VecDeque<ReservedRegion>,
    reserve_len: usize,
    policy: Reclaim,
    reinsertion: Reinsertion,
    /// Every region that has items is scanned, and not only those that have items to save.
    scans_all: bool,
    timing: ScanTiming,
    scan: ScanState,
}

impl RegionReclaimer {
    pub fn new(pair: &PairConfig, has_listener: bool, store: &IndexStore) -> Self {
        let config = &pair.large;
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
        Self {
            queue: ReclaimQueue::new(pair.max_regions(), pair.extents.is_some(), store),
            chooser: VictimChooser::new(config),
            reserve: VecDeque::new(),
            reserve_len,
            policy: config.reclaim,
            reinsertion: config.reinsertion,
            scans_all: has_listener
                || !matches!(config.reinsertion, Reinsertion::Off | Reinsertion::Auto),
            timing,
            scan: ScanState::IDLE,
        }
    }

    /// Forgets `region`, which a resize has cut off.
    pub fn forget(&mut self, region: usize) {
        if self.queue.contains(region) {
            self.queue.remove(region);
        }
    }

    /// Queues `region`, which has an earlier run's items, as the one that was filled last. The `head` is queued
    /// when it is left.
    pub fn adopt(&mut self, region: usize, head: usize) {
        if region != head {
            self.forget(region);
            self.queue.add_filled(region);
        }
    }

    /// Restores the reserve of an earlier run: the regions other than its `head` that are not in the queue.
    pub fn recover(&mut self, head: usize, regions: &RegionTable) {
        let mut unlisted = regions.owned();
        unlisted.retain(|&region| region != head && !self.queue.contains(region));
        unlisted.sort_by_key(|&region| (regions.live_items(region) > 0, Reverse(self.age(region))));
        let is_sparse = |region| regions.live_bytes(region) <= max_saved_bytes(regions);
        let is_compacted = |region| self.policy == Reclaim::DeadFirst && is_sparse(region);
        self.reserve = (unlisted.into_iter())
            .map(|region| ReservedRegion::new(region, is_compacted(region)))
            .collect();
    }

    /// Brings the reserve to its length. A free extent is used before any region that has items.
    #[inline]
    pub fn refill(&mut self, regions: &mut RegionTable) {
        if (self.reserve.front()).is_some_and(|next| regions.live_items(next.region) > 0)
            && let Some(free) = regions.take_free()
        {
            self.reserve.push_front(ReservedRegion::new(free, false));
        }
        while self.reserve.len() < self.reserve_len.min(regions.count_owned() / 2).max(1) {
            let Victim {
                region,
                is_compacted,
            } = match regions.take_free() {
                Some(region) => Victim {
                    region,
                    is_compacted: false,
                },
                None => self.chooser.take(&mut self.queue, regions),
            };
            self.reserve
                .push_back(ReservedRegion::new(region, is_compacted));
        }
    }

    pub fn reserve_len(&self) -> usize {
        self.reserve_len
    }

    /// How many regions have been filled since `region` was.
    pub fn age(&self, region: usize) -> usize {
        self.queue.age(region)
    }

    /// Whether hits affect which region is reclaimed, or which items are reinserted.
    pub fn uses_hits(&self) -> bool {
        self.policy == Reclaim::Lru || self.reinsertion != Reinsertion::Off
    }

    /// Records a hit on the item in `slot` of `index`.
    pub fn record_hit(
        &mut self,
        slot: usize,
        index: &mut RegionIndex,
        regions: &mut RegionTable,
        writer: &RegionWriter,
    ) {
        let (region, next) = (index.get(slot).start(regions).region, &self.reserve[0]);
        // A scan that began so late would hold up the writer.
        let is_too_late =
            || region == next.region && is_late(regions, writer) && !self.must_scan(next, regions);
        match self.reinsertion {
            Reinsertion::Auto if !is_too_late() => index.mark_hot(slot, regions),
            Reinsertion::Hits(_) => index.count_hit(slot),
            _ => {}
        }
        if self.policy == Reclaim::Lru {
            self.queue.move_to_back(region);
        }
    }

    /// Whether to write the item in `slot` of `index` again rather than drop it. `seed` is that of its
    /// present entry.
    pub fn should_reinsert(
        &self,
        (hash, seed): (KeyHash, ChecksumSeed),
        slot: usize,
        index: &RegionIndex,
        regions: &RegionTable,
    ) -> bool {
        match self.reinsertion {
            Reinsertion::Off => false,
            Reinsertion::Hits(min_hits) => index.space.hits(slot) >= min_hits,
            // The entry's address is part of the draw, so that the same keys do not always win.
            Reinsertion::Percent(percent) => {
                let place = seed.address ^ u64::from(seed.generation) << 44;
                KeyHash(hash.0 ^ place).mixed(Salt::Filter) % 100 < percent.into()
            }
            Reinsertion::Auto => {
                let region = index.get(slot).start(regions).region;
                self.reserve.iter().any(|reserved| {
                    reserved.region == region
                        && reserved.saved_bytes < max_saved_bytes(regions)
                        && (reserved.is_compacted || index.is_hot(slot, regions))
                })
            }
        }
    }

    /// Records that an entry of `bytes` from `region` has been written again.
    pub fn record_reinsertion(&mut self, region: usize, bytes: usize) {
        let reserve = self.reserve.iter_mut();
        (reserve.filter(|reserved| reserved.region == region))
            .for_each(|reserved| reserved.saved_bytes += bytes);
    }

    /// Whether a scanned item that is not reinserted must leave now. Otherwise it can be served until its
    /// region is reused.
    pub fn drops_scanned_items(&self) -> bool {
        self.scans_all
    }

    /// About how much of `reserved` is still to be written again.
    fn bytes_to_save(&self, reserved: &ReservedRegion, regions: &RegionTable) -> usize {
        let region = reserved.region;
        let unscanned_bytes = regions
            .written_bytes(region)
            .saturating_sub(regions.scanned_bytes(region));
        let wanted_bytes = match self.reinsertion {
            _ if regions.live_items(region) == 0 => return 0,
            Reinsertion::Off => return 0,
            Reinsertion::Hits(_) | Reinsertion::Percent(_) => return unscanned_bytes / 2,
            Reinsertion::Auto if reserved.is_compacted => regions.live_bytes(region),
            Reinsertion::Auto => regions.hot_bytes(region),
        };
        let allowed_bytes = max_saved_bytes(regions).saturating_sub(reserved.saved_bytes);
        // The sizes are estimates, and entries are padded anew.
        (wanted_bytes.min(allowed_bytes) * 9 / 8).min(unscanned_bytes)
    }

    /// Whether `reserved` has items that must be read before it is reused.
    fn must_scan(&self, reserved: &ReservedRegion, regions: &RegionTable) -> bool {
        let region = reserved.region;
        match self.scans_all {
            true => {
                regions.live_items(region) > 0
                    && regions.scanned_bytes(region) < regions.written_bytes(region)
            }
            false => self.bytes_to_save(reserved, regions) > 0,
        }
    }

    /// Whether `reserved` can be reused now. It cannot while an old write to it is pending, because that
    /// write could reach the device after a new one.
    fn is_ready(
        &self,
        reserved: &ReservedRegion,
        regions: &RegionTable,
        writer: &RegionWriter,
    ) -> bool {
        !writer.is_writing_to(reserved.region) && !self.must_scan(reserved, regions)
    }

    /// Whether the next region can become the head now.
    pub fn is_next_ready(&self, regions: &RegionTable, writer: &RegionWriter) -> bool {
        self.is_ready(&self.reserve[0], regions, writer)
    }

    /// Whether the next region can leave the engine now. The one after it must be ready too, because the
    /// items that are saved from that one need somewhere to go.
    pub fn can_give_up_next(&self, regions: &RegionTable, writer: &RegionWriter) -> bool {
        (self.reserve.iter().take(2)).all(|reserved| self.is_ready(reserved, regions, writer))
    }

    /// How much of the head new items must leave free for the items to be reinserted from the
    /// next region.
    pub fn reinsertion_room_bytes(&self, regions: &RegionTable) -> usize {
        self.bytes_to_save(&self.reserve[0], regions)
    }

    /// Queues the `filled` head for reclaim.
    pub fn add_filled(&mut self, filled: usize) {
        self.queue.add_filled(filled);
    }

    /// Takes the next region out of the reserve, which must then be [refilled](Self::refill).
    pub fn take_next(&mut self) -> usize {
        self.reserve
            .pop_front()
            .expect("the reserve was refilled")
            .region
    }

    /// The region in reserve that should be scanned now, if any.
    pub fn region_to_scan(&self, regions: &RegionTable, writer: &RegionWriter) -> Option<usize> {
        let first = self
            .reserve
            .iter()
            .find(|reserved| self.must_scan(reserved, regions))?
            .region;
        let is_due = self.timing == ScanTiming::Early
            || is_late(regions, writer)
            || regions.is_region_owed();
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
            regions.count_owned()
        );
    }
}

/// Whether the head is half full, or has room for no more than two buffers.
fn is_late(regions: &RegionTable, writer: &RegionWriter) -> bool {
    let late_bytes = (regions.geometry().region_bytes() / 2).max(2 * writer.buffer_bytes());
    writer.unsealed_bytes(regions) <= late_bytes
}
