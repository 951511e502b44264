//! The shard's side of merges: starting merge jobs, tracking the buckets that they are rewriting,
//! and applying their results.
//!
//! With a log there is one job at a time, and it rewrites some buckets of a closed partition, or moves
//! them to the partition's new run.
//! Without a log there are several, and each rewrites one bucket from staged changes.

use std::ops::Range;

use super::bucket_map::{bucket_in_run, overlapping};
use super::buckets::{BucketState, BucketTable};
use super::in_flight::InFlightTable;
use super::log::Log;
use super::merge_job::MergeJob;
use super::rehash::max_old_buckets;
use super::staging::Staging;
use crate::events::{EventScope, Loss};
use crate::flash::config::SmallConfig;
use crate::flash::engine::{CopyLost, JobOutcome};
use crate::flash::metrics::EngineMetrics;
use crate::raw::IndexStore;

/// A merge job that is with the flush executor.
struct ActiveMerge {
    /// The buckets whose records the job has: those that it writes, or in a move those of the old run.
    buckets: Range<u32>,
    /// The sequence number of the job's oldest staged change. `None` for a merge of the log.
    sequence: Option<u64>,
    /// The cause for which one of the buckets was last made void.
    void_loss: Loss,
}

/// The parts of the engine that the result of a merge job changes.
pub(super) struct MergeTargets<'a> {
    pub staging: &'a mut Staging,
    pub log: Option<&'a mut Log>,
    pub buckets: &'a mut BucketTable,
    pub metrics: &'a EngineMetrics,
}

pub(super) struct Merger {
    /// Oldest first.
    active: Vec<ActiveMerge>,
    /// The start and the end of the buckets of each active merge that writes in place.
    stored_active: InFlightTable<[u32; 2]>,
    #[expect(clippy::vec_box, reason = "jobs travel in their boxes")]
    idle: Vec<Box<MergeJob>>,
}

/// What a job has done in the merge of a partition.
#[derive(Default)]
pub(super) struct MergeProgress {
    /// How many of the log's records were current.
    pub added_items: usize,
    /// The partition, if the job was its last.
    pub merged: Option<usize>,
}

impl Merger {
    pub fn new(config: &SmallConfig, has_listener: bool, store: &IndexStore) -> Self {
        let jobs = config.log.map_or(config.writes, |_| 1);
        let new_job = |_| Box::new(MergeJob::new(config, has_listener));
        Self {
            active: Vec::new(),
            stored_active: InFlightTable::new(config.writes, store),
            idle: (0..jobs).map(new_job).collect(),
        }
    }

    /// Empties the buckets that an earlier run was rewriting when it ended.
    pub fn recover(&mut self, buckets: &mut BucketTable, has_log: bool, store: &IndexStore) {
        for [start, end] in self.stored_active.drain() {
            (start..end).for_each(|bucket| buckets.abandon_merge(bucket, has_log));
            store.commit();
        }
    }

    /// Whether no job is out, and none has loaded a part of the log.
    pub fn is_between_merges(&mut self) -> bool {
        let snapshot = self.idle.last_mut().and_then(|job| job.snapshot_mut());
        snapshot.is_some_and(|snapshot| snapshot.segment_count() == 0)
    }

    pub fn is_merging(&self, bucket: u32) -> bool {
        (self.active.iter()).any(|merge| merge.buckets.contains(&bucket))
    }

    /// The buckets whose records the oldest active job has. With a log, that is the only job.
    pub fn oldest_buckets(&self) -> Range<u32> {
        (self.active.first()).map_or(0..0, |merge| merge.buckets.clone())
    }

    /// The sequence number of the oldest staged change that an active job has.
    pub fn oldest_unwritten(&self) -> Option<u64> {
        self.active.first().and_then(|merge| merge.sequence)
    }

    /// Records why `bucket` became void, for the loss of the records that a job is bringing to it.
    pub fn set_void_loss(&mut self, bucket: u32, loss: Loss) {
        let mut active = self.active.iter_mut();
        if let Some(merge) = active.find(|merge| merge.buckets.contains(&bucket)) {
            merge.void_loss = loss;
        }
    }

    /// A job for the bucket of the oldest staged change. Changes leave in order, so a change whose
    /// bucket is already being merged holds up the later ones.
    pub fn next_from_staging(
        &mut self,
        staging: &mut Staging,
        buckets: &BucketTable,
        now_millis: impl Fn() -> u64,
    ) -> Option<Box<MergeJob>> {
        let (bucket, first, sequence) = staging.oldest_unsent()?;
        if self.is_merging(bucket) {
            return None;
        }
        let mut job = self.start(bucket..bucket + 1, Some(sequence), buckets, now_millis)?;
        staging.send(bucket, first, |hash, record| job.add_change(hash, record));
        Some(job)
    }

