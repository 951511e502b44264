//! The jobs that move small items from stage to stage: which comes next, and taking in its result.

use slabtier_io::IoBuf;

use super::log::PageId;
use super::merge::{Merge, Source};
use super::staging::room_taken_by;
use super::{Merging, Small};
use crate::KeyHash;
use crate::events::{EventScope, Loss};
use crate::flash::Sequence;
use crate::flash::format::{self, BUCKET_HEADER_BYTES, ChecksumSeed};
use crate::flash::job::{CopyLost, Outcome, Work};

/// The writing of one page of the log.
pub(in crate::flash) struct PageWrite {
    /// The records, after room for the header.
    pub buf: IoBuf,
    record_bytes: usize,
    /// `None` if all its changes were tombstones. Its return then only wakes the shard for more.
    page: Option<(PageId, ChecksumSeed)>,
}

impl PageWrite {
    /// Completes the page, and returns its address if it needs writing.
    pub fn finish_buffer(&mut self) -> Option<u64> {
        let (_, seal) = self.page?;
        format::seal_bucket(&mut self.buf, self.record_bytes, seal);
        Some(seal.address)
    }
}

impl Small {
    /// Has all that is staged now written, even where that does not fill a page.
    pub fn flush(&mut self, sequence: &mut Sequence) {
        self.flush_before = sequence.next();
    }

    pub fn next_work(&mut self, now_millis: impl Fn() -> u64) -> Option<Work> {
        if self.log.is_none() {
            return self.next_staged_merge(now_millis).map(Work::Merge);
        }
        // A look for a page can close a partition, so it comes first.
        let page = self.next_page().map(Work::Page);
        page.or_else(|| self.next_log_merge(now_millis).map(Work::Merge))
    }

    /// Changes go in order, so one whose bucket is busy holds up those behind it.
    fn next_staged_merge(&mut self, now_millis: impl Fn() -> u64) -> Option<Box<Merge>> {
        let (bucket, first, sequence) = self.staging.oldest_unsent()?;
        if self.is_merging(bucket) {
            return None;
        }
        let mut merge = self.idle_merges.pop()?;
        merge.buckets = bucket..bucket + 1;
        self.start_merge(&mut merge, Some(sequence), now_millis());
        (self.staging).send(bucket, first, |hash, record| merge.add_change(hash, record));
        Some(merge)
    }

    fn next_log_merge(&mut self, now_millis: impl Fn() -> u64) -> Option<Box<Merge>> {
        let Source::Log(batch) = &mut self.idle_merges.last_mut()?.source else {
            return None;
        };
        let buckets = self.log.as_ref()?.next_step(batch)?;
        let mut merge = self.idle_merges.pop()?;
        merge.buckets = buckets;
        self.start_merge(&mut merge, None, now_millis());
        Some(merge)
    }

    fn start_merge(&mut self, merge: &mut Merge, sequence: Option<u64>, now_millis: u64) {
        let buckets = merge.buckets.clone();
        let (seal, states) = (
            self.buckets.seal(buckets.start),
            self.buckets.states(buckets.clone()),
        );
        merge.reset(buckets.clone(), seal, states, now_millis);
        self.note_merge(buckets.clone(), true);
        self.merging.push(Merging {
            buckets,
            sequence,
            loss: Loss::FlashBusy,
        });
    }

    /// A partition that should have a page written, and now has room for it.
    fn next_partition(&mut self) -> Option<usize> {
        let log = self.log.as_mut()?;
        if let Some(partition) = self.staging.first_full(|other| !log.is_closed(other)) {
            return log.open(partition).then_some(partition);
        }
        // While merges are behind, pages that are not full would put them further behind.
        let (_, hash, sequence) = self.staging.oldest_unsent()?;
        let is_due =
            sequence < self.flush_before || (self.staging.is_crowded() && !log.is_merging());
        let partition = log.partition_of(hash);
        (is_due && log.open(partition)).then_some(partition)
    }

    fn next_page(&mut self) -> Option<PageWrite> {
        self.idle_pages.last()?;
        let partition = self.next_partition()?;
        let mut buf = self.idle_pages.pop()?;
        if buf.is_empty() {
            buf = IoBuf::new(self.bucket_bytes);
        }
        let mut room = format::bucket_room_bytes(self.bucket_bytes);
        let (mut record_bytes, mut items, mut oldest, mut newest) = (0, 0, u64::MAX, 0);
        while self.log.as_ref()?.has_room(partition)
            && let Some((hash, record, sequence)) = self.staging.take(partition, room)
        {
            room -= room_taken_by(&record);
            if record.is_empty() && !self.may_be_on_device(hash) {
                continue;
            }
            buf[BUCKET_HEADER_BYTES + record_bytes..][..record.len()].copy_from_slice(&record);
            record_bytes += record.len();
            items += usize::from(!record.is_empty());
            (oldest, newest) = (oldest.min(sequence), sequence);
            self.log.as_mut()?.mark(hash, !record.is_empty());
        }
        let log = self.log.as_mut()?;
        let page = (items > 0).then(|| log.end_page(partition, items, oldest));
        log.settle(partition, newest);
        Some(PageWrite {
            buf,
            record_bytes,
            page,
        })
    }

