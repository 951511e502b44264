//! The small-item engine's jobs, as the flush executor runs them.

use slabtier_io::IoBuf;

use super::merge_job::{MergeJob, RecordList};
use super::page_writer::PageWrite;
use crate::KeyHasher;
use crate::flash::engine::{JobOutcome, JobRead, JobWrites};

pub(in crate::flash) enum SmallJob {
    Page(PageWrite),
    Merge(Box<MergeJob>),
}

impl SmallJob {
    pub fn buffer(&mut self) -> &mut IoBuf {
        match self {
            Self::Page(write) => write.buffer(),
            Self::Merge(merge) => merge.buffer(),
        }
    }

    pub fn prepare_read(&mut self) -> Vec<JobRead> {
        match self {
            Self::Page(_) => Vec::new(),
            Self::Merge(merge) => merge.prepare_read(),
        }
    }

    pub fn execute(
        &mut self,
        hasher: &KeyHasher,
        scratch: &mut RecordList,
        outcome: &mut JobOutcome,
    ) -> JobWrites {
        match self {
            Self::Page(write) => write.execute(),
            Self::Merge(merge) => merge.execute(hasher, scratch, outcome),
        }
    }
}