    /// A job for the next step in merging a closed partition of `log`.
    pub fn next_from_log(
        &mut self,
        log: &Log,
        buckets: &BucketTable,
        now_millis: impl Fn() -> u64,
    ) -> Option<Box<MergeJob>> {
        let (partition, snapshot) = (log.next_to_merge()?, self.idle.last_mut()?.snapshot_mut()?);
        let (old_run, run) = (
            buckets.map.run(partition),
            buckets.map.merge_target(partition),
        );
        let mut range = buckets
            .map
            .adjacent(log.next_merge_step(partition, run.clone(), snapshot));
        if range.is_empty() || run == old_run {
            return self.start(range, None, buckets, now_millis);
        }
        // The first and the last old bucket may be needed only in part.
        let whole_old_buckets = max_old_buckets(log.config().merge_buckets) - 2;
        let max_buckets = (whole_old_buckets * run.len() / old_run.len()).clamp(1, range.len());
        range.end = range.start + max_buckets as u32;
        let old_range = overlapping(range.clone(), &run, &old_run);
        let mut job = self.idle.pop()?;
        job.reset(
            range.clone(),
            buckets.map.seed(range.start, 0),
            now_millis(),
        );
        let rehash = job.start_move(buckets.runs().first_generation());
        rehash.reset(old_range.clone(), run, log.partition_count(), buckets);
        self.active.push(ActiveMerge::new(old_range, None));
        Some(job)
    }

    fn start(
        &mut self,
        range: Range<u32>,
        sequence: Option<u64>,
        buckets: &BucketTable,
        now_millis: impl Fn() -> u64,
    ) -> Option<Box<MergeJob>> {
        let mut job = self.idle.pop()?;
        job.reset(
            range.clone(),
            buckets.map.seed(range.start, 0),
            now_millis(),
        );
        (range.clone())
            .for_each(|bucket| job.add_bucket(buckets.state(bucket).0, buckets.hits(bucket)));
        self.stored_active.add([range.start, range.end]);
        self.active.push(ActiveMerge::new(range, sequence));
        Some(job)
    }

    /// Applies the result of `job`, and calls `copy_lost` for each item that it dropped.
    pub fn finish(
        &mut self,
        mut job: Box<MergeJob>,
        outcome: &JobOutcome,
        mut targets: MergeTargets<'_>,
        copy_lost: &mut impl CopyLost,
    ) -> MergeProgress {
        let sources = job
            .rehash()
            .map_or(job.buckets(), |rehash| rehash.old_range.clone());
        let at = self
            .active
            .iter()
            .position(|merge| merge.buckets == sources);
        let void_loss = self.active.remove(at.expect("the job is ours")).void_loss;
        if job.rehash().is_none() {
            self.stored_active.remove([sources.start, sources.end]);
        }
        let mut lost_buckets = Vec::new();
        for (nth, bucket) in job.buckets().take(job.results().len()).enumerate() {
            let result = job.results()[nth];
            let loss = match targets.has_void_source(&job, bucket) {
                true => Some(void_loss),
                false => {
                    (result.is_changed && outcome.write_error.is_some()).then_some(Loss::FlashError)
                }
            };
            targets.set_bucket(&mut job, nth, loss);
            targets.release_sources(bucket, result.added_items, loss, copy_lost);
            lost_buckets.extend(loss.map(|_| bucket));
        }
        let progress = targets.advance_merge(&mut job, &lost_buckets, copy_lost);
        self.idle.push(job);
        progress
    }
}

impl ActiveMerge {
    fn new(buckets: Range<u32>, sequence: Option<u64>) -> Self {
        Self {
            buckets,
            sequence,
            void_loss: Loss::FlashBusy,
        }
    }
}

