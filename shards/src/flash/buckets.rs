//! The engine for small items: each hashes to one 4 KiB bucket, and DRAM keeps only a Bloom
//! filter, a count and a generation for it. Changes are staged, then merged into their bucket by
//! the flush executor, one merge for a bucket at a time.
//!
//! A bucket whose count is zero is never read, so forgetting all that it holds needs no I/O.

use std::io;
use std::ops::{Range, RangeInclusive};
use std::rc::Rc;

use slabtier_io::PAGE_BYTES;

use super::format::{self, Seal};
use super::job::{Merge, Outcome, Work};
use super::staging::Staging;
use super::{Engine, LARGE_ITEM_BYTES, Location, ReadPlan, Sequence, filter};
use crate::key::scale;
use crate::ledger::{Event, Ledger, Loss, Scope};
use crate::memory::Table;
use crate::record::Record;
use crate::{FlashConfig, KeyHash};

/// Before its filter, a bucket's state has its generation (two bytes) and its count (one).
pub(super) const STATE_BYTES: usize = 3;
const COUNT_AT: usize = 2;

/// A bucket that is with the flush executor.
struct Merging {
    bucket: u32,
    sequence: u64,
    /// The bucket was forgotten meanwhile, so what the merge keeps may be outdated.
    is_void: bool,
}

pub(super) struct Buckets {
    states: Table<u8>,
    count: usize,
    filter_bytes: usize,
    first_address: u64,
    cache_id: u64,
    staging: Staging,
    merging: Vec<Merging>,
    #[expect(clippy::vec_box, reason = "merges travel in their boxes")]
    idle: Vec<Box<Merge>>,
    ledger: Rc<Ledger>,
}

impl Buckets {
    pub fn new(config: &FlashConfig, ledger: Rc<Ledger>) -> io::Result<Self> {
        let new_merge = |_| Box::new(Merge::new(config.filter_bytes, ledger.has_listener()));
        Ok(Self {
            states: Table::new(config.buckets * (STATE_BYTES + config.filter_bytes), false)?,
            count: config.buckets,
            filter_bytes: config.filter_bytes,
            first_address: config.buckets_offset(),
            cache_id: config.request.cache_id,
            staging: Staging::new(config.staged_changes),
            merging: Vec::new(),
            idle: (0..config.merges).map(new_merge).collect(),
            ledger,
        })
    }

    #[inline]
    fn bucket_of(&self, hash: KeyHash) -> u32 {
        scale(hash.position(), self.count) as u32
    }

    #[inline]
    fn state_range(&self, bucket: u32) -> Range<usize> {
        let bytes = STATE_BYTES + self.filter_bytes;
        bucket as usize * bytes..(bucket as usize + 1) * bytes
    }

    #[inline]
    fn state(&self, bucket: u32) -> &[u8] {
        &self.states[self.state_range(bucket)]
    }

    fn state_mut(&mut self, bucket: u32) -> &mut [u8] {
        let range = self.state_range(bucket);
        &mut self.states[range]
    }

    fn items(&self, bucket: u32) -> usize {
        self.state(bucket)[COUNT_AT].into()
    }

    fn seal(&self, bucket: u32) -> Seal {
        let state = self.state(bucket);
        Seal {
            cache_id: self.cache_id,
            address: self.first_address + u64::from(bucket) * PAGE_BYTES as u64,
            generation: u16::from_le_bytes([state[0], state[1]]).into(),
        }
    }

    #[inline]
    fn passes_filter(&self, bucket: u32, hash: KeyHash) -> bool {
        filter::may_hold(&self.state(bucket)[STATE_BYTES..], hash)
    }

