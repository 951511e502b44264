//! Collecting the lines of summary pages, and writing the pages in order.
//!
//! The open page is sealed when it is full, when the head is left, and at a *checkpoint*: on a flush, or once
//! its first line has waited for a few seconds. A page is written only after the entries that it lists.

use std::collections::VecDeque;

use slabtier_io::{IoBuf, PAGE_BYTES};

use super::geometry::RegionOffset;
use super::summary::{self, LINES_PER_PAGE, SummaryLabel, SummaryLine};
use super::table::RegionTable;
use crate::flash::engine::Sequence;

/// How long a line may wait for its page to be sealed.
pub const CHECKPOINT_MILLIS: u64 = 5000;
/// How soon a checkpoint that found no room is tried again.
const RETRY_MILLIS: u64 = 50;
/// No page is opened while this many wait for the device, except the first of a new head.
const MAX_SEALED_PAGES: usize = 2;
/// The most memory that a writer uses: its lines, and each page with what aligning it may cost.
pub(in crate::flash) const SUMMARY_BYTES: usize = (2 * (MAX_SEALED_PAGES + 2) + 1) * PAGE_BYTES;

/// What all the summary pages of one shard's run have in common.
#[derive(Clone, Copy)]
pub(in crate::flash) struct SummaryKeys {
    pub secret: u64,
    /// A page's serial is this plus its sequence number.
    pub first_serial: u64,
    pub first_valid_serial: u64,
}

/// The job that writes a summary page.
pub(in crate::flash) struct SummaryWrite {
    pub(super) page: IoBuf,
    pub(super) address: u64,
}

struct SealedPage {
    region: usize,
    sequence: u64,
    /// `None` while the flush executor has it.
    write: Option<SummaryWrite>,
}

pub(super) struct SummaryWriter {
    keys: SummaryKeys,
    lines: Vec<SummaryLine>,
    /// Where the open page will be written. A page that lists only removals gets its place when it is sealed.
    place: Option<RegionOffset>,
    /// A clear has ended the earlier pages, and no page says so yet.
    has_new_keys: bool,
    due_millis: Option<u64>,
    /// Oldest first.
    sealed: VecDeque<SealedPage>,
}

impl SummaryWriter {
    pub fn new(keys: SummaryKeys) -> Self {
        Self {
            keys,
            lines: Vec::new(),
            place: None,
            has_new_keys: false,
            due_millis: None,
            sealed: VecDeque::new(),
        }
    }

    #[inline]
    pub fn has_place(&self) -> bool {
        self.place.is_some()
    }

    pub fn set_place(&mut self, place: RegionOffset) {
        self.place = Some(place);
    }

    /// Whether another page may be given a place.
    #[inline]
    pub fn has_free_page(&self) -> bool {
        self.sealed.len() < MAX_SEALED_PAGES
    }

    pub fn is_full(&self) -> bool {
        self.lines.len() == LINES_PER_PAGE
    }

    /// Adds `line` to the open page, unless that [is full](Self::is_full).
    pub fn add(&mut self, line: SummaryLine) {
        if !self.is_full() {
            self.lines.reserve_exact(LINES_PER_PAGE - self.lines.len());
            self.lines.push(line);
        }
    }

    /// Whether a checkpoint would have anything to write.
    #[inline]
    pub fn has_changes(&self) -> bool {
        !self.lines.is_empty() || self.has_new_keys
    }

    /// Whether to try a checkpoint now. The wait starts with the first call that finds changes.
    pub fn is_checkpoint_due(&mut self, now_millis: u64) -> bool {
        let due_millis = self
            .due_millis
            .get_or_insert(now_millis + CHECKPOINT_MILLIS);
        let is_due = now_millis >= *due_millis;
        if is_due {
            *due_millis = now_millis + RETRY_MILLIS;
        }
        is_due
    }

    /// Makes a checkpoint due now, if it has anything to write.
    pub fn make_due(&mut self) {
        self.due_millis = self.has_changes().then_some(0);
    }

    #[inline]
    pub fn due_millis(&self) -> Option<u64> {
        self.due_millis
    }

    /// Seals the open page, if it has a place. The entries that it lists must have been sealed.
    pub fn seal(&mut self, regions: &RegionTable, sequence: &mut Sequence) {
        let Some(place) = self.place.take() else {
            return;
        };
        let (seed, sequence) = (regions.seed(place), sequence.next());
        let label = SummaryLabel {
            generation: seed.generation,
            regions_id: seed.cache_id,
            serial: self.keys.first_serial + sequence,
            first_valid_serial: self.keys.first_valid_serial,
        };
        let page = summary::encode(label, &self.lines, self.keys.secret, seed.address);
        self.lines.clear();
        (self.has_new_keys, self.due_millis) = (false, None);
        self.sealed.push_back(SealedPage {
            region: place.region,
            sequence,
            write: Some(SummaryWrite {
                page,
                address: seed.address,
            }),
        });
    }

    /// Forgets the pages of `region` that have not left as jobs, because its entries are gone.
    pub fn forget_region(&mut self, region: usize) {
        (self.sealed).retain(|page| page.region != region || page.write.is_none());
        if self.place.take_if(|place| place.region == region).is_some() {
            self.lines.retain(|line| line.place().is_none());
            self.due_millis = None;
        }
    }

    /// Makes the pages before `first_valid_serial` void. If it `tells_at_once`, the next checkpoint writes a
    /// page even if there are no lines.
    pub fn void_pages_before(&mut self, first_valid_serial: u64, tells_at_once: bool) {
        self.lines.clear();
        self.keys.first_valid_serial = first_valid_serial;
        (self.has_new_keys, self.due_millis) = (tells_at_once, None);
    }

    /// The next page to write, given the sequence number of the oldest buffer that is not yet written.
    #[inline]
    pub fn next_write(&mut self, oldest_unwritten: Option<u64>) -> Option<SummaryWrite> {
        let page = self.sealed.front_mut()?;
        (page.write).take_if(|_| oldest_unwritten.is_none_or(|oldest| oldest > page.sequence))
    }

    /// Ends the write that is in flight, and returns its region.
    pub fn finish_write(&mut self) -> usize {
        self.sealed.pop_front().expect("a page has left").region
    }

    pub fn is_writing_to(&self, region: usize) -> bool {
        self.sealed.iter().any(|page| page.region == region)
    }

    pub fn oldest_unwritten(&self) -> Option<u64> {
        self.sealed.front().map(|page| page.sequence)
    }
}
