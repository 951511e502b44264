//! Borrowing: a thread that owns no shard makes its call on the shard itself, while the shard's
//! executor has no use for it. That saves two wake-ups, each of which costs as much as many calls.
//!
//! An executor lends its shards by leaving them under a lock, so a shard never has two writers.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use slabtier_shards::{Job, Shard};

use crate::runtime::NoBlocking;
use crate::transport::lanes::{LentShards, Padded, thread_number};
use crate::transport::router::Router;

/// Pauses between two tries at the lock, since each try takes its cache line from the holder.
const PAUSES_PER_TRY: usize = 4;
const TRIES_PER_CLOCK_READ: usize = 8;

/// Who has a core's shards.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ShardHolder {
    /// The executor has them for as long as it likes, so calls are sent as messages.
    Executor,
    /// The executor has them for one round of its loop.
    ExecutorRound,
    /// The executor has them for one round, and has reads in flight. Such a round is long, with system calls.
    ExecutorReading,
    Lent,
}

/// How long a caller waits for shards that another thread is using.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum BorrowWait {
    /// For a get that DRAM lacks, which may well need a message anyway.
    Short,
    /// Long enough for several calls, unless the other thread has lost its processor.
    Spin,
    /// As `Spin`, and then the caller sleeps on the lock if the other thread is a borrower.
    SpinThenSleep,
}

impl BorrowWait {
    fn limit(self) -> Duration {
        Duration::from_micros(if self == Self::Short { 3 } else { 20 })
    }
}

#[derive(Default)]
pub(crate) struct Loan {
    /// `None` while the executor has them.
    pub shards: Option<LentShards>,
    /// The version of the pool registry that the shards have applied.
    pub pools_version: u64,
    /// The time on the cache's clock by which the executor will run without being woken. Zero if it is awake.
    pub runs_by_millis: u64,
    /// A panic came out of a shard, whose state can no longer be trusted.
    pub has_panicked: bool,
    jobs: VecDeque<Job>,
}

/// Where one core's executor leaves its shards.
#[derive(Default)]
pub(crate) struct Lender {
    /// A [`ShardHolder`]. It only saves callers from waiting in vain; the lock decides.
    holder: Padded<AtomicU8>,
    loan: Padded<Mutex<Loan>>,
}

impl Lender {
    pub fn set_holder(&self, holder: ShardHolder) {
        if !self.is(holder) {
            self.holder.0.store(holder as u8, Relaxed);
        }
    }

    #[inline]
    pub fn is(&self, holder: ShardHolder) -> bool {
        self.holder.0.load(Relaxed) == holder as u8
    }

    /// Waits for any borrower to end its call.
    pub fn lock(&self) -> MutexGuard<'_, Loan> {
        self.loan.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn try_acquire(&self) -> Option<MutexGuard<'_, Loan>> {
        let loan = self
            .is(ShardHolder::Lent)
            .then(|| self.loan.0.try_lock().ok());
        loan.flatten().filter(|loan| loan.shards.is_some())
    }

    #[cold]
    fn acquire(&self, wait: BorrowWait) -> Option<MutexGuard<'_, Loan>> {
        let mut started = None;
        while !(self.is(ShardHolder::Executor)
            || (self.is(ShardHolder::ExecutorReading) && wait == BorrowWait::Short))
        {
            for _ in 0..TRIES_PER_CLOCK_READ {
                (0..PAUSES_PER_TRY).for_each(|_| std::hint::spin_loop());
                if let Some(loan) = self.try_acquire() {
                    return Some(loan);
                }
            }
            if started.get_or_insert_with(Instant::now).elapsed() >= wait.limit() {
                let sleeps = wait == BorrowWait::SpinThenSleep && self.is(ShardHolder::Lent);
                return sleeps
                    .then(|| self.lock())
                    .filter(|loan| loan.shards.is_some());
            }
        }
        None
    }
}

