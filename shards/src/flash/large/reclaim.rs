//! Emptying the regions that are next to be written.
//!
//! That takes no I/O unless a listener must be told the keys of what leaves, or some items are to
//! be written again. Then the flush executor reads those regions ahead of need, a window at a time.

use slabtier_io::PAGE_BYTES;

use super::scan::Scan;
use super::{Head, Regions, Reinsertion};
use crate::events::{EventScope, Loss};
use crate::flash::Sequence;
use crate::flash::format::ChecksumSeed;
use crate::flash::job::CopyLost;
use crate::item::key::Salt;
use crate::item::record::Record;
use crate::{KeyHash, KeyHasher};

/// How much one job reads, unless an entry is larger. It bounds the step that takes it in.
const WINDOW_BYTES: usize = 256 << 10;

pub(super) enum Reading {
    /// With the size of the entry that the next job starts with, if it is known.
    Idle(usize),
    Out,
    /// It is back, and this many of its entries have been dealt with. The next waits for a buffer.
    Back(Scan, usize),
}

impl Regions {
    fn reinserts(&self) -> bool {
        self.reinsertion != Reinsertion::Off
    }

    /// Whether `region` has items that must be read before it is reused.
    fn must_scan(&self, region: usize) -> bool {
        let state = &self.regions[region];
        self.scans && state.live_items > 0 && state.scanned_bytes < state.written_bytes
    }

    /// Whether a write to `region` is in flight, which could land after a later one.
    fn is_being_written(&self, region: usize) -> bool {
        let mut writes = self.writing.iter();
        writes.any(|write| write.offsets.start >> self.region_shift == region)
    }

    /// Whether the head can move on to the next region now.
    pub(super) fn is_next_ready(&self) -> bool {
        !self.is_being_written(self.reserve[0]) && !self.must_scan(self.reserve[0])
    }

    /// How much of the head writers must leave for what is to be reinserted from the next region.
    pub(super) fn held_back_bytes(&self) -> usize {
        let next = &self.regions[self.reserve[0]];
        match self.reinserts() && self.must_scan(self.reserve[0]) {
            true => (next.written_bytes - next.scanned_bytes) as usize / 2,
            false => 0,
        }
    }

    /// Makes the next region, which [is ready](Self::is_next_ready), the head.
    pub(super) fn move_head(&mut self) {
        self.skip_to(self.offsets_of(self.head).end);
        self.order.add_filled(self.head);
        self.reserve.push_back(self.order.take_first());
        self.head = self.reserve.pop_front().expect("one has just been added");
        self.stored_head.replace(
            0,
            Head {
                region: self.head as u32,
                is_closed: 0,
            },
        );
        self.offset = self.offsets_of(self.head).start;
        self.drop_region(self.head, Loss::FlashReclaimed);
    }

    /// With no clean regions to keep, the next is read once the head is half full.
    pub(super) fn region_to_scan(&self) -> Option<usize> {
        let room_bytes = self.offsets_of(self.head).end - self.offset;
        let is_due = self.keeps_clean
            || room_bytes <= (1 << (self.region_shift - 1)).max(2 * self.buffer_bytes);
        let mut reserve = self.reserve.iter().copied();
        let first = reserve.find(|&region| self.must_scan(region))?;
        (is_due && !self.is_being_written(first)).then_some(first)
    }

    pub(super) fn next_scan(&mut self) -> Option<Scan> {
        let (true, Reading::Idle(first_entry_bytes)) = (self.scans, &self.reading) else {
            return None;
        };
        let region = self.region_to_scan()?;
        let state = self.regions[region];
        let start = state.scanned_bytes as usize;
        let wanted_bytes = WINDOW_BYTES.min(self.buffer_bytes).max(*first_entry_bytes);
        let end = (start + wanted_bytes)
            .next_multiple_of(PAGE_BYTES)
            .min(state.written_bytes as usize);
        let seal = ChecksumSeed {
            cache_id: self.cache_id,
            address: self.first_address + (self.offsets_of(region).start + start) as u64,
            generation: state.generation,
        };
        self.reading = Reading::Out;
        Some(Scan::new(
            seal,
            end - start / PAGE_BYTES * PAGE_BYTES,
            1 << self.unit_shift,
        ))
    }

