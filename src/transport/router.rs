//! The state that callers and executors share: which shard a key belongs to, how to reach that shard, and
//! whether the cache is still open. Of this state, a hit writes only to the lanes.

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::Instant;

use slabtier_shards::{Failure, Job, Key, KeyHasher, MAX_KEY_BYTES, PoolId};

use crate::pools::{PoolRecord, PoolRegistry};
use crate::runtime::CacheClock;
use crate::transport::endpoint::{CoreEndpoint, FlusherEndpoint, ShardEndpoint};
use crate::{Error, ErrorKind, Recovery, Result};

/// What callers need to know of the shards' configuration.
pub(crate) struct Settings {
    pub max_whole_bytes: usize,
    pub max_edit_bytes: usize,

    pub has_flash: bool,
    pub has_versions: bool,
    pub has_listener: bool,
    /// Threads that own no shard read DRAM themselves.
    pub has_direct_reads: bool,
    /// They also borrow shards. They do not if that would run a listener, a selector or a custom
    /// admission policy, which are promised the shard's own thread.
    pub borrows: bool,
    /// The cache has no threads, and every call runs on its caller's.
    pub is_inline: bool,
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
    pub clock: CacheClock,
    pub shards: Box<[ShardEndpoint]>,
    pub cores: Box<[Arc<CoreEndpoint>]>,
    /// Empty without flash.
    pub flushers: Box<[FlusherEndpoint]>,
    /// Tells this cache's drafts and compact caches from another's.
    pub id: u64,
    pub settings: Settings,
    pub pools: PoolRegistry,
    /// The thread of the memory monitor, if there is one.
    pub monitor: OnceLock<Thread>,
    /// Whether the shards may recover, which they do together once every thread has started.
    pub may_recover: OnceLock<bool>,
    /// Set when the shards may serve; or to `None`, if opening has failed.
    pub recovery: OnceLock<Option<Recovery>>,
    /// Set when closing starts, to the time at which executors stop waiting for the device.
    pub give_up_at: OnceLock<Instant>,
    /// Cores that have not stopped yet. The flush executors stop after them.
    pub running_cores: AtomicUsize,
}

impl Router {
    /// The shard of the key `bytes` of `pool`, and the key with its hash.
    #[inline(always)]
    pub fn route<'a>(&self, pool: PoolId, bytes: &'a [u8]) -> Result<(usize, Key<'a>)> {
        (self.try_route(pool, bytes)).ok_or_else(|| invalid_key(bytes.len()))
    }

    /// As [`route`](Self::route), with `None` if the key is empty or too long.
    #[inline(always)]
    pub fn try_route<'a>(&self, pool: PoolId, bytes: &'a [u8]) -> Option<(usize, Key<'a>)> {
        (1..=MAX_KEY_BYTES).contains(&bytes.len()).then_some(())?;
        let key = self.hasher.key_in(pool, bytes);
        Some((key.hash.shard(self.shards.len()), key))
    }

    #[inline]
    pub fn core_of(&self, shard: usize) -> &CoreEndpoint {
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
        self.shards.iter().for_each(|shard| shard.barrier.stop());
        self.may_recover.get_or_init(|| false);
        self.recovery.get_or_init(|| None);
        self.ring_cores();
        self.monitor.get().into_iter().for_each(Thread::unpark);
        self.ring_flushers();
    }

    /// Sends every later call for the shards of `core` as a message, which finds that it has stopped.
    pub fn stop_direct_reads(&self, core: &CoreEndpoint) {
        let is_on_core = |shard: &&ShardEndpoint| std::ptr::eq(&*self.cores[shard.core], core);
        (self.shards.iter().filter(is_on_core)).for_each(|shard| shard.barrier.stop());
    }

    /// Hands the jobs of `shard` to its flush executor.
    pub fn send_jobs(&self, shard: usize, jobs: impl IntoIterator<Item = Job>) {
        let flusher = &self.flushers[shard % self.flushers.len()];
        flusher.mailbox.post(jobs, &flusher.doorbell);
    }

    pub fn ring_flushers(&self) {
        self.flushers
            .iter()
            .for_each(|flusher| flusher.doorbell.ring());
    }

    /// The error for a call on `pool` that a shard has failed.
    #[cold]
    pub fn failed(&self, pool: &PoolRecord, failure: Failure) -> Error {
        if let Err(removed) = pool.check() {
            return removed;
        }
        match failure {
            Failure::TooLarge => self.too_large(pool, None),
            Failure::Pinned => Error::new(
                ErrorKind::Pinned,
                "items and drafts that are still held have pinned so much of the pool that this item \
                 does not fit beside them; drop some of them",
            ),
            Failure::NoSpace => self.pools.state_dir_full(),
            Failure::Invalid(invalid) => Error::from_invalid(invalid),
            Failure::OutOfBounds(len) => Error::new(
                ErrorKind::InvalidInput,
                format!("that place is past the end of the value, which has {len} bytes"),
            ),
            Failure::PartialElement(len) => Error::wrong_size(len),
        }
    }

    /// The error for an item that is too large for `pool`. `item_bytes` is its size, if that is known.
    #[cold]
    pub fn too_large(&self, pool: &PoolRecord, item_bytes: Option<usize>) -> Error {
        let (max_item_bytes, max_edit_bytes) = (
            self.pools.max_item_bytes(pool.id),
            self.settings.max_edit_bytes,
        );
        // Larger shards round their memory differently, so a tenth is kept in hand.
        let fitting_shards =
            |bytes: usize| max_item_bytes * self.shards.len() / 10 * 9 / bytes.max(1);
        let more = match pool.id {
            PoolId::DEFAULT => "more `dram`",
            _ => "a larger pool",
        };
        let cure = match item_bytes.map(fitting_shards) {
            Some(0) => more.to_owned(),
            Some(shards) => format!("`shards({shards})`, or {more}"),
            None => format!("fewer `shards`, or {more}"),
        };
        let message = format!(
            "the item is too large for one shard: its pool takes {max_item_bytes} bytes of key and \
             value, and {max_edit_bytes} in one entry of a map; open the cache with {cure}"
        );
        Error::new(ErrorKind::TooLarge, message)
    }

    pub fn check_open(&self) -> Result<()> {
        match self.give_up_at.get() {
            Some(_) => Err(Error::new(ErrorKind::Closed, "the cache is closed")),
            None => Ok(()),
        }
    }

    /// The error for a call that `shard` did not answer.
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