impl MergeTargets<'_> {
    /// Whether a bucket from which `job` took the old records of `bucket` is void.
    fn has_void_source(&self, job: &MergeJob, bucket: u32) -> bool {
        let (map, mut sources) = (&self.buckets.map, bucket..bucket + 1);
        if job.rehash().is_some() {
            let partition = map.partition_of(bucket);
            sources = overlapping(sources, &map.merge_target(partition), &map.run(partition));
        }
        sources.any(|source| self.buckets.state(source).is_void())
    }

    /// Gives the `nth` bucket of `job` its new state. After a `loss`, that is empty.
    fn set_bucket(&mut self, job: &mut MergeJob, nth: usize, loss: Option<Loss>) {
        let (bucket, result) = (job.buckets().start + nth as u32, job.results()[nth]);
        let (is_move, mut state) = (job.rehash().is_some(), job.state_mut(nth));
        match loss {
            Some(loss) if is_move => {
                let old_items = state.items().saturating_sub(result.added_items);
                self.metrics
                    .lose(self.buckets.map.scope(bucket), loss, old_items);
            }
            Some(loss) => self.buckets.lose_items(bucket, loss),
            None if result.is_unreadable => self.buckets.lose_items(bucket, Loss::FlashError),
            None => {}
        }
        if loss.is_some() {
            // Even a failed write may have reached the device, so the new generation stays.
            state.set_items(std::iter::empty());
        }
        match is_move {
            true => self.buckets.add(bucket, &state),
            false => self.buckets.replace(bucket, &state),
        }
    }

    /// Takes the items that `job` has moved out of their old buckets. The next new bucket is `next_bucket`.
    fn empty_moved_buckets(&mut self, job: &MergeJob, next_bucket: u32) {
        let Some(rehash) = job.rehash() else {
            return;
        };
        for bucket in rehash.old_range.clone() {
            if rehash.is_unreadable(bucket) {
                self.buckets.lose_items(bucket, Loss::FlashError);
            } else if self.buckets.state(bucket).items() > 0 {
                let mut bytes = self.buckets.state(bucket).0.to_vec();
                let mut state = BucketState(&mut bytes[..]);
                rehash.keep_unmoved(bucket, next_bucket, &mut state);
                self.buckets.replace(bucket, &state);
            }
        }
    }

    /// Reports what `job` has dropped. With a log, records how far the merge has come, and opens the
    /// partition again after its last bucket.
    fn advance_merge(
        &mut self,
        job: &mut MergeJob,
        lost_buckets: &[u32],
        copy_lost: &mut impl CopyLost,
    ) -> MergeProgress {
        let (first, written) = (job.buckets().start, job.results().len());
        let partition = self.buckets.map.partition_of(first);
        let run = self.buckets.map.merge_target(partition);
        self.empty_moved_buckets(job, first + written as u32);
        self.report_dropped(job, &run, lost_buckets, copy_lost);
        let record_bytes = job.results().iter().map(|result| result.record_bytes).sum();
        if written > 0 {
            self.buckets.add_record_bytes(first, record_bytes);
        }
        if job.rehash().is_some() {
            self.buckets.advance_move(written);
        }
        let added_items = job.results().iter().map(|result| result.added_items).sum();
        let (Some(log), Some(snapshot)) = (&mut self.log, job.snapshot_mut()) else {
            return MergeProgress::default();
        };
        log.finish_merge_step(partition, snapshot, written);
        let merged = (first + written as u32 == run.end).then_some(partition);
        if merged.is_some() {
            snapshot.clear();
            log.reopen(partition);
            self.staging.list_if_full(partition);
        }
        MergeProgress {
            added_items,
            merged,
        }
    }

    /// Accounts for the `added_items` that a job brought to `bucket`: they are either in the bucket
    /// now, or a `loss`. Changes that came from staging are removed from there.
    fn release_sources(
        &mut self,
        bucket: u32,
        added_items: usize,
        loss: Option<Loss>,
        copy_lost: &mut impl CopyLost,
    ) {
        let metrics = self.metrics;
        match (&self.log, loss) {
            (Some(_), Some(loss)) => {
                metrics.lose(self.buckets.map.scope(bucket), loss, added_items)
            }
            (Some(_), None) => metrics.counters.items_merged.add(added_items),
            (None, _) => self.staging.remove_sent(bucket, |hash, record| {
                if let Some(loss) = loss.filter(|_| !record.is_empty()) {
                    metrics.lose(EventScope::Copy(hash), loss, 1);
                    copy_lost(hash, None);
                }
            }),
        }
    }

    /// Reports the items that `job` dropped from `run`, except from the buckets that were lost as a whole.
    fn report_dropped(
        &self,
        job: &MergeJob,
        run: &Range<u32>,
        lost_buckets: &[u32],
        copy_lost: &mut impl CopyLost,
    ) {
        let partitions = self.log.as_ref().map_or(1, |log| log.partition_count());
        for (hash, loss, record) in job.dropped_items() {
            let bucket = bucket_in_run(run, hash.position(), partitions);
            // If a change has been staged since, the dropped item was already out of date.
            if !lost_buckets.contains(&bucket) && self.staging.get(hash).is_none() {
                self.metrics.count(EventScope::Copy(hash), loss, 1);
                copy_lost(hash, record.map(|record| (record, loss)));
            }
        }
    }
}
