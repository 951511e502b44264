//! The engine's old names and calls, until their callers have moved.

use std::ops::RangeInclusive;

pub(in crate::flash) use super::SmallEngine as Small;
use super::SmallJob;
use crate::KeyHash;
use crate::events::Loss;
use crate::flash::format::ChecksumSeed;
use crate::flash::job::{EngineJob, Work};
use crate::flash::location::{
    CopyLost, JobOutcome, Location, LogCursor, PageId, ReadPlan, ReadTarget, Sequence, TargetState,
};
use crate::item::record::Record;

fn plan(engine: ReadTarget, seal: ChecksumSeed) -> ReadPlan {
    ReadPlan {
        engine,
        offset: 0,
        len: 0,
        seal,
    }
}

impl Small {
    #[expect(dead_code, reason = "these have no caller until the bridge is gone")]
    fn new_calls(&mut self, plan: &ReadPlan) {
        self.decode_read(plan, &[]);
        self.discard_unreadable(plan);
    }

    pub fn put(&mut self, hash: KeyHash, record: &Record<'_>, sequence: &mut Sequence) -> bool {
        self.insert(hash, record, sequence)
    }

    pub fn parts(&self) -> usize {
        self.clear_part_count()
    }

    pub fn locate_near(&self, near: &RangeInclusive<u64>) -> impl Iterator<Item = Location<'_>> {
        self.locate_range(near)
    }

    pub fn is_merging(&self, bucket: u32) -> bool {
        self.merger.is_merging(bucket)
    }

    pub fn has_bucket_moved_on(&self, bucket: u32, seed: ChecksumSeed) -> bool {
        self.state_of(&plan(ReadTarget::Buckets { bucket }, seed)) != TargetState::Unchanged
    }

    pub fn has_page_moved_on(&self, page: PageId, seed: ChecksumSeed) -> bool {
        let trail = LogCursor::START;
        self.state_of(&plan(ReadTarget::Log { page, trail }, seed)) != TargetState::Unchanged
    }

    pub fn is_displaced_by(&self, hash: KeyHash, other: KeyHash) -> bool {
        self.collides_in_log(hash, other)
    }

    pub fn forget_bucket(&mut self, bucket: u32, loss: Loss) {
        self.lose_bucket(bucket, loss);
    }

    pub fn forget_page(&mut self, page: PageId) {
        self.lose_page(page);
    }

    pub fn next_work(&mut self, now_millis: impl Fn() -> u64) -> Option<Work> {
        self.next_job(now_millis).map(|job| match job {
            SmallJob::Page(_) => Work::Page(EngineJob::Small(job)),
            SmallJob::Merge(_) => Work::Merge(EngineJob::Small(job)),
        })
    }

    pub fn finish_page(&mut self, job: EngineJob, is_written: bool) {
        if let EngineJob::Small(SmallJob::Page(write)) = job {
            self.finish_write(write, is_written);
        }
    }

    pub fn finish_merge(&mut self, job: EngineJob, outcome: &JobOutcome, lost: &mut impl CopyLost) {
        if let EngineJob::Small(job) = job {
            self.finish_job(job, outcome, lost);
        }
    }
}
