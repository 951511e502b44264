//! The parts of the executors and the shards that other threads can reach, to leave work or to wait.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slabtier_shards::{Blocked, Counters, Job};

use crate::runtime::{TaskStart, current_cpu, drop_quietly};
use crate::transport::borrow::Lender;
use crate::transport::lanes::{Doorbell, Inbox, ReadBarrier, Responder, WaitQueue};
use crate::transport::message::Message;

pub(crate) type Request = Responder<Message>;

/// A locked queue for what reaches an executor outside the lanes, which is rare or large. It has cache lines of
/// its own, since every sender reads the fields beside it.
#[repr(align(128))]
pub(crate) struct Mailbox<T> {
    queue: Mutex<VecDeque<T>>,
    has_messages: AtomicBool,
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self {
            queue: Mutex::default(),
            has_messages: AtomicBool::new(false),
        }
    }
}

impl<T> Mailbox<T> {
    fn queue(&self) -> MutexGuard<'_, VecDeque<T>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn post(&self, messages: impl IntoIterator<Item = T>, doorbell: &Doorbell) {
        self.queue().extend(messages);
        self.has_messages.store(true, Ordering::Release);
        doorbell.ring();
    }

    /// Moves the messages to `out`.
    #[inline]
    pub fn collect(&self, out: &mut VecDeque<T>) {
        if self.has_messages.load(Ordering::Relaxed)
            && self.has_messages.swap(false, Ordering::Acquire)
        {
            self.collect_all(out);
        }
    }

    /// Drops each message that `is_unwanted`.
    pub fn discard(&self, is_unwanted: impl Fn(&T) -> bool) {
        let mut queue = self.queue();
        let (unwanted, kept): (VecDeque<T>, VecDeque<T>) = queue.drain(..).partition(is_unwanted);
        *queue = kept;
        // Dropping a message can run code that posts.
        drop(queue);
        unwanted.into_iter().for_each(drop_quietly);
    }

    /// As `collect`, and includes a message whose sender has not set the flag yet.
    pub fn collect_all(&self, out: &mut VecDeque<T>) {
        out.append(&mut self.queue());
    }
}

/// A message about a core's tasks. At most one is queued for each task, and for each call of an attached task.
pub(crate) enum ControlMessage {
    Start(TaskStart),
    Wake(usize),
    /// Wakes the task that waits for the pending reply with this number.
    RelayedWake(usize),
}

/// What other threads can reach of one core.
pub(crate) struct CoreEndpoint {
    /// The CPU that the core is pinned to, if it is.
    pub pinned_cpu: Option<usize>,
    /// The CPU that the core last ran on.
    pub last_cpu: AtomicUsize,
    pub inbox: Arc<Inbox<Request>>,
    /// For callers whose lane is full.
    pub lane_waiters: WaitQueue,
    pub mailbox: Mailbox<ControlMessage>,
    /// The thread that has the shards applies these, be it the executor or a borrower.
    pub finished_jobs: Mailbox<Job>,
    pub lender: Lender,
    /// Tasks that are queued or running.
    pub tasks: AtomicUsize,
    /// The core runs on an application's executor.
    pub is_attached: bool,
}

impl CoreEndpoint {
    /// For the core: publishes which CPU it is running on.
    pub fn record_cpu(&self) {
        // Every sender reads this cache line, so it is written only after a move.
        if let Some(cpu) = current_cpu().filter(|&cpu| cpu != self.last_cpu.load(Ordering::Relaxed))
        {
            self.last_cpu.store(cpu, Ordering::Relaxed);
        }
    }

    /// Whether the core probably shares the calling thread's CPU, so that only one of them can run.
    #[inline]
    pub fn is_on_this_cpu(&self) -> bool {
        current_cpu() == Some(self.last_cpu.load(Ordering::Relaxed))
    }

    /// Whether its thread may be in a task, which can take any time.
    pub fn runs_tasks(&self) -> bool {
        self.is_attached || self.tasks.load(Ordering::Relaxed) > 0
    }

    pub fn post(&self, messages: ControlMessage) {
        self.mailbox.post([messages], &self.inbox.doorbell);
    }

    /// Waits in `queue` until this core releases the caller.
    pub async fn wait_at(&self, queue: &WaitQueue) {
        let turn = queue.join();
        self.inbox.doorbell.ring();
        // A core releases its waiters for the last time after it has closed its inbox.
        if !self.inbox.is_closed() {
            turn.await;
        }
    }
}

/// What other threads can reach of one shard.
pub(crate) struct ShardEndpoint {
    pub core: usize,
    pub counters: Arc<Counters>,
    pub barrier: ReadBarrier,
    pub read_waiters: WaitQueue,
    pub write_waiters: WaitQueue,
    pub turn_waiters: WaitQueue,
}

impl ShardEndpoint {
    pub fn wait_queue(&self, blocked: Blocked) -> Option<&WaitQueue> {
        match blocked {
            Blocked::Yield => None,
            Blocked::OnWaiters => Some(&self.read_waiters),
            Blocked::OnWrites => Some(&self.write_waiters),
            Blocked::OnTurn => Some(&self.turn_waiters),
        }
    }
}

/// What other threads can reach of a flush executor.
pub(crate) struct FlusherEndpoint {
    pub mailbox: Mailbox<Job>,
    pub doorbell: Doorbell,
}