    /// Takes back a scan, for [`reclaim_scanned`](Self::reclaim_scanned) to act on.
    pub fn finish_scan(&mut self, scan: Scan) {
        self.reading = Reading::Back(scan, 0);
    }

    /// Whether the item in slot `at`, which has `hash` and `seal`, is to be written again.
    fn is_worth_keeping(&self, at: usize, hash: KeyHash, seal: ChecksumSeed) -> bool {
        match self.reinsertion {
            Reinsertion::Off => false,
            Reinsertion::Hits(hits) => self.index.hits(at) >= hits,
            // The place is part of the draw, so that no key is lucky for ever.
            Reinsertion::Percent(percent) => {
                let place = seal.address ^ u64::from(seal.generation) << 44;
                KeyHash(hash.0 ^ place).mixed(Salt::Filter) % 100 < percent.into()
            }
        }
    }

    /// Reinserts or drops the live entries of the scan that is back, if any, and shows those that
    /// it drops to `copy_lost`. Those that could not be read stay until their region is reused.
    pub fn reclaim_scanned(
        &mut self,
        (hasher, now_millis): (&KeyHasher, u64),
        sequence: &mut Sequence,
        copy_lost: &mut impl CopyLost,
    ) {
        let (scan, done) = match std::mem::replace(&mut self.reading, Reading::Idle(0)) {
            Reading::Back(scan, done) => (scan, done),
            other => return self.reading = other,
        };
        let mut entries = scan.entries().enumerate().skip(done);
        let waiting = entries.find(|(_, (address, record))| {
            let (hash, seal) = (record.key(hasher).hash, scan.seal.at(*address));
            !self.reclaim_entry((hash, record), seal, now_millis, sequence, copy_lost)
        });
        let waiting = waiting.map(|(nth, _)| nth);
        drop(entries);
        match waiting {
            Some(nth) => self.reading = Reading::Back(scan, nth),
            None if self.has_moved_on(scan.seal) => {}
            None => self.pass(&scan),
        }
    }

    /// False if the entry has to wait for a buffer.
    fn reclaim_entry(
        &mut self,
        (hash, record): (KeyHash, &Record<'_>),
        seal: ChecksumSeed,
        now_millis: u64,
        sequence: &mut Sequence,
        copy_lost: &mut impl CopyLost,
    ) -> bool {
        let is_this = |slot| self.is_live(slot) && self.address_of(slot) == seal.address;
        let Some(at) = (self.index.find(hash, is_this)).filter(|_| !self.has_moved_on(seal)) else {
            return true;
        };
        let is_expired = (record.meta.expiry).is_some_and(|expiry| expiry.is_due(now_millis));
        // An earlier run may have had larger buffers.
        if !is_expired && self.fits(record) && self.is_worth_keeping(at, hash, seal) {
            if let Some(slot) = self.write_entry(hash, record, sequence) {
                self.forget(at);
                self.enter(at, hash, slot);
                self.metrics.counters.items_reinserted.add(1);
                return true;
            }
            // If it is the head that is full, only emptying this region can make room.
            if self.free.is_empty() {
                return false;
            }
        }
        self.forget(at);
        let loss = if is_expired {
            Loss::Expired
        } else {
            Loss::FlashReclaimed
        };
        (self.metrics).count(EventScope::Entry(seal.address), loss, 1);
        copy_lost(hash, Some((*record, loss)));
        true
    }

    /// Has the next scan start where `scan` ended.
    fn pass(&mut self, scan: &Scan) {
        let region = self.region_at(scan.seal.address);
        let base = self.first_address + self.offsets_of(region).start as u64;
        let state = self.regions[region];
        let end = (scan.end_address() - base) as usize;
        // A size that no entry here could have is damage.
        let is_cut = scan.cut_bytes <= self.buffer_bytes.min(state.written_bytes as usize - end);
        self.reading = Reading::Idle(if is_cut { scan.cut_bytes } else { 0 });
        let scanned_bytes = (end + if is_cut { 0 } else { 1 << self.unit_shift }) as u32;
        self.regions
            .update(region, |state| state.scanned_bytes = scanned_bytes);
    }
}
