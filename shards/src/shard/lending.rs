//! Letting another thread make calls on a shard while its executor has no use for it.

use super::Shard;
use crate::Job;

/// How often an executor looks at a device that has transfers in flight.
pub const SUPERVISE_EVERY_MILLIS: u64 = 50;

impl Shard {
    /// Whether the shard may move to another thread: no handle that is tied to this one is left.
    pub fn can_lend(&self) -> bool {
        !self.dram.arena().has_local_handles()
    }

    /// While a shard is lent it does not touch its device, which belongs to its executor's thread.
    /// A call that would read flash is [blocked](super::Blocked::OnWaiters) instead.
    #[inline]
    pub fn set_lent(&mut self, is_lent: bool) {
        self.suspend_reads(is_lent);
    }

    /// Ends a borrower's call on this shard, which is numbered `number`, in place of [`poll`](Self::poll).
    /// If `does_chores`, it takes one step of any that the call has left. It adds what is ready for the
    /// flush executor to `jobs`.
    ///
    /// Returns the time on the shard's clock by which its executor must run, if it must; which is zero
    /// if it has work now.
    #[inline]
    pub fn end_borrowed_call(
        &mut self,
        number: usize,
        does_chores: bool,
        jobs: &mut Vec<Job>,
    ) -> Option<u64> {
        let now_millis = self.note_time();
        let has_work = self.dram.collect_released()
            | self.free_doomed_pieces()
            | (does_chores && self.dram.has_chores() && self.chore_step() == Ok(true))
            | self.clearing.is_some()
            | (self.flash.as_ref()).is_some_and(|flash| !flash.answers.is_empty());
        jobs.extend(std::iter::from_fn(|| self.next_job(number)));
        let times = [
            has_work.then_some(0),
            self.dram.next_work_millis(),
            (!self.is_idle()).then_some(now_millis + SUPERVISE_EVERY_MILLIS),
        ];
        times.into_iter().flatten().min()
    }
}
