//! The engine for large items, like CacheLib's BlockCache. Its space is divided into regions, each
//! of which is written in order and later reclaimed as a whole. An item in a region is an *entry*.
//!
//! | part | owns |
//! |---|---|
//! | [`RegionTable`] | each region's generation, item count and progress |
//! | [`RegionIndex`] | the map from a key's hash to its entry |
//! | [`RegionWriter`] | the write position and the write buffers |
//! | [`RegionReclaimer`] | the order in which regions are reused, and the scans before that |
//!
//! [`LargeEngine`] coordinates the parts, and is the only one that reports losses and metrics.

mod geometry;
mod index;
mod job;
mod queue;
mod reclaimer;
mod scan;
mod sizes;
mod table;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::ops::{Range, RangeInclusive};

pub(super) use job::LargeJob;
#[cfg(test)]
pub(super) use scan::RegionScan;
pub(super) use sizes::{buffer_bytes, index_bytes, index_items, index_table_bytes, undo_bytes};

use super::config::{FlashRequest, RegionsConfig};
use super::engine::{CopyLost, JobOutcome, Location, ReadPlan, ReadTarget, Sequence, TargetState};
use super::format::{self, ChecksumSeed};
use super::metrics::EngineMetrics;
use crate::events::{Event, EventScope, Loss};
use crate::item::record::Record;
use crate::raw::IndexStore;
use crate::{KeyHash, KeyHasher};
use geometry::RegionGeometry;
use index::{EntryRef, RegionIndex};
use job::BufferWrite;
use reclaimer::RegionReclaimer;
use table::RegionTable;
use writer::RegionWriter;

pub(super) struct LargeEngine {
    regions: RegionTable,
    index: RegionIndex,
    writer: RegionWriter,
    reclaimer: RegionReclaimer,
    pub metrics: EngineMetrics,
}

impl LargeEngine {
    /// Creates the engine whose space on the device starts at `address`.
    pub fn new(
        config: &RegionsConfig,
        request: &FlashRequest,
        address: u64,
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> io::Result<Self> {
        let geometry = RegionGeometry::new(config, address, request.sector_bytes);
        // Each part takes its tables from the store, so this order is part of the stored format.
        let regions = RegionTable::new(config.regions, geometry, request.cache_id, store);
        let writer = RegionWriter::new(config, store);
        let reclaimer = RegionReclaimer::new(config, metrics.has_listener(), writer.head(), store);
        let index = RegionIndex::new(config.index_lines, config.counts_hits(), store)?;
        Ok(Self {
            regions,
            index,
            writer,
            reclaimer,
            metrics,
        })
    }

    /// Resumes from an earlier run's tables, without the entries that may not have been written.
    pub fn recover(&mut self, store: &IndexStore) {
        self.index.recover(&mut self.regions, store);
        self.writer.recover(&mut self.regions, store);
        self.metrics.add_items(self.regions.total_live_items());
    }

    // Finding a key.

    #[inline]
    fn find(&self, hash: KeyHash) -> Option<usize> {
        self.index.find(hash, &self.regions)
    }

    /// False if the engine certainly has no item with `hash`.
    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        self.find(hash).is_some()
    }

    /// Whether an item that was promoted from here is still here, as far as the index can tell.
    pub fn still_holds(&self, hash: KeyHash) -> bool {
        let Some(slot) = self.find(hash) else {
            return false;
        };
        let address = self.index.get(slot).address(&self.regions);
        self.metrics.note(Event::Kept(hash, address));
        true
    }

