//! The shard's side of merges: starting merge jobs, tracking the buckets that they are rewriting,
//! and applying their results.
//!
//! With a log there is one job at a time, and it rewrites a run of buckets from a closed partition.
//! Without a log there are several, and each rewrites one bucket from staged changes.

use std::ops::Range;

use super::buckets::BucketTable;
use super::in_flight::InFlightTable;
use super::log::Log;
use super::merge_job::MergeJob;
use super::staging::Staging;
use crate::events::{EventScope, Loss};
use crate::flash::config::SmallConfig;
use crate::flash::engine::{CopyLost, JobOutcome};
use crate::flash::metrics::EngineMetrics;
use crate::raw::IndexStore;

/// A merge job that is with the flush executor.
struct ActiveMerge {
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
    /// The start and the end of the buckets of each active merge.
    stored_active: InFlightTable<[u32; 2]>,
    #[expect(clippy::vec_box, reason = "jobs travel in their boxes")]
    idle: Vec<Box<MergeJob>>,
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

    pub fn is_merging(&self, bucket: u32) -> bool {
        (self.active.iter()).any(|merge| merge.buckets.contains(&bucket))
    }

    /// The buckets that the oldest active job is rewriting. With a log, that is the only job.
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
        let range = log.next_merge_step(self.idle.last_mut()?.snapshot_mut()?)?;
        self.start(range, None, buckets, now_millis)
    }

    fn start(
        &mut self,
        range: Range<u32>,
        sequence: Option<u64>,
        buckets: &BucketTable,
        now_millis: impl Fn() -> u64,
    ) -> Option<Box<MergeJob>> {
        let mut job = self.idle.pop()?;
        let (seed, states) = (buckets.seed(range.start), buckets.states(range.clone()));
        job.reset(range.clone(), seed, states, now_millis());
        self.stored_active.add([range.start, range.end]);
        self.active.push(ActiveMerge {
            buckets: range,
            sequence,
            void_loss: Loss::FlashBusy,
        });
        Some(job)
    }

    /// Applies the result of `job`, and calls `copy_lost` for each item that it dropped.
    pub fn finish(
        &mut self,
        mut job: Box<MergeJob>,
        outcome: &JobOutcome,
        mut targets: MergeTargets<'_>,
        copy_lost: &mut impl CopyLost,
    ) {
        let range = job.buckets();
        let at = self.active.iter().position(|merge| merge.buckets == range);
        let void_loss = self.active.remove(at.expect("the job is ours")).void_loss;
        self.stored_active.remove([range.start, range.end]);

        let (merged_buckets, mut lost_buckets) = (job.results().len(), Vec::new());
        for (nth, bucket) in range.take(merged_buckets).enumerate() {
            let result = job.results()[nth];
            let loss = match targets.buckets.state(bucket).is_void() {
                true => Some(void_loss),
                false => {
                    (result.is_changed && outcome.write_error.is_some()).then_some(Loss::FlashError)
                }
            };
            if loss.is_some() || result.is_unreadable {
                (targets.buckets).lose_items(bucket, loss.unwrap_or(Loss::FlashError));
            }
            let mut state = job.state_mut(nth);
            if loss.is_some() {
                // Even a failed write may have reached the device, so the new generation stays.
                state.set_items(std::iter::empty());
                lost_buckets.push(bucket);
            }
            targets.buckets.replace(bucket, &state);
            targets.release_sources(bucket, result.added_items, loss, copy_lost);
        }
        targets.report_dropped(&job, &lost_buckets, copy_lost);
        if let (Some(log), Some(snapshot)) = (targets.log, job.snapshot_mut())
            && let Some(reopened) = log.finish_merge_step(snapshot, merged_buckets)
        {
            targets.staging.list_if_full(reopened);
        }
        self.idle.push(job);
    }
}

impl MergeTargets<'_> {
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
            (Some(_), Some(loss)) => metrics.lose(self.buckets.scope(bucket), loss, added_items),
            (Some(_), None) => metrics.counters.items_merged.add(added_items),
            (None, _) => self.staging.remove_sent(bucket, |hash, record| {
                if let Some(loss) = loss.filter(|_| !record.is_empty()) {
                    metrics.lose(EventScope::Copy(hash), loss, 1);
                    copy_lost(hash, None);
                }
            }),
        }
    }

    /// Reports the items that `job` dropped, except from the buckets that were lost as a whole.
    fn report_dropped(&self, job: &MergeJob, lost_buckets: &[u32], copy_lost: &mut impl CopyLost) {
        for (hash, loss, record) in job.dropped_items() {
            let bucket = self.buckets.bucket_at(hash.position());
            // If a change has been staged since, the dropped item was already out of date.
            if !lost_buckets.contains(&bucket) && self.staging.get(bucket, hash).is_none() {
                self.metrics.count(EventScope::Copy(hash), loss, 1);
                copy_lost(hash, record.map(|record| (record, loss)));
            }
        }
    }
}
