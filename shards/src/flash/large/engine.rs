//! Coordinates the parts of the large-item engine, and reports its losses and metrics.

use std::io;
use std::ops::{Range, RangeInclusive};

use slabtier_io::PAGE_BYTES;

use super::entry_ref::{self, EntryRef};
use super::geometry::RegionGeometry;
use super::index::RegionIndex;
use super::index_sizer::{self, IndexLimits, IndexSizer};
use super::index_space::{IndexSpace, LINE_BYTES, LINE_SLOTS};
use super::job::{BufferWrite, LargeJob};
use super::reclaimer::RegionReclaimer;
use super::sizes;
use super::summary::SummaryLine;
use super::summary_writer::SummaryKeys;
use super::table::{RegionSeeds, RegionTable};
use super::writer::RegionWriter;
use crate::events::{Event, EventScope, Loss};
use crate::flash::config::{FlashRequest, PairConfig};
use crate::flash::engine::{
    CopyLost, ExtentMap, JobOutcome, Location, ReadPlan, ReadTarget, Sequence, SharedExtents,
    TargetState,
};
use crate::flash::format::{self, ChecksumSeed};
use crate::flash::metrics::EngineMetrics;
use crate::item::record::{Record, StoredKey};
use crate::raw::IndexStore;
use crate::{KeyHash, KeyHasher, PoolId};

/// How much of an entry a walk reads at first.
const KEY_READ_BYTES: usize = 128;
/// How many slots one step empties, when the items of a table are dropped.
const DROPPED_SLOTS_PER_STEP: usize = 256;
/// How many lines of the index, and how many entries, a step of a walk should cover.
const WALKED_LINES_PER_STEP: usize = 512;
const WALKED_ENTRIES_PER_STEP: usize = 8;

pub(in crate::flash) struct LargeEngine {
    pub(super) regions: RegionTable,
    index: RegionIndex,
    /// `None` if the index has a fixed size.
    sizer: Option<IndexSizer>,
    pub(super) writer: RegionWriter,
    pub(super) reclaimer: RegionReclaimer,
    region_table_bytes: usize,
    /// The live bytes that were dropped to make room for new entries, since they were last taken.
    overflow_bytes: usize,
    pub(super) write_once_pools: Vec<PoolId>,
    pub metrics: EngineMetrics,
}

impl LargeEngine {
    /// Creates the engine whose regions are where `map` says. It must then be [started](Self::start).
    pub fn new(
        config: &PairConfig,
        request: &FlashRequest,
        (map, extents): (ExtentMap, Option<SharedExtents>),
        (seeds, summary_keys): (RegionSeeds, SummaryKeys),
        metrics: EngineMetrics,
        store: &IndexStore,
    ) -> io::Result<Self> {
        let geometry = RegionGeometry::new(config, map, request.sector_bytes);
        let can_grow =
            (config.extents).is_some_and(|pool| pool.max_index_lines > config.large.index_lines);
        // Each part takes its tables from the store, so this order is part of the stored format.
        Ok(Self {
            regions: RegionTable::new(config.max_regions(), geometry, extents, seeds, store),
            writer: RegionWriter::new(&config.large, summary_keys, store),
            reclaimer: RegionReclaimer::new(config, metrics.has_listener(), store),
            index: RegionIndex::new(IndexSpace::new(config, store)?),
            sizer: can_grow.then(|| IndexSizer::new(metrics.has_listener())),
            overflow_bytes: 0,
            write_once_pools: Vec::new(),
            region_table_bytes: sizes::region_table_bytes(config),
            metrics,
        })
    }

