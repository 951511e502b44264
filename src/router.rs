//! What callers and executors share: the way from a key to its shard, and each core's post.
//! Nothing here changes on the hit path but the lanes.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::Waker;
use std::thread::Thread;
use std::time::Instant;

use slabtier_shards::{Blocked, Counters, Failure, Job, Key, KeyHasher, MAX_KEY_BYTES, PoolId};

use crate::lanes::{Doorbell, Gate, Inbox, Responder};
use crate::memory::{Budget, Namespace};
use crate::message::Message;
use crate::runtime::TaskStart;
use crate::{Error, ErrorKind, Recovery, Result};

pub(crate) type Request = Responder<Message>;

/// What reaches an executor outside the lanes, which is rare or large.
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

/// A core's mail. There is at most one for each task, for each call of an attached one, and for each job of its shards.
pub(crate) enum Mail {
    Start(TaskStart),
    Wake(usize),
    /// The wake of an application's task.
    Pass(Waker),
    Done(Job),
}

/// The outside of one core's executor.
pub(crate) struct CorePost {
    pub cpu: usize,
    pub inbox: Arc<Inbox<Request>>,
    /// For callers whose lane is full.
    pub lane_gate: Gate,
    pub mailbox: Mailbox<Mail>,
    /// Tasks that are queued or running.
    pub tasks: AtomicUsize,
}

impl CorePost {
    pub fn post(&self, mail: Mail) {
        self.mailbox.post([mail], &self.inbox.doorbell);
    }

    /// Waits at `gate`, which this core opens.
    pub async fn wait_at(&self, gate: &Gate) {
        let turn = gate.join();
        self.inbox.doorbell.ring();
        // A core opens its gates for the last time after it has closed its inbox.
        if !self.inbox.is_closed() {
            turn.await;
        }
    }
}

/// The outside of one shard.
pub(crate) struct ShardPost {
    pub core: usize,
    pub counters: Arc<Counters>,
    pub waiters_gate: Gate,
    pub writes_gate: Gate,
}

impl ShardPost {
    pub fn gate(&self, blocked: Blocked) -> Option<&Gate> {
        match blocked {
            Blocked::Briefly => None,
            Blocked::OnWaiters => Some(&self.waiters_gate),
            Blocked::OnWrites => Some(&self.writes_gate),
        }
    }
}

/// The outside of a flush executor.
pub(crate) struct FlusherPost {
    pub mailbox: Mailbox<Job>,
    pub doorbell: Doorbell,
}

/// What callers need to know of the shards' configuration.
pub(crate) struct Settings {
    pub max_whole_bytes: usize,
    pub max_edit_bytes: usize,

    pub has_versions: bool,
    pub has_listener: bool,
    pub compact: Vec<CompactSpec>,
}

/// One compact cache, as the builder was given it.
#[derive(Clone, Debug)]
pub(crate) struct CompactSpec {
    pub name: String,
    pub key_bytes: usize,
    pub value_bytes: usize,
    pub bytes: u64,
}

pub(crate) struct Router {
    pub hasher: KeyHasher,
    pub shards: Box<[ShardPost]>,
    pub cores: Box<[Arc<CorePost>]>,
    /// None without flash.
    pub flushers: Box<[FlusherPost]>,
    /// Tells this cache's drafts and compact caches from another's.
    pub id: u64,
    pub settings: Settings,
    pub budget: Budget,
    /// The thread of the memory monitor, if there is one.
    pub monitor: OnceLock<Thread>,
    /// Whether the shards may recover, which they do together once every thread has started.
    pub may_recover: OnceLock<bool>,
    /// Set when they may serve; or to `None`, if opening has failed.
    pub recovery: OnceLock<Option<Recovery>>,
    /// Set when closing starts, to the time at which executors stop waiting for the device.
    pub give_up_at: OnceLock<Instant>,
    /// Cores that have not stopped yet. The flush executors stop after them.
    pub running_cores: AtomicUsize,
}

impl Router {
    /// The shard of the key `bytes` of `pool`, and the key with its hash.
    #[inline]
    pub fn route<'a>(&self, pool: PoolId, bytes: &'a [u8]) -> Result<(usize, Key<'a>)> {
        if !(1..=MAX_KEY_BYTES).contains(&bytes.len()) {
            return Err(invalid_key(bytes.len()));
        }
        let key = self.hasher.key_in(pool, bytes);
        Ok((key.hash.shard(self.shards.len()), key))
    }

    #[inline]
    pub fn core_of(&self, shard: usize) -> &CorePost {
        &self.cores[self.shards[shard].core]
    }

    pub fn ring_cores(&self) {
        self.cores
            .iter()
            .for_each(|core| core.inbox.doorbell.ring());
    }

    /// Tells every thread to stop.
    pub fn start_closing(&self, give_up_at: Instant) {
        self.give_up_at.get_or_init(|| give_up_at);
        self.may_recover.get_or_init(|| false);
        self.recovery.get_or_init(|| None);
        self.ring_cores();
        self.monitor.get().into_iter().for_each(Thread::unpark);
        self.ring_flushers();
    }

    pub fn ring_flushers(&self) {
        self.flushers
            .iter()
            .for_each(|flusher| flusher.doorbell.ring());
    }

    /// Explains a shard's refusal of a call on `pool`.
    #[cold]
    pub fn failed(&self, pool: &Namespace, failure: Failure) -> Error {
        if let Err(removed) = pool.check() {
            return removed;
        }
        let max_item_bytes = self.budget.max_item_bytes(pool.id);
        let max_edit_bytes = self.settings.max_edit_bytes;
        match failure {
            Failure::TooLarge => Error::new(
                ErrorKind::TooLarge,
                format!(
                    "the item is too large: its pool takes {max_item_bytes} bytes of key and value, \
                     and {max_edit_bytes} in one entry of a map; give the pool more DRAM in each shard"
                ),
            ),
            Failure::Pinned => Error::new(
                ErrorKind::Pinned,
                "all the memory that could hold this item is pinned by items that are still held; \
                 drop some of them",
            ),
            Failure::Invalid(invalid) => Error::from_invalid(invalid),
            Failure::OutOfBounds(len) => Error::new(
                ErrorKind::InvalidInput,
                format!("that place is past the end of the value, which has {len} bytes"),
            ),
            Failure::Ragged(len) => Error::wrong_size(len),
        }
    }

    pub fn check_open(&self) -> Result<()> {
        match self.give_up_at.get() {
            Some(_) => Err(Error::new(ErrorKind::Closed, "the cache is closed")),
            None => Ok(()),
        }
    }

    /// Why `shard` did not answer.
    pub fn stopped(&self, shard: usize) -> Error {
        self.check_open().err().unwrap_or_else(|| {
            let message = format!(
                "shard {shard} has stopped after a panic; close the cache and open it again"
            );
            Error::new(ErrorKind::ShardFailed, message)
        })
    }
}

#[cold]
fn invalid_key(len: usize) -> Error {
    let message = format!("a key must have 1 to {MAX_KEY_BYTES} bytes, and this one has {len}");
    Error::new(ErrorKind::InvalidInput, message)
}