    /// Takes back the buffer of a page. If its write failed, the page is given up.
    pub fn finish_page(&mut self, write: PageWrite, is_written: bool) {
        self.idle_pages.push(write.buf);
        if let (Some((page, _)), Some(log)) = (write.page, &mut self.log) {
            log.finish_page(page);
            if !is_written {
                self.forget_page(page);
            }
        }
    }

    /// Takes in the result of a merge, and tells `copy_lost` of each item that it cost.
    pub fn finish_merge(
        &mut self,
        mut merge: Box<Merge>,
        outcome: &Outcome,
        copy_lost: &mut impl CopyLost,
    ) {
        let at = (self.merging.iter()).position(|merging| merging.buckets == merge.buckets);
        let void_loss = self.merging.remove(at.expect("the merge is ours")).loss;
        self.note_merge(merge.buckets.clone(), false);
        let (first, mut lost) = (merge.buckets.start, Vec::new());
        for nth in 0..merge.rewrites.len() {
            let (bucket, rewrite) = (first + nth as u32, merge.rewrites[nth]);
            let loss = match self.buckets.state(bucket).is_void() {
                true => Some(void_loss),
                false => (rewrite.is_changed && outcome.write_error.is_some())
                    .then_some(Loss::FlashError),
            };
            if loss.is_some() || rewrite.is_unreadable {
                (self.buckets).forget(bucket, loss.unwrap_or(Loss::FlashError), false);
            }
            let mut state = merge.state(nth);
            if loss.is_some() {
                // Even a failed write may have landed, so its generation is spent.
                state.set_items(std::iter::empty());
                lost.push(bucket);
            }
            self.buckets.replace(bucket, &state);
            self.retire(bucket, rewrite.added, loss, copy_lost);
        }
        self.book_dropped(&merge, &lost, copy_lost);
        if let (Some(log), Source::Log(batch)) = (&mut self.log, &mut merge.source)
            && let Some(partition) = log.finish_step(batch, merge.rewrites.len())
        {
            self.staging.list_if_full(partition);
        }
        self.idle_merges.push(merge);
    }

    /// Lets go of what a merge brought to `bucket`: `added` records, which got there or are a `loss`.
    fn retire(
        &mut self,
        bucket: u32,
        added: usize,
        loss: Option<Loss>,
        copy_lost: &mut impl CopyLost,
    ) {
        let metrics = &self.metrics;
        match (&self.log, loss) {
            (Some(_), Some(loss)) => metrics.lose(self.buckets.scope(bucket), loss, added),
            (Some(_), None) => metrics.counters.items_merged.add(added),
            (None, _) => self.staging.retire(bucket, |hash, record| {
                if let Some(loss) = loss.filter(|_| !record.is_empty()) {
                    metrics.lose(EventScope::Copy(hash), loss, 1);
                    copy_lost(hash, None);
                }
            }),
        }
    }

    /// Books what `merge` pushed out of its buckets, but for those that were `lost` whole.
    fn book_dropped(&self, merge: &Merge, lost: &[u32], copy_lost: &mut impl CopyLost) {
        let mut records = format::records(&merge.dropped.records).map(|(record, _)| record);
        // A change that has been staged since has outdated what was dropped.
        let is_current = |hash: KeyHash, bucket: u32| {
            !lost.contains(&bucket) && self.staging.get(bucket, hash).is_none()
        };
        for &(hash, loss) in &merge.dropped.items {
            let record = records.next();
            if is_current(hash, self.bucket_of(hash)) {
                self.metrics.count(EventScope::Copy(hash), loss, 1);
                copy_lost(hash, record.map(|record| (record, loss)));
            }
        }
    }

    pub fn oldest_unwritten(&self) -> Option<u64> {
        let stages = [
            self.staging.oldest_unsent().map(|(.., sequence)| sequence),
            self.log.as_ref().and_then(|log| log.oldest_unwritten()),
            self.merging.first().and_then(|merging| merging.sequence),
        ];
        stages.into_iter().flatten().min()
    }
}