    /// Resumes from an earlier run's tables, without the entries that may not have been written and the
    /// regions that a resize has cut off.
    pub fn recover(&mut self, store: &IndexStore) {
        let on_device = self.regions.count_on_device();
        for region in self
            .regions
            .owned()
            .into_iter()
            .filter(|&region| region >= on_device)
        {
            self.regions.start_generation(region);
            self.reclaimer.forget(region);
            self.regions.give_back(region);
            store.commit();
        }
        self.index.recover(&mut self.regions, store);
        self.writer.recover(&mut self.regions, store);
        self.sizer
            .iter_mut()
            .for_each(|sizer| sizer.recover(&self.regions));
        self.metrics.add_items(self.regions.total_live_items());
    }

    /// Finds a head, unless an earlier run has left one, and fills the reserve.
    pub fn start(&mut self) {
        self.reclaimer.recover(self.writer.head(), &self.regions);
        if !self.regions.owned().contains(&self.writer.head()) {
            self.reclaimer.refill(&mut self.regions);
            self.start_next_region();
        }
        self.reclaimer.refill(&mut self.regions);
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

    /// A read of only the start of the entry that `plan` reads, which is enough for most keys. `None` if
    /// that would save nothing.
    fn plan_key_read(&self, plan: &ReadPlan) -> Option<ReadPlan> {
        let (ReadTarget::Regions { slot }, geometry) = (plan.target, self.regions.geometry())
        else {
            return None;
        };
        let start = geometry.at_address(plan.seed.address);
        let (_, len) = geometry.read_for(start, start.sectors_for(KEY_READ_BYTES));
        let target = ReadTarget::EntryKey {
            slot,
            tag: self.index.get(slot).tag() as u32,
            entry_len: plan.len as u32,
        };
        (len < plan.len).then_some(ReadPlan {
            target,
            len,
            ..*plan
        })
    }

    // Finishing a read.

    /// The key in the `bytes` of a [read of a key](Self::plan_key_read). The entry's checksum
    /// cannot be checked, so the key must have the `tag` of its slot instead.
    pub fn decode_key(
        &self,
        plan: &ReadPlan,
        tag: u32,
        bytes: &[u8],
        hasher: &KeyHasher,
    ) -> Option<StoredKey> {
        let start = self.regions.geometry().offset_in_read(plan.seed.address);
        let key = format::decode_unverified_key(&bytes[start..])?;
        (entry_ref::tag_of(hasher.key_in(key.pool, &key.bytes).hash) == tag.into()).then_some(key)
    }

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
            (self.reclaimer).record_hit(slot, &mut self.index, &mut self.regions, &self.writer);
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
        if self.index.is_live_at(slot, address, &self.regions) {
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

    /// Whether the index can grow, and has room for another entry now.
    #[inline]
    pub fn has_spare_slots(&self) -> bool {
        self.sizer.is_some() && self.regions.total_live_items() < self.index_items()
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
        self.add_entry(slot, hash, entry, format::entry_bytes(record));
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
        // An entry that fills a whole region leaves no room to list it.
        let is_listed = self.is_write_once(record.pool)
            && padded_bytes + PAGE_BYTES <= self.regions.geometry().region_bytes();
        if is_listed && self.writer.summary.is_full() {
            self.checkpoint(sequence);
            (!self.writer.summary.is_full()).then_some(())?;
        }
        let needs_page = is_listed && !self.writer.summary.has_place();
        if !(self.writer).can_append(padded_bytes, needs_page, &self.regions) {
            self.flush(sequence);
            let fits_head = (self.writer).fits_head(padded_bytes, needs_page, &self.regions);
            if !(self.writer.has_free_buffer() && (fits_head || self.advance_head(sequence))) {
                return None;
            }
        }
        let start = self.writer.append(record, unit_bytes);
        if is_listed {
            if !self.writer.summary.has_place() {
                self.writer.place_summary(&self.regions);
            }
            let line = SummaryLine::entry(hash, record.pool, start.offset, entry_bytes);
            self.writer.summary.add(line);
        }
        Some(EntryRef::at(hash, start, entry_bytes, &self.regions))
    }

    /// Reclaims the next region and makes it the head. False if that region is not ready. No buffer may be open.
    pub(super) fn advance_head(&mut self, sequence: &mut Sequence) -> bool {
        self.index.sweep_step(&self.regions);
        self.reclaimer.refill(&mut self.regions);
        if self.index.is_sweep_behind()
            || !self.reclaimer.is_next_ready(&self.regions, &self.writer)
        {
            return false;
        }
        self.writer.summary.seal(&self.regions, sequence);
        self.skip_rest_of_head();
        self.reclaimer.add_filled(self.writer.head());
        self.start_next_region();
        self.reclaimer.refill(&mut self.regions);
        true
    }

    fn start_next_region(&mut self) {
        let next = self.reclaimer.take_next();
        self.writer.start_region(next);
        self.overflow_bytes += self.regions.live_bytes(next);
        self.lose_region(next, Loss::FlashReclaimed);
    }

    /// Reclaims the next region and frees its extent, if the small-item engine is waiting for one and the
    /// region is ready. True if it did.
    #[inline]
    pub fn give_up_owed_region(&mut self) -> bool {
        let gives_up = self.regions.is_region_owed()
            && !self.index.is_sweep_behind()
            && self.reclaimer.can_give_up_next(&self.regions, &self.writer);
        if gives_up {
            let region = self.reclaimer.take_next();
            self.lose_region(region, Loss::FlashReclaimed);
            self.regions.give_back(region);
            self.metrics.counters.extents_freed.add(1);
            // The items that were saved from it are about to lose their old entries.
            self.writer.summary.make_due();
            self.reclaimer.refill(&mut self.regions);
            (self.index).sweep_in_pace(self.regions.geometry().region_bytes(), &self.regions);
        }
        gives_up
    }

    fn skip_rest_of_head(&mut self) {
        let skipped_bytes = self.writer.skip_rest_of_head(&self.regions);
        self.index.sweep_in_pace(skipped_bytes, &self.regions);
    }

    /// Returns a vacant slot for `hash`. If the key's lines are full, their oldest entry is
    /// dropped.
    pub(super) fn make_slot(&mut self, hash: KeyHash) -> usize {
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

    // Space and memory.

    /// How much can be written before the first of it is reclaimed, if the engine gets all the space that
    /// it can.
    pub fn usable_bytes(&self) -> usize {
        let regions = self.regions.count_on_device() - self.reclaimer.reserve_len();
        regions * self.regions.geometry().region_bytes()
    }

    /// Whether the engine has an item with `hash` in a region so new that `bytes` more can be written before its turn.
    pub fn outlasts(&self, hash: KeyHash, bytes: usize) -> bool {
        self.find(hash).is_some_and(|slot| {
            let region = self.index.get(slot).start(&self.regions).region;
            let newer_regions = match region == self.writer.head() {
                true => 0,
                false => self.reclaimer.age(region) + 1,
            };
            let new_regions = bytes.div_ceil(self.regions.geometry().region_bytes());
            newer_regions + new_regions + self.reclaimer.reserve_len() < self.regions.count_owned()
        })
    }

    /// About how much of the regions is taken by items that can still be found.
    pub fn live_bytes(&self) -> usize {
        self.regions.total_live_bytes()
    }

    /// The size of the items that were dropped to make room for new entries, since the last call.
    pub fn take_overflow_bytes(&mut self) -> usize {
        std::mem::take(&mut self.overflow_bytes)
    }

    /// Whether the index may have to change, because entries have been added or a change is under way.
    #[inline]
    pub fn is_index_resize_due(&self) -> bool {
        let (sizer, space) = (self.sizer.as_ref(), &self.index.space);
        sizer.is_some_and(|sizer| {
            sizer.is_due()
                || space.is_growing()
                || space.tables().iter().any(|table| table.is_draining)
        })
    }

    /// Makes the next step of resizing the index look at new limits.
    pub fn note_new_limits(&mut self) {
        self.sizer.iter_mut().for_each(IndexSizer::make_due);
    }

    /// Takes one step of fitting the index to the items and the `limits`. True if its size has changed.
    pub fn resize_index_step(&mut self, limits: IndexLimits) -> bool {
        let (lines, space) = (self.index.space.lines(), &mut self.index.space);
        if let Some(sizer) = self.sizer.as_mut().filter(|sizer| sizer.is_due()) {
            sizer.resize(space, &self.regions, limits);
        }
        space.grow_step(limits.max_bytes.saturating_sub(lines * LINE_BYTES));
        let is_making_way = self.sizer.as_ref().is_some_and(IndexSizer::is_making_way);
        if let Some(table) = index_sizer::table_to_drop(space, &self.regions, limits, is_making_way)
        {
            for slot in space.next_slots_to_drop(table, DROPPED_SLOTS_PER_STEP) {
                match self.index.get(slot) {
                    EntryRef::EMPTY => {}
                    entry if entry.is_live(&self.regions) => {
                        self.lose_entry(slot, Loss::FlashIndex)
                    }
                    _ => _ = self.index.space.replace(slot, EntryRef::EMPTY),
                }
            }
        }
        self.index.space.free_drained();
        let has_changed = self.index.space.lines() != lines;
        self.metrics.counters.index_resizes.add(has_changed.into());
        has_changed
    }

    /// The size of the index's tables.
    pub fn table_bytes(&self) -> usize {
        self.index.space.lines() * LINE_BYTES
    }

    /// Whether [`next_job`](Self::next_job) has sweeping to do, for which writers may be waiting.
    #[inline]
    pub fn has_sweep_backlog(&self) -> bool {
        self.index.has_sweep_backlog()
    }

    pub fn index_bytes(&self) -> usize {
        self.region_table_bytes + self.index.space.memory_bytes()
    }

    /// How many items the index is sized for.
    pub fn index_items(&self) -> usize {
        let lines = self.index.space.active_lines();
        (self.sizer.as_ref()).map_or(lines * LINE_SLOTS * 10 / 11, |sizer| sizer.items_in(lines))
    }

    // Running jobs.

    pub fn next_job(&mut self) -> Option<LargeJob> {
        self.index.sweep_step(&self.regions);
        self.reclaimer.refill(&mut self.regions);
        self.writer.next_write()
    }

    /// The next job that reads a region before it is reclaimed. If it `is_only_if_owed`, the small-item
    /// engine must be waiting for the region.
    pub fn next_scan(&mut self, is_only_if_owed: bool) -> Option<LargeJob> {
        (!is_only_if_owed || self.regions.is_region_owed()).then_some(())?;
        (self.reclaimer.next_scan(&self.regions, &self.writer)).map(LargeJob::Scan)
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
            LargeJob::Summary(_) => {
                // A later run would not look past the page that is missing.
                let region = self.writer.summary.finish_write();
                if outcome.write_error.is_some() {
                    self.lose_failed_region(region);
                }
            }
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
        self.lose_failed_region(region);
    }

    fn lose_failed_region(&mut self, region: usize) {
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
            && (self.reclaimer).should_reinsert((hash, seed), slot, &self.index, &self.regions)
        {
            if let Some(entry) = self.write_entry(hash, record, sequence) {
                let region = self.regions.geometry().at_address(seed.address).region;
                self.reclaimer
                    .record_reinsertion(region, format::entry_bytes(record));
                self.move_entry(slot, hash, entry, record, seed);
                self.metrics.counters.items_reinserted.add(1);
                return true;
            }
            // If a buffer is free then the head is full, and only emptying this region makes room.
            if !self.writer.has_free_buffer() {
                return false;
            }
        }
        if !is_expired && !self.reclaimer.drops_scanned_items() {
            return true;
        }
        let loss = match is_expired {
            true => Loss::Expired,
            false => Loss::FlashReclaimed,
        };
        if !is_expired && !self.regions.is_region_owed() {
            self.overflow_bytes += format::entry_bytes(record);
        }
        let scope = self.remove_entry(slot);
        self.metrics.count(scope, loss, 1);
        copy_lost(hash, Some((*record, loss)));
        true
    }

    // Listing keys, and clearing.

    /// How many ranges a walk should divide the keys into, to find a few entries in each.
    pub fn walk_steps(&self) -> usize {
        (self.index.space.lines() / WALKED_LINES_PER_STEP)
            .max(self.regions.total_live_items() / WALKED_ENTRIES_PER_STEP)
    }

    /// The entries of all keys whose hashes have `positions`, and of some other keys.
    pub fn locate_range(
        &self,
        positions: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Location<'_>> {
        let slots = self.index.find_range(positions, &self.regions);
        slots.into_iter().map(|slot| match self.locate_slot(slot) {
            Location::Device(plan) => Location::Device(self.plan_key_read(&plan).unwrap_or(plan)),
            other => other,
        })
    }

    /// Drops every entry. No entry may be added until [`clear_step`](Self::clear_step) has swept the whole
    /// index, or a region's generation could repeat and bring dead slots back to life.
    /// Summary pages before `first_valid_serial` become void.
    pub fn start_clearing(&mut self, first_valid_serial: u64) {
        // A region's summary is valid or void as a whole.
        if self.writer.head_has_summary() {
            self.writer.summary.forget_region(self.writer.head());
            self.skip_rest_of_head();
        }
        let has_write_once_pool = !self.write_once_pools.is_empty();
        (self.writer.summary).void_pages_before(first_valid_serial, has_write_once_pool);
        for region in 0..self.regions.count() {
            if self.regions.live_items(region) > 0 {
                self.lose_region(region, Loss::Cleared);
            }
        }
        self.index.start_full_sweep();
    }

    /// Sweeps a bounded part of the index. True once the clear is complete.
    pub fn clear_step(&mut self) -> bool {
        self.index.sweep_step(&self.regions);
        !self.index.has_sweep_backlog()
    }

    /// Checks every part, and returns how many items the engine holds.
    pub fn validate(&self) -> usize {
        self.index.validate(&self.regions);
        self.writer.validate(&self.regions);
        self.reclaimer.validate(&self.regions);
        self.regions.total_live_items()
    }

    // Changes to the index, with their metrics.

    pub(super) fn add_entry(
        &mut self,
        slot: usize,
        hash: KeyHash,
        entry: EntryRef,
        entry_bytes: usize,
    ) {
        let bytes = entry_bytes.next_multiple_of(self.regions.geometry().unit_bytes());
        self.index.insert(slot, entry, bytes, &mut self.regions);
        self.sizer
            .iter_mut()
            .for_each(|sizer| sizer.record_entry(bytes));
        self.metrics.add_items(1);
        (self.metrics).note(Event::Placed(hash, entry.address(&self.regions)));
    }

    /// Replaces the entry in `slot`, which had `old_seed`, by the new `entry` of the same item.
    fn move_entry(
        &mut self,
        slot: usize,
        hash: KeyHash,
        entry: EntryRef,
        record: &Record<'_>,
        old_seed: ChecksumSeed,
    ) {
        // Making room for the new entry may have reclaimed the old one's region.
        if !self.regions.is_stale(old_seed) {
            self.remove_entry(slot);
        }
        // A draining table must not get the new entry, or a hot item would keep that table forever.
        let slot = self.index.vacant_slot(hash, &self.regions).unwrap_or(slot);
        self.add_entry(slot, hash, entry, format::entry_bytes(record));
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
        self.writer.summary.forget_region(region);
        let Range { start, end } = self.regions.geometry().addresses_of(region);
        (self.metrics).lose(EventScope::Range(start, end), loss, items);
        self.metrics.sub_items(items);
    }
}
