//! The outsides of the executors and the shards: where other threads leave work, and wait.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slabtier_shards::{Blocked, Counters, Job};

use crate::runtime::TaskStart;
use crate::transport::borrow::Lender;
use crate::transport::lanes::{Doorbell, Inbox, ReadBarrier, Responder, WaitQueue};
use crate::transport::message::Message;

pub(crate) type Request = Responder<Message>;

/// What reaches an executor outside the lanes, which is rare or large. It has cache lines of its
/// own, since every sender reads what stands beside it.
#[repr(align(128))]
pub(crate) struct Mailbox<T> {
    queue: Mutex<VecDeque<T>>,
    has_mail: AtomicBool,
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self {
            queue: Mutex::default(),
            has_mail: AtomicBool::new(false),
        }
    }
}

impl<T> Mailbox<T> {
    fn queue(&self) -> MutexGuard<'_, VecDeque<T>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn post(&self, mail: impl IntoIterator<Item = T>, doorbell: &Doorbell) {
        self.queue().extend(mail);
        self.has_mail.store(true, Ordering::Release);
        doorbell.ring();
    }

    /// Moves the mail to `tray`.
    #[inline]
    pub fn collect(&self, tray: &mut VecDeque<T>) {
        if self.has_mail.load(Ordering::Relaxed) && self.has_mail.swap(false, Ordering::Acquire) {
            self.collect_all(tray);
        }
    }

    /// Drops the mail that `is_unwanted`.
    pub fn discard(&self, is_unwanted: impl Fn(&T) -> bool) {
        let mut queue = self.queue();
        let (unwanted, kept): (VecDeque<T>, VecDeque<T>) = queue.drain(..).partition(is_unwanted);
        *queue = kept;
        // Dropping mail can run code that posts.
        drop(queue);
        drop(unwanted);
    }

    /// As `collect`, and includes mail whose sender has yet to say so.
    pub fn collect_all(&self, tray: &mut VecDeque<T>) {
        tray.append(&mut self.queue());
    }
}

/// A core's mail. There is at most one for each task, and for each call of an attached one.
pub(crate) enum ControlMessage {
    Start(TaskStart),
    Wake(usize),
    /// The wake of a task, by the number of its errand.
    Pass(usize),
}

/// The outside of one core's executor.
pub(crate) struct CoreEndpoint {
    pub cpu: usize,
    pub inbox: Arc<Inbox<Request>>,
    /// For callers whose lane is full.
    pub lane_waiters: WaitQueue,
    pub mailbox: Mailbox<ControlMessage>,
    /// Whoever has the shards takes these in.
    pub finished_jobs: Mailbox<Job>,
    pub lender: Lender,
    /// Tasks that are queued or running.
    pub tasks: AtomicUsize,
    /// It is an application's executor.
    pub is_attached: bool,
}

impl CoreEndpoint {
    /// Whether its thread may be in a task, which can take any time.
    pub fn runs_tasks(&self) -> bool {
        self.is_attached || self.tasks.load(Ordering::Relaxed) > 0
    }

    pub fn post(&self, mail: ControlMessage) {
        self.mailbox.post([mail], &self.inbox.doorbell);
    }

    /// Waits at `gate`, which this core opens.
    pub async fn wait_at(&self, gate: &WaitQueue) {
        let turn = gate.join();
        self.inbox.doorbell.ring();
        // A core opens its gates for the last time after it has closed its inbox.
        if !self.inbox.is_closed() {
            turn.await;
        }
    }
}

/// The outside of one shard.
pub(crate) struct ShardEndpoint {
    pub core: usize,
    pub counters: Arc<Counters>,
    pub barrier: ReadBarrier,
    pub read_waiters: WaitQueue,
    pub write_waiters: WaitQueue,
}

impl ShardEndpoint {
    pub fn gate(&self, blocked: Blocked) -> Option<&WaitQueue> {
        match blocked {
            Blocked::Briefly => None,
            Blocked::OnWaiters => Some(&self.read_waiters),
            Blocked::OnWrites => Some(&self.write_waiters),
        }
    }
}

/// The outside of a flush executor.
pub(crate) struct FlusherEndpoint {
    pub mailbox: Mailbox<Job>,
    pub doorbell: Doorbell,
}
