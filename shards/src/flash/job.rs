//! The jobs that travel between a shard and the flush executor. A job owns its buffers and carries
//! everything that is needed to run it, so the two threads share nothing.

use slabtier_io::IoBuf;

use super::engine::{JobOutcome, JobWrites};
use super::large::LargeJob;
use super::small::{RecordList, SmallJob};
use crate::KeyHasher;

/// A job for the flush executor. It returns to its shard with the result inside.
pub struct Job {
    /// The shard that the job must return to.
    pub shard: usize,
    pub(super) id: u64,
    pub(super) pair: usize,
    pub(super) work: EngineJob,
    pub(super) outcome: JobOutcome,
}

/// A job of either engine.
pub(super) enum EngineJob {
    Large(LargeJob),
    Small(SmallJob),
}

impl EngineJob {
    pub fn is_for_large_items(&self) -> bool {
        matches!(self, Self::Large(_))
    }

    /// The buffer that the job reads into and writes from. After a write its contents are
    /// unspecified.
    pub fn buffer(&mut self) -> &mut IoBuf {
        match self {
            Self::Large(job) => job.buffer(),
            Self::Small(job) => job.buffer(),
        }
    }

    /// If the job starts with a read, prepares the buffer and returns the address and the length.
    pub fn prepare_read(&mut self) -> Option<(u64, usize)> {
        match self {
            Self::Large(job) => job.prepare_read(),
            Self::Small(job) => job.prepare_read(),
        }
    }

    /// Does the job's computation, after its read if it has one, and returns what to write.
    pub fn execute(
        &mut self,
        hasher: &KeyHasher,
        scratch: &mut RecordList,
        outcome: &mut JobOutcome,
    ) -> JobWrites {
        match self {
            Self::Large(job) => job.execute(outcome),
            Self::Small(job) => job.execute(hasher, scratch, outcome),
        }
    }
}
