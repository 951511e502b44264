//! The engine's old names and calls, until their callers have moved.

use std::ops::RangeInclusive;

pub(in crate::flash) use super::LargeEngine as Regions;
use super::LargeJob;
pub use crate::flash::config::{Reclaim, Reinsertion};
use crate::flash::format::ChecksumSeed;
use crate::flash::job::{EngineJob, Work};
use crate::flash::location::{
    CopyLost, JobOutcome, Location, ReadPlan, ReadTarget, Sequence, TargetState,
};
use crate::item::record::Record;
use crate::{KeyHash, KeyHasher};

fn plan(slot: usize, seal: ChecksumSeed) -> ReadPlan {
    ReadPlan {
        engine: ReadTarget::Regions { slot },
        offset: 0,
        len: 0,
        seal,
    }
}

impl Regions {
    #[expect(dead_code, reason = "these have no caller until the bridge is gone")]
    fn new_calls(&mut self, job: LargeJob, hasher: &KeyHasher, lost: &mut impl CopyLost) {
        let (outcome, mut sequence) = (JobOutcome::default(), Sequence::default());
        self.finish_job(job, &outcome, hasher, 0, &mut sequence, lost);
        self.decode_read(&plan(0, ChecksumSeed::default()), &[]);
    }

    pub fn append(&mut self, hash: KeyHash, record: &Record<'_>, sequence: &mut Sequence) -> bool {
        self.insert(hash, record, sequence)
    }

    pub fn seal(&mut self, sequence: &mut Sequence) {
        self.flush(sequence);
    }

    pub fn note_hit(&mut self, hash: KeyHash) {
        self.record_hit(hash);
    }

    pub fn displace_impostors(&mut self, hash: KeyHash) {
        self.drop_collisions(hash);
    }

    pub fn lasting_bytes(&self) -> usize {
        self.usable_bytes()
    }

    pub fn locate_near(&self, near: &RangeInclusive<u64>) -> impl Iterator<Item = Location<'_>> {
        self.locate_range(near)
    }

    pub fn has_moved_on(&self, seed: ChecksumSeed) -> bool {
        self.state_of(&plan(0, seed)) != TargetState::Unchanged
    }

    pub fn offset_in_read(&self, seed: ChecksumSeed) -> usize {
        self.regions.geometry().offset_in_read(seed.address)
    }

    pub fn drop_unreadable(&mut self, slot: usize, seed: ChecksumSeed) -> bool {
        self.discard_unreadable(&plan(slot, seed))
    }

    pub fn next_work(&mut self) -> Option<Work> {
        self.next_job().map(|job| match job {
            LargeJob::Write(_) => Work::Append(EngineJob::Large(job)),
            LargeJob::Scan(_) => Work::Scan(EngineJob::Large(job)),
        })
    }

    pub fn finish(&mut self, job: EngineJob, is_written: bool) {
        if let EngineJob::Large(LargeJob::Write(write)) = job {
            self.finish_write(write, is_written);
        }
    }

    pub fn finish_scan(&mut self, job: EngineJob) {
        if let EngineJob::Large(LargeJob::Scan(scan)) = job {
            self.reclaimer.hold_scan(scan, 0);
        }
    }

    pub fn reclaim_scanned(
        &mut self,
        (hasher, now_millis): (&KeyHasher, u64),
        sequence: &mut Sequence,
        copy_lost: &mut impl CopyLost,
    ) {
        self.reclaim_held_scan(hasher, now_millis, sequence, copy_lost);
    }
}
