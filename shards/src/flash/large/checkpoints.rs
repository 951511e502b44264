//! The engine's part in checkpoints: listing the items of write-once pools in summary pages, and filling empty
//! tables from the pages of an earlier run.
//!
//! A line may be out of date, but it never leads to wrong bytes: the entry is verified when it is read, with
//! the generation that the page names.

use slabtier_io::PAGE_BYTES;

use super::engine::LargeEngine;
use super::entry_ref::EntryRef;
use super::geometry::RegionOffset;
use super::index_sizer::IndexLimits;
use super::summary::SummaryLine;
use super::summary_reader::{SummarizedRegion, SummaryReader};
use crate::clock::Clock;
use crate::flash::engine::Sequence;
use crate::raw::IndexStore;
use crate::{KeyHash, PoolId};

impl LargeEngine {
    pub fn set_write_once_pools(&mut self, pools: &[PoolId]) {
        self.write_once_pools = pools.to_vec();
    }

    #[inline]
    pub fn is_write_once(&self, pool: PoolId) -> bool {
        self.write_once_pools.contains(&pool)
    }

    /// Lists the removal of the item with `hash`, if the engine has that item. It is left out if the summary has
    /// no room now, because a write never waits for that.
    pub fn list_removal(&mut self, hash: KeyHash, pool: PoolId, sequence: &mut Sequence) {
        if self.may_hold(hash) {
            if self.writer.summary.is_full() {
                self.checkpoint(sequence);
            }
            self.writer.summary.add(SummaryLine::removal(hash, pool));
        }
    }

    /// Seals the open summary page and the entries that it lists, if the page can have a place now. No clear may
    /// be under way.
    pub fn checkpoint(&mut self, sequence: &mut Sequence) {
        if !self.writer.summary.has_changes() {
            return;
        }
        self.flush(sequence);
        if !self.writer.summary.has_place()
            && self.writer.summary.has_free_page()
            && (self.writer.room_bytes(&self.regions) >= PAGE_BYTES || self.advance_head(sequence))
        {
            self.writer.place_summary(&self.regions);
        }
        self.writer.summary.seal(&self.regions, sequence);
    }

    #[inline]
    pub fn checkpoint_if_due(&mut self, clock: &dyn Clock, sequence: &mut Sequence) {
        let summary = &mut self.writer.summary;
        if summary.has_changes() && summary.is_checkpoint_due(clock.rough_millis()) {
            self.checkpoint(sequence);
        }
    }

    /// When [`checkpoint_if_due`](Self::checkpoint_if_due) has work next.
    #[inline]
    pub fn checkpoint_millis(&self) -> Option<u64> {
        self.writer.summary.due_millis()
    }

    /// Fills the empty tables from the summary pages with at least `first_valid_serial`, oldest first.
    pub fn restore(
        &mut self,
        (reader, first_valid_serial): (&SummaryReader<'_>, u64),
        limits: IndexLimits,
        store: &IndexStore,
    ) {
        // The first head may hold an earlier run's entries.
        self.writer.close_head(&self.regions);
        let is_valid = |found: &&SummarizedRegion| found.label.serial >= first_valid_serial;
        for &found in reader.regions().iter().filter(is_valid) {
            let (region, mut is_intact) = (found.region, None);
            reader.for_each_line(found, |line| {
                match line.place() {
                    None => self.invalidate(line.hash()),
                    Some((offset, bytes)) => {
                        let check = || self.adopt_if(reader.has_key(region, offset, line), found);
                        if *is_intact.get_or_insert_with(check) {
                            self.restore_entry(line.hash(), RegionOffset { region, offset }, bytes);
                        }
                    }
                }
                self.resize_index_step(limits);
                store.commit();
            });
        }
    }

    /// Takes the region of `found` into use if it `is_intact`, and returns that.
    fn adopt_if(&mut self, is_intact: bool, found: SummarizedRegion) -> bool {
        if is_intact {
            self.regions.adopt(found.region, found.label.generation);
            self.reclaimer.adopt(found.region, self.writer.head());
        }
        is_intact
    }

    fn restore_entry(&mut self, hash: KeyHash, start: RegionOffset, bytes: usize) {
        // An item that was saved from reclaim is listed once more.
        self.invalidate(hash);
        let end = (start.offset + bytes).next_multiple_of(PAGE_BYTES);
        self.regions.set_written_bytes(start.region, end);
        self.regions.set_confirmed_bytes(start.region, end);
        let (slot, entry) = (
            self.make_slot(hash),
            EntryRef::at(hash, start, bytes, &self.regions),
        );
        self.add_entry(slot, hash, entry, bytes);
    }
}
