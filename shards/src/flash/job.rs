//! The jobs that travel between a shard and the flush executor. A job owns its buffers and carries
//! everything that is needed to run it, so the two threads share no data.

use slabtier_io::IoBuf;

use super::engine::{JobOutcome, JobRead, JobWrites};
use super::heartbeat::HeartbeatMonitor;
use super::large::LargeJob;
use super::probe::Probe;
use super::small::{RecordList, SmallJob};
use crate::KeyHasher;

/// A job for the flush executor, which returns to its shard with the result inside; or a notice that the
/// flush executor sends along with the returning jobs.
pub struct Job {
    /// The shard that the job must return to.
    pub shard: usize,
    pub(super) content: JobContent,
}

pub(super) enum JobContent {
    Work {
        id: u64,
        work: Work,
        outcome: JobOutcome,
    },
    Notice(Notice),
}

/// What a shard needs to know to tell a stalled device from a flush executor that is not being run.
pub(super) enum Notice {
    /// The flush executor has started, and this is how to watch it.
    Started(HeartbeatMonitor),
    /// The device has had a transfer of the job with this id for too long. The job itself follows later.
    Overdue(u64),
}

impl Job {
    pub(super) fn new(shard: usize, id: u64, work: Work) -> Self {
        let outcome = JobOutcome::default();
        let content = JobContent::Work { id, work, outcome };
        Self { shard, content }
    }

    pub(super) fn notice(shard: usize, notice: Notice) -> Self {
        let content = JobContent::Notice(notice);
        Self { shard, content }
    }
}

/// What a job does.
pub(super) enum Work {
    /// A job of the engine pair with this number.
    Engine(usize, EngineJob),
    Probe(Probe),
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
}

impl Work {
    /// The buffer that the job reads into and writes from. After a write its contents are
    /// unspecified.
    pub fn buffer(&mut self) -> &mut IoBuf {
        match self {
            Self::Engine(_, EngineJob::Large(job)) => job.buffer(),
            Self::Engine(_, EngineJob::Small(job)) => job.buffer(),
            Self::Probe(probe) => probe.buffer(),
        }
    }

    /// Prepares the buffer, and returns the reads that the job starts with.
    pub fn prepare_read(&mut self) -> Vec<JobRead> {
        match self {
            Self::Engine(_, EngineJob::Large(job)) => job.prepare_read(),
            Self::Engine(_, EngineJob::Small(job)) => job.prepare_read(),
            Self::Probe(probe) => probe.prepare_read(),
        }
    }

    /// Does the job's computation, after its reads if it has any, and returns what to write.
    pub fn execute(
        &mut self,
        hasher: &KeyHasher,
        scratch: &mut RecordList,
        outcome: &mut JobOutcome,
    ) -> JobWrites {
        match self {
            Self::Engine(_, EngineJob::Large(job)) => job.execute(outcome),
            Self::Engine(_, EngineJob::Small(job)) => job.execute(hasher, scratch, outcome),
            Self::Probe(probe) => probe.execute(outcome),
        }
    }
}