    pub fn is_merging(&self, bucket: u32) -> bool {
        self.merging.iter().any(|merging| merging.bucket == bucket)
    }

    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        let bucket = self.bucket_of(hash);
        match self.staging.get(bucket, hash) {
            Some(record) => !record.is_empty(),
            None => self.passes_filter(bucket, hash),
        }
    }

    pub fn locate(&self, hash: KeyHash) -> Location<'_> {
        let bucket = self.bucket_of(hash);
        match self.staging.get(bucket, hash) {
            Some(record) => Record::decode(record).map_or(Location::Absent, Location::Memory),
            None if self.passes_filter(bucket, hash) => self.on_device(bucket),
            None => Location::Absent,
        }
    }

    fn on_device(&self, bucket: u32) -> Location<'static> {
        Location::Device(ReadPlan {
            engine: Engine::Buckets { bucket },
            offset: self.seal(bucket).address,
            len: PAGE_BYTES,
            seal: self.seal(bucket),
        })
    }

    /// Into how many ranges a walk should cut the keys, to find a bucket or two in each.
    pub fn walk_steps(&self) -> usize {
        self.count / 2
    }

    /// The staged records and the buckets that may have keys with `positions`.
    pub fn locate_near(
        &self,
        positions: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = Location<'_>> {
        let [first, last] =
            [positions.start(), positions.end()].map(|&at| scale(at, self.count) as u32);
        (first..=last).flat_map(|bucket| {
            let staged = self.staging.records_of(bucket).filter_map(Record::decode);
            staged
                .map(Location::Memory)
                .chain((self.items(bucket) > 0).then(|| self.on_device(bucket)))
        })
    }

    /// How many [`clear_part`](Self::clear_part)s it takes to forget everything.
    pub fn parts(&self) -> usize {
        self.staging.capacity() + self.count
    }

    /// What is staged goes first, so that no merge can bring it into a bucket that was cleared.
    pub fn clear_part(&mut self, part: usize) {
        match part
            .checked_sub(self.staging.capacity())
            .map(|bucket| bucket as u32)
        {
            None => self.staging.erase(part),
            Some(bucket) if self.items(bucket) > 0 || self.is_merging(bucket) => {
                self.forget(bucket, Loss::Cleared)
            }
            Some(_) => {}
        }
    }

    /// Whether [`put`](Self::put) would take any record.
    pub fn has_room(&self) -> bool {
        self.staging.has_room(2 * LARGE_ITEM_BYTES)
    }

    pub fn has_room_for_tombstone(&self) -> bool {
        self.staging.has_room(0)
    }

    /// Stages `record`, in place of anything with its hash. False if there is no room.
    pub fn put(&mut self, hash: KeyHash, record: &Record<'_>, sequence: &mut Sequence) -> bool {
        if !self.staging.has_room(record.encoded_bytes()) {
            return false;
        }
        let bucket = self.bucket_of(hash);
        if self
            .staging
            .get(bucket, hash)
            .is_some_and(|other| !other.is_empty())
        {
            self.ledger.lose(Scope::Copy(hash), Loss::FlashIndex, 1);
        }
        self.staging
            .set(bucket, hash, record.to_encoded().into(), sequence.next());
        self.ledger
            .note(Event::Placed(hash, self.seal(bucket).address));
        true
    }

    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash, sequence: &mut Sequence) {
        if !self.may_hold(hash) {
            return;
        }
        let bucket = self.bucket_of(hash);
        self.ledger.note(Event::Outdated(Scope::Copy(hash), hash));
        if self.has_room_for_tombstone() || self.staging.get(bucket, hash).is_some() {
            self.staging
                .set(bucket, hash, Box::default(), sequence.next());
        } else {
            self.forget(bucket, Loss::FlashBusy);
        }
    }

    /// Gives up all that the device holds of `bucket`.
    pub fn forget(&mut self, bucket: u32, loss: Loss) {
        let (address, items) = (self.seal(bucket).address, self.items(bucket));
        let scope = Scope::Range(address, address + PAGE_BYTES as u64);
        self.ledger.lose(scope, loss, items);
        self.ledger.counters.flash_items.sub(items);
        self.state_mut(bucket)[COUNT_AT..].fill(0);
        for merging in self.merging.iter_mut().filter(|m| m.bucket == bucket) {
            merging.is_void = true;
        }
    }

    /// Whether `bucket` has been written since `seal` was its seal, or is being.
    pub fn has_moved_on(&self, bucket: u32, seal: Seal) -> bool {
        self.is_merging(bucket) || self.seal(bucket).generation != seal.generation
    }

    /// The next merge. Changes go in order, so one whose bucket is busy holds up those behind it.
    pub fn next_work(&mut self, now_millis: impl Fn() -> u64) -> Option<Work> {
        let (bucket, first, sequence) = self.staging.oldest_unsent()?;
        if self.is_merging(bucket) {
            return None;
        }
        let mut merge = self.idle.pop()?;
        merge.reset(
            bucket,
            self.seal(bucket),
            self.items(bucket) > 0,
            now_millis(),
        );
        self.staging
            .send(bucket, first, |hash, record| merge.add_change(hash, record));
        self.merging.push(Merging {
            bucket,
            sequence,
            is_void: false,
        });
        Some(Work::Merge(merge))
    }

    /// Takes in the result of a merge, and tells `copy_lost` of each item that it cost, with its
    /// record if a listener is yet to be told of it.
    pub fn finish(
        &mut self,
        merge: Box<Merge>,
        outcome: &Outcome,
        mut copy_lost: impl FnMut(KeyHash, Option<(Record<'_>, Loss)>),
    ) {
        let bucket = merge.bucket;
        let at = self.merging.iter().position(|m| m.bucket == bucket);
        let is_void = self.merging.remove(at.expect("the merge is ours")).is_void;
        if outcome.written_bytes > 0 {
            // Even a failed write may have landed, so its generation is spent.
            let generation = merge.next_seal().generation as u16;
            self.state_mut(bucket)[..COUNT_AT].copy_from_slice(&generation.to_le_bytes());
        }
        let is_lost = is_void || outcome.write_error.is_some();
        if is_lost || outcome.read_error.is_some() || outcome.is_damaged {
            self.forget(
                bucket,
                if is_void {
                    Loss::FlashBusy
                } else {
                    Loss::FlashError
                },
            );
        }
        let ledger = &self.ledger;
        self.staging.retire(bucket, |hash, record| {
            if is_lost && !record.is_empty() {
                let loss = if is_void {
                    Loss::FlashBusy
                } else {
                    Loss::FlashError
                };
                ledger.lose(Scope::Copy(hash), loss, 1);
                copy_lost(hash, None);
            }
        });
        if !is_lost {
            let mut records = format::records(&merge.dropped_records).map(|(record, _)| record);
            for &(hash, loss) in &merge.dropped {
                let record = records.next();
                // A change that is staged again has outdated what was dropped.
                if self.staging.get(bucket, hash).is_none() {
                    self.ledger.count(Scope::Copy(hash), loss, 1);
                    copy_lost(hash, record.map(|record| (record, loss)));
                }
            }
            let flash_items = &self.ledger.counters.flash_items;
            flash_items.add(merge.items.into());
            flash_items.sub(self.items(bucket));
            let state = self.state_mut(bucket);
            state[COUNT_AT] = merge.items;
            state[STATE_BYTES..].copy_from_slice(&merge.filter);
        }
        self.idle.push(merge);
    }

    pub fn oldest_unwritten(&self) -> Option<u64> {
        let merging = self.merging.first().map(|merging| merging.sequence);
        merging.or(self.staging.oldest_unsent().map(|(.., sequence)| sequence))
    }

    pub fn count_staged_records(&self) -> usize {
        self.staging.count_records()
    }

    /// Checks the states and what is staged, and returns how many items the buckets hold.
    pub fn validate(&self) -> usize {
        self.staging.validate(|bucket| self.is_merging(bucket));
        let items = (0..self.count as u32).map(|bucket| {
            let is_blank = self.state(bucket)[STATE_BYTES..]
                .iter()
                .all(|&byte| byte == 0);
            assert_eq!(self.items(bucket) == 0, is_blank);
            self.items(bucket)
        });
        items.sum()
    }
}