    pub fn locate(&self, hash: KeyHash) -> Location<'_> {
        (self.find(hash)).map_or(Location::Absent, |slot| self.locate_slot(slot))
    }

    fn locate_slot(&self, slot: usize) -> Location<'_> {
        let entry = self.index.get(slot);
        let start = entry.start(&self.regions);
        let seed = self.regions.seed(start);
        (self.writer.locate(start, seed.generation)).unwrap_or_else(|| {
            let (offset, len) = self.regions.geometry().read_for(start, entry.sectors());
            Location::Device(ReadPlan {
                target: ReadTarget::Regions { slot },
                offset,
                len,
                seed,
            })
        })
    }

    // Finishing a read.

    pub fn state_of(&self, plan: &ReadPlan) -> TargetState {
        match self.regions.is_stale(plan.seed) {
            true => TargetState::Changed,
            false => TargetState::Unchanged,
        }
    }

    /// The encoded record in the `bytes` that were read for `plan`, if its checksum is right.
    pub fn decode_read<'a>(&self, plan: &ReadPlan, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let start = self.regions.geometry().offset_in_read(plan.seed.address);
        format::entry_record(&bytes[start..], plan.seed)
    }

    /// Records that the item with `hash` has been served from this engine.
    pub fn record_hit(&mut self, hash: KeyHash) {
        if self.reclaimer.uses_hits()
            && let Some(slot) = self.find(hash)
        {
            self.index.count_hit(slot);
            let region = self.index.get(slot).start(&self.regions).region;
            self.reclaimer.record_hit(region);
        }
    }

    /// Drops every entry that has the tag of `hash`. Call it when such an entry is another key's.
    pub fn drop_collisions(&mut self, hash: KeyHash) {
        while let Some(slot) = self.find(hash) {
            self.lose_entry(slot, Loss::FlashIndex);
        }
    }

    /// Drops the entry that `plan` failed to read. Returns whether to count a new fault of the
    /// device: only the first in each region counts, because one lost write damages many entries.
    pub fn discard_unreadable(&mut self, plan: &ReadPlan) -> bool {
        let (ReadTarget::Regions { slot }, address) = (plan.target, plan.seed.address) else {
            unreachable!("another engine planned the read");
        };
        if self.index.get(slot).is_live_at(address, &self.regions) {
            self.lose_entry(slot, Loss::FlashError);
        }
        let region = self.regions.geometry().at_address(address).region;
        self.regions.record_damage(region)
    }

    // Writing.

    /// Whether `record` is small enough ever to be inserted.
    pub fn fits(&self, record: &Record<'_>) -> bool {
        format::entry_bytes(record) <= self.writer.buffer_bytes()
    }

    /// Whether a writer should stop waiting: either [`insert`](Self::insert) would accept any
    /// record that fits, or there is no job left to wait for.
    pub fn has_room(&self) -> bool {
        let (regions, writer, reclaimer) = (&self.regions, &self.writer, &self.reclaimer);
        let wanted_bytes = 2 * writer.buffer_bytes() + reclaimer.reinsertion_room_bytes(regions);
        let has_space = || {
            wanted_bytes <= writer.unsealed_bytes(regions)
                || reclaimer.is_next_ready(regions, writer)
        };
        (writer.oldest_unwritten().is_none() && reclaimer.region_to_scan(regions, writer).is_none())
            || (writer.has_free_buffer() && has_space())
    }

    /// Adds `record`, which must [fit](Self::fits). False if it must wait for a write or a scan.
    pub fn insert(&mut self, hash: KeyHash, record: &Record<'_>, sequence: &mut Sequence) -> bool {
        let reserved_bytes = self.reclaimer.reinsertion_room_bytes(&self.regions);
        if reserved_bytes > 0
            && format::entry_bytes(record) + reserved_bytes > self.writer.room_bytes(&self.regions)
        {
            return false;
        }
        let Some(entry) = self.write_entry(hash, record, sequence) else {
            return false;
        };
        let slot = self.make_slot(hash);
        self.add_entry(slot, hash, entry);
        true
    }

    /// Copies `record` into a write buffer, and returns the reference for the index. `None` if no
    /// buffer is free, or if the head is full and the next region is not ready.
    fn write_entry(
        &mut self,
        hash: KeyHash,
        record: &Record<'_>,
        sequence: &mut Sequence,
    ) -> Option<EntryRef> {
        let entry_bytes = format::entry_bytes(record);
        let unit_bytes = self.regions.geometry().unit_bytes();
        let padded_bytes = entry_bytes.next_multiple_of(unit_bytes);
        if !self.writer.can_append(padded_bytes, &self.regions) {
            self.flush(sequence);
            let fits_head = padded_bytes <= self.writer.room_bytes(&self.regions);
            if !(self.writer.has_free_buffer() && (fits_head || self.advance_head())) {
                return None;
            }
        }
        let start = self.writer.append(record, unit_bytes);
        Some(EntryRef::new(
            hash,
            self.regions.geometry().unit_of(start),
            start.sectors_for(entry_bytes),
            self.regions.generation(start.region),
        ))
    }

    /// Reclaims the next region and makes it the head. False if that region is not ready.
    fn advance_head(&mut self) -> bool {
        if !self.reclaimer.is_next_ready(&self.regions, &self.writer) {
            return false;
        }
        self.skip_rest_of_head();
        let next = self.reclaimer.take_next(self.writer.head());
        self.writer.start_region(next);
        self.lose_region(next, Loss::FlashReclaimed);
        true
    }

    fn skip_rest_of_head(&mut self) {
        let skipped_bytes = self.writer.skip_rest_of_head(&self.regions);
        self.index.sweep_in_pace(skipped_bytes, &self.regions);
    }

    /// Returns a vacant slot for `hash`. If the key's lines are full, their oldest entry is
    /// dropped.
    fn make_slot(&mut self, hash: KeyHash) -> usize {
        self.drop_collisions(hash);
        (self.index.vacant_slot(hash, &self.regions)).unwrap_or_else(|| {
            // The head is the youngest region, and `None` sorts before every age.
            let age = |region| (region != self.writer.head()).then(|| self.reclaimer.age(region));
            let slot = self.index.oldest_slot(hash, &self.regions, age);
            self.lose_entry(slot, Loss::FlashIndex);
            slot
        })
    }

    /// Makes sure that no entry with `hash` is found again.
    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash) {
        while let Some(slot) = self.find(hash) {
            let scope = self.remove_entry(slot);
            self.metrics.note(Event::Invalidated(scope, hash));
        }
    }

    /// Seals the open buffer, if any, so that it is written without waiting to fill.
    pub fn flush(&mut self, sequence: &mut Sequence) {
        if let Some(sealed_bytes) = self.writer.seal(&mut self.regions, sequence) {
            self.index.sweep_in_pace(sealed_bytes, &self.regions);
        }
    }

    /// The sequence number of the oldest sealed buffer that has not been written.
    pub fn oldest_unwritten(&self) -> Option<u64> {
        self.writer.oldest_unwritten()
    }

    /// How much can be written before the first of it is reclaimed.
    pub fn usable_bytes(&self) -> usize {
        let regions = self.regions.count() - self.reclaimer.reserve_len();
        regions * self.regions.geometry().region_bytes()
    }

    // Running jobs.

    pub fn next_job(&mut self) -> Option<LargeJob> {
        self.index.sweep_step(&self.regions);
        match self.writer.next_write() {
            Some(write) => Some(LargeJob::Write(write)),
            None => (self.reclaimer.next_scan(&self.regions, &self.writer)).map(LargeJob::Scan),
        }
    }

    /// Applies the result of `job`, and calls `copy_lost` for each scanned item that is dropped.
    pub fn finish_job(
        &mut self,
        job: LargeJob,
        outcome: &JobOutcome,
        hasher: &KeyHasher,
        now_millis: u64,
        sequence: &mut Sequence,
        copy_lost: &mut impl CopyLost,
    ) {
        match job {
            LargeJob::Write(write) => self.finish_write(write, outcome.write_error.is_none()),
            LargeJob::Scan(scan) => self.reclaimer.hold_scan(scan, 0),
        }
        // A write also frees a buffer, which a held scan may have been waiting for.
        self.reclaim_held_scan(hasher, now_millis, sequence, copy_lost);
    }

    /// A write that failed costs its whole region.
    fn finish_write(&mut self, write: BufferWrite, is_written: bool) {
        let Some(region) = self.writer.finish_write(write, &self.regions) else {
            return;
        };
        if is_written {
            return self.writer.confirm_writes(region, &mut self.regions);
        }
        self.lose_region(region, Loss::FlashError);
        if region == self.writer.head() {
            self.skip_rest_of_head();
        }
    }

    /// Reinserts or drops each live entry of the held scan, if there is one, until an entry must
    /// wait for a buffer. Entries that the scan could not read stay until their region is reused.
    fn reclaim_held_scan(
        &mut self,
        hasher: &KeyHasher,
        now_millis: u64,
        sequence: &mut Sequence,
        copy_lost: &mut impl CopyLost,
    ) {
        let Some((scan, done_entries)) = self.reclaimer.take_held_scan() else {
            return;
        };
        let waiting = (scan.entries().skip(done_entries)).position(|(seed, record)| {
            let hash = record.key(hasher).hash;
            !self.reclaim_entry(hash, &record, seed, now_millis, sequence, copy_lost)
        });
        match waiting {
            Some(nth) => self.reclaimer.hold_scan(scan, done_entries + nth),
            None => (self.reclaimer).finish_scan(&scan, &mut self.regions, &self.writer),
        }
    }

    /// Reinserts or drops one scanned entry, if it is live. False if it must wait for a buffer.
    fn reclaim_entry(
        &mut self,
        hash: KeyHash,
        record: &Record<'_>,
        seed: ChecksumSeed,
        now_millis: u64,
        sequence: &mut Sequence,
        copy_lost: &mut impl CopyLost,
    ) -> bool {
        let is_this = |entry: EntryRef| entry.is_live_at(seed.address, &self.regions);
        let slot = self.index.find_where(hash, is_this);
        let Some(slot) = slot.filter(|_| !self.regions.is_stale(seed)) else {
            return true;
        };
        let is_expired = (record.meta.expiry).is_some_and(|expiry| expiry.is_due(now_millis));
        // The record may not fit if an earlier run, which had larger buffers, wrote it.
        if !is_expired
            && self.fits(record)
            && (self.reclaimer).should_reinsert(hash, self.index.hits(slot), seed)
        {
            if let Some(entry) = self.write_entry(hash, record, sequence) {
                self.remove_entry(slot);
                self.add_entry(slot, hash, entry);
                self.metrics.counters.items_reinserted.add(1);
                return true;
            }
            // If a buffer is free then the head is full, and only emptying this region makes room.
            if !self.writer.has_free_buffer() {
                return false;
            }
        }
        let loss = match is_expired {
            true => Loss::Expired,
            false => Loss::FlashReclaimed,
        };
        let scope = self.remove_entry(slot);
        self.metrics.count(scope, loss, 1);
        copy_lost(hash, Some((*record, loss)));
        true
    }

    // Listing keys, and clearing.

    /// How many ranges a walk should divide the keys into, to find a few entries in each.
    pub fn walk_steps(&self) -> usize {
        self.index.lines()
    }

    /// The entries of all keys whose hashes have `positions`, and of some other keys.
    pub fn locate_range(
        &self,
        positions: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Location<'_>> {
        let slots = self.index.find_range(positions, &self.regions);
        slots.map(|slot| self.locate_slot(slot))
    }

    /// Drops every entry. The whole index must be [swept](Self::sweep_slots) before the next call,
    /// or a region's generation could repeat and bring dead slots back to life.
    pub fn drop_all(&mut self) {
        for region in 0..self.regions.count() {
            if self.regions.live_items(region) > 0 {
                self.lose_region(region, Loss::Cleared);
            }
        }
    }

    pub fn slot_count(&self) -> usize {
        self.index.slot_count()
    }

    /// Empties the dead slots among the next `count` of the index.
    pub fn sweep_slots(&mut self, count: usize) {
        self.index.sweep(count, &self.regions);
    }

    /// Checks every part, and returns how many items the engine holds.
    pub fn validate(&self) -> usize {
        self.index.validate(&self.regions);
        self.writer.validate(&self.regions);
        self.reclaimer.validate(&self.regions);
        self.regions.total_live_items()
    }

    // Changes to the index, with their metrics.

    fn add_entry(&mut self, slot: usize, hash: KeyHash, entry: EntryRef) {
        self.index.insert(slot, entry, &mut self.regions);
        self.metrics.add_items(1);
        (self.metrics).note(Event::Placed(hash, entry.address(&self.regions)));
    }

    /// Empties the live `slot`, and returns the scope for an event about its entry.
    fn remove_entry(&mut self, slot: usize) -> EventScope {
        let entry = self.index.remove(slot, &mut self.regions);
        self.metrics.sub_items(1);
        EventScope::Entry(entry.address(&self.regions))
    }

    fn lose_entry(&mut self, slot: usize, loss: Loss) {
        let scope = self.remove_entry(slot);
        self.metrics.lose(scope, loss, 1);
    }

    fn lose_region(&mut self, region: usize, loss: Loss) {
        let items = self.regions.start_generation(region);
        let Range { start, end } = self.regions.geometry().addresses_of(region);
        (self.metrics).lose(EventScope::Range(start, end), loss, items);
        self.metrics.sub_items(items);
    }
}