impl Router {
    /// Runs `call` on the shard numbered `number`, on this thread. `None` if the shard cannot be had,
    /// or if it panics; a message then finds out why.
    #[inline(always)]
    pub fn borrow<T: Send>(
        &self,
        number: usize,
        wait: BorrowWait,
        call: impl FnOnce(&mut Shard) -> T + Send,
    ) -> Option<T> {
        let mut borrower = Borrower::new(self, number, wait)?;
        let result = catch_unwind(AssertUnwindSafe(|| {
            borrower.begin();
            let result = borrower.call(call);
            borrower.end();
            result
        }));
        result.map_err(|_| borrower.record_panic()).ok()
    }

    /// Passes this thread's buffered hits to a shard. It does nothing else, so no listener runs.
    /// False if the shard cannot be had.
    pub fn borrow_for_hits(&self, number: usize) -> bool {
        let Some(mut borrower) = Borrower::new(self, number, BorrowWait::Short) else {
            return false;
        };
        let thread = thread_number();
        let apply = || {
            borrower.call(|shard| {
                shard.update_time();
                shard.apply_hits_of(thread);
            })
        };
        (catch_unwind(AssertUnwindSafe(apply)).map_err(|_| borrower.record_panic())).is_ok()
    }
}

/// One call's use of a shard.
struct Borrower<'a> {
    router: &'a Router,
    number: usize,
    /// `None` once the call has ended.
    loan: Option<MutexGuard<'a, Loan>>,
    /// A clock of the user's may run, and must not wait for the shard that it is in.
    _no_blocking: NoBlocking,
}

impl<'a> Borrower<'a> {
    #[inline]
    fn new(router: &'a Router, number: usize, wait: BorrowWait) -> Option<Self> {
        let lender = &router.core_of(number).lender;
        let loan = lender.try_acquire().or_else(|| lender.acquire(wait))?;
        // Only the executor changes pools, so that their memory comes from its NUMA node.
        let is_usable = !loan.has_panicked
            && loan.pools_version == router.pools.version()
            && router.give_up_at.get().is_none();
        is_usable.then(|| Self {
            router,
            number,
            loan: Some(loan),
            _no_blocking: NoBlocking::begin(),
        })
    }

    #[inline(always)]
    fn loan(&mut self) -> &mut Loan {
        self.loan.as_mut().expect("the call has not ended")
    }

    #[inline(always)]
    fn call<T: Send>(&mut self, call: impl FnOnce(&mut Shard) -> T + Send) -> T {
        let number = self.number;
        let shards = self.loan().shards.as_mut().expect("they are lent");
        shards.call(number, call)
    }

    /// Applies what the call may depend on: earlier hits, and finished jobs, which free flash buffers.
    #[inline]
    fn begin(&mut self) {
        let thread = thread_number();
        self.call(|shard| shard.apply_hits_of(thread));
        let (endpoint, loan) = (self.router.core_of(self.number), self.loan());
        endpoint.finished_jobs.collect(&mut loan.jobs);
        if let Some(shards) = &mut loan.shards {
            while let Some(job) = loan.jobs.pop_front() {
                shards.call(job.shard, |shard| shard.finish_job(job));
            }
        }
    }

    /// Releases the lock, and then hands the work that the call has left to the executors.
    fn end(&mut self) {
        let (router, number) = (self.router, self.number);
        let runs_by_millis = self.loan().runs_by_millis;
        let mut jobs = Vec::new();
        let due_millis =
            self.call(|shard| shard.end_borrowed_call(number, runs_by_millis != 0, &mut jobs));
        let wakes_executor = due_millis.is_some_and(|due| due < runs_by_millis);
        if wakes_executor {
            self.loan().runs_by_millis = 0;
        }
        self.loan = None;
        if !jobs.is_empty() {
            router.send_jobs(number, jobs);
        }
        if wakes_executor {
            router.core_of(number).inbox.doorbell.ring();
        }
    }

    #[cold]
    fn record_panic(mut self) {
        let endpoint = self.router.core_of(self.number);
        self.loan
            .take()
            .unwrap_or_else(|| endpoint.lender.lock())
            .has_panicked = true;
        self.router.stop_direct_reads(endpoint);
        endpoint.inbox.doorbell.ring();
    }
}
