//! The old shape of a job, until its callers have moved to [`EngineJob`].

use std::ops::{Deref, DerefMut};

use super::EngineJob;
pub(in crate::flash) use crate::flash::location::{CopyLost, JobOutcome as Outcome};

pub(in crate::flash) enum Work {
    Append(EngineJob),
    Scan(EngineJob),
    Page(EngineJob),
    Merge(EngineJob),
}

impl Deref for Work {
    type Target = EngineJob;

    fn deref(&self) -> &EngineJob {
        let (Self::Append(job) | Self::Scan(job) | Self::Page(job) | Self::Merge(job)) = self;
        job
    }
}

impl DerefMut for Work {
    fn deref_mut(&mut self) -> &mut EngineJob {
        let (Self::Append(job) | Self::Scan(job) | Self::Page(job) | Self::Merge(job)) = self;
        job
    }
}
