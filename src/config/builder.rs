//! The builder, which collects a cache's settings. They are checked only when the cache is opened.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytemuck::Pod;
use slabtier_shards::{DramConfig, Listener};

use super::Flash;
#[cfg(target_os = "linux")]
use crate::attach::Attachable;
use crate::pools::pool_settings;
use crate::runtime::UserClock;
use crate::transport::router::CompactSpec;
use crate::{Cache, Error, ErrorKind, MemoryMonitor, Pool, Rebalance, Removal, Result};

/// The settings of a new cache, from [`Cache::builder`]. Only [`dram`](Self::dram) is required. The
/// settings are checked by [`open`](Self::open), not by the methods that set them.
///
/// The methods that [`Pool`] also has, such as [`policy`](Self::policy) and
/// [`default_ttl`](Self::default_ttl), configure the default pool.
///
/// # Examples
/// ```
/// use std::time::Duration;
///
/// use slabtier::{Cache, MIB, Policy};
///
/// let cache = Cache::builder()
///     .dram(8 * MIB)
///     .shards(2)
///     .policy(Policy::Lru)
///     .default_ttl(Duration::from_secs(600))
///     .open()?;
/// assert_eq!(cache.shard_count(), 2);
/// # Ok::<(), slabtier::Error>(())
/// ```
#[doc(
    alias = "CacheAllocatorConfig",
    alias = "CacheBuilder",
    alias = "HybridCacheBuilder"
)]
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    pub(crate) dram_bytes: Option<u64>,
    pub(crate) flash: Option<Flash>,
    pub(crate) cores: Option<Vec<usize>>,
    pub(crate) threads: Option<usize>,
    pub(crate) shards: Option<usize>,
    pub(crate) max_items: Option<u64>,
    pub(crate) default_pool: Pool,
    pub(crate) pools: Vec<Pool>,
    rebalance: Rebalance,
    reap_interval: Option<Duration>,
    pub(crate) monitor: Option<MemoryMonitor>,
    pub(crate) clock: Option<UserClock>,
    pub(crate) versions: bool,
    pub(crate) listener: Option<Listener>,
    pub(crate) compact: Vec<CompactSpec>,
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) warm_restart: bool,
    pub(crate) direct_calls: bool,
    pub(crate) poll_mode: bool,
    pub(crate) is_attached: bool,
    pub(crate) is_inline: bool,
    pub(crate) requires_io_uring: bool,
    pub(crate) hash_seed: Option<u64>,
    pub(crate) close_deadline: Duration,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            dram_bytes: None,
            flash: None,
            cores: None,
            threads: None,
            shards: None,
            max_items: None,
            default_pool: Pool::new(Pool::DEFAULT_NAME, 0),
            pools: Vec::new(),
            rebalance: Rebalance::default(),
            reap_interval: Some(Duration::from_secs(1)),
            monitor: None,
            clock: None,
            versions: false,
            listener: None,
            compact: Vec::new(),
            state_dir: None,
            warm_restart: true,
            direct_calls: true,
            poll_mode: false,
            is_attached: false,
            is_inline: false,
            requires_io_uring: false,
            hash_seed: None,
            close_deadline: Duration::from_secs(10),
        }
    }
}

impl Builder {
    /// Sets the memory budget, which is required and must be at least 1 MiB. Memory becomes
    /// resident as the cache fills.
    ///
    /// The budget covers all that the cache keeps: items, indexes, filters, queues and I/O buffers.
    /// It does not cover what belongs to callers, such as requests in flight, tasks, and
    /// [`Item`](crate::Item)s that are copies.
    #[doc(alias = "setCacheSize", alias = "max_capacity", alias = "memory")]
    pub fn dram(mut self, bytes: u64) -> Self {
        self.dram_bytes = Some(bytes);
        self
    }

    /// Adds a flash tier, which stores the items that DRAM evicts. By default the cache has only
    /// DRAM. [`Flash`] has an example.
    #[doc(alias = "enableNvmCache", alias = "storage")]
    pub fn flash(mut self, flash: Flash) -> Self {
        self.flash = Some(flash);
        self
    }

    /// Keeps DRAM's items and the flash index in files in the directory at `path`, so that both
    /// tiers are warm after a close, and also after the process is killed. The directory is
    /// normally on tmpfs, such as under `/dev/shm`.
    ///
    /// The directory is created if it is missing, accessible only to its owner, and must hold
    /// nothing else. Its files are not encrypted. Each item takes 8 more bytes, for a checksum.
    ///
    /// # Examples
    /// ```
    /// use slabtier::{Cache, MIB};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("state");
    /// let builder = Cache::builder().dram(4 * MIB).state_dir(path);
    /// builder.clone().open()?.blocking().insert("user:1", "Ada")?;
    ///
    /// let cache = builder.open()?.blocking();
    /// assert_eq!(cache.recovery().dram.items, 1);
    /// assert!(cache.get("user:1")?.is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias = "enableCachePersistence")]
    pub fn state_dir(mut self, path: impl AsRef<Path>) -> Self {
        self.state_dir = Some(path.as_ref().to_owned());
        self
    }

    /// Sets whether the cache recovers the previous run's items when it opens, and saves its own
    /// when it closes. This is on by default, and matters only with flash or a state directory.
    ///
    /// When it is off, every start is cold and closing saves nothing, which suits flash that is
    /// used only once. It cannot be off together with a [`state_dir`](Self::state_dir).
    #[doc(alias = "with_recover_mode", alias = "with_flush_on_close")]
    pub fn warm_restart(mut self, on: bool) -> Self {
        self.warm_restart = on;
        self
    }

    /// Pins the cache to these CPUs, with one executor thread on each. If there are fewer
    /// [`shards`](Self::shards) than CPUs, [`open`](Self::open) uses only the first CPUs. Only Linux can
    /// pin a thread; elsewhere this sets just the number of threads.
    ///
    /// By default the threads are not pinned, except in [`poll_mode`](Self::poll_mode). There is then one
    /// for each CPU that the process may use, up to its cgroup's CPU quota, and at most one for each 32 MiB
    /// of [`dram`](Self::dram), each 16 MiB of flash and each 10,000 of [`max_items`](Self::max_items). If
    /// `shards` is set, there is one for each shard, up to the number of CPUs.
    pub fn cores(mut self, cores: impl IntoIterator<Item = usize>) -> Self {
        self.cores = Some(cores.into_iter().collect());
        self
    }

    /// Sets the number of executor threads, without pinning them. The cache starts no more threads than the
    /// process has CPUs, or than it has shards. This cannot be combined with [`cores`](Self::cores), which
    /// describes the default.
    ///
    /// Unlike a change of [`shards`](Self::shards), a change of this setting keeps a warm cache's items.
    pub fn threads(mut self, count: usize) -> Self {
        self.threads = Some(count);
        self
    }

    /// Sets the number of shards, from 1 to 1,024. The shards are assigned to the cores in turn,
    /// and have equal shares of DRAM and flash.
    ///
    /// By default a new cache has one shard for each core, and a warm cache keeps the number that
    /// it had. Setting another number than the previous run's makes the cache start empty.
    #[doc(alias = "with_shards")]
    pub fn shards(mut self, count: usize) -> Self {
        self.shards = Some(count);
        self
    }

    /// Limits how many items the default pool keeps in DRAM, in addition to the limit on its bytes.
    /// By default there is no such limit. Each shard has an equal share, so `count` must be at
    /// least the number of shards.
    #[doc(alias = "max_capacity")]
    pub fn max_items(mut self, count: u64) -> Self {
        self.max_items = Some(count);
        self
    }

    pool_settings!("the default pool", default_pool);

    /// Adds a pool, whose memory comes out of the default pool's. A cache can have 64 pools,
    /// including the default pool. [`Pool`] has an example.
    #[doc(alias = "addPool")]
    pub fn pool(mut self, pool: Pool) -> Self {
        self.pools.push(pool);
        self
    }

    /// Sets how slabs move between the size classes of each pool as the sizes of items change. The
    /// default is [`Rebalance::TailAge`].
    #[doc(alias = "enablePoolRebalancing")]
    pub fn rebalance(mut self, strategy: Rebalance) -> Self {
        self.rebalance = strategy;
        self
    }

    /// Sets the least time between two passes of the reaper, which frees expired items in DRAM that
    /// nobody reads. The default is one second, and [`Duration::MAX`] turns the reaper off. An
    /// expired item is never served, with or without the reaper.
    ///
    /// After a long pass the reaper waits longer, so that it uses about 1% of a core.
    #[doc(alias = "enableItemReaperInBackground")]
    pub fn reap_interval(mut self, interval: Duration) -> Self {
        self.reap_interval = crate::api::finite(interval);
        self
    }

    /// Adds a monitor that shrinks the cache while memory is short, and lets it grow back
    /// afterwards. By default there is none.
    #[doc(alias = "enableMemoryMonitor")]
    pub fn memory_monitor(mut self, monitor: MemoryMonitor) -> Self {
        self.monitor = Some(monitor);
        self
    }

    /// Replaces the system clock for TTLs and the ages of items, for tests and for replaying a
    /// trace.
    ///
    /// `now` is called often and from any thread, so it must be quick. While it panics or returns
    /// an earlier time than before, the cache's time stands still.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Some(UserClock(Arc::new(now)));
        self
    }

    /// Fixes the seed of the hash that assigns keys to shards and to places in the indexes, for
    /// tests and measurements that must be repeatable. A warm cache keeps the seed that it had.
    ///
    /// By default the seed is random, because someone who knows it can choose keys that collide.
    pub fn hash_seed(mut self, seed: u64) -> Self {
        self.hash_seed = Some(seed);
        self
    }

    /// Sets whether every item has a [`Version`](crate::Version), which
    /// [`get_with_version`](Cache::get_with_version) and
    /// [`compare_and_swap`](Cache::compare_and_swap) need. This is off by default, and costs 8
    /// bytes for each item in both tiers. Changing it makes a warm cache start empty.
    pub fn versions(mut self, on: bool) -> Self {
        self.versions = on;
        self
    }

    /// Sets a listener that is called once for each item that leaves the cache. It is not called
    /// when an item moves between DRAM and flash, or when the cache closes.
    ///
    /// The listener runs on the core of the item's shard, before any call can see that the item is
    /// gone, so it must be quick and must not block. A panic in it is caught.
    ///
    /// A listener has two costs. To learn which keys leave, the cache reads flash before it
    /// overwrites or removes a key that may be there, and before it reclaims a region. And outside
    /// threads send every write to the shard's core as a message.
    ///
    /// # Examples
    /// ```
    /// use slabtier::{Cache, Cause, MIB};
    ///
    /// let (send, receive) = std::sync::mpsc::channel();
    /// let builder = Cache::builder().dram(4 * MIB).on_removal(move |removal| {
    ///     let _ = send.send(removal.cause());
    /// });
    /// let cache = builder.open()?.blocking();
    /// cache.insert("k", "old")?;
    /// cache.insert("k", "new")?;
    /// assert_eq!(receive.try_recv(), Ok(Cause::Replaced));
    /// # Ok::<(), slabtier::Error>(())
    /// ```
    #[doc(
        alias = "setItemDestructor",
        alias = "eviction_listener",
        alias = "with_event_listener"
    )]
    pub fn on_removal(mut self, listener: impl Fn(&Removal<'_>) + Send + Sync + 'static) -> Self {
        self.listener = Some(Listener(Arc::new(listener)));
        self
    }

    /// Sets `bytes` of the memory budget aside for a [`Compact`](crate::Compact) cache called
    /// `name`, with keys of type `K` and values of type `V`. A key must have at least 1 byte, and a
    /// key and a value together at most 1,024. [`Cache::compact_get`] has an example.
    #[doc(alias = "addCompactCache")]
    pub fn compact<K: Pod, V: Pod>(mut self, name: impl Into<String>, bytes: u64) -> Self {
        self.compact.push(CompactSpec {
            name: name.into(),
            key_bytes: size_of::<K>(),
            value_bytes: size_of::<V>(),
            bytes,
        });
        self
    }

    /// Sets whether an outside thread, which is one that owns no shard, serves its own calls where
    /// it can. This is on by default: the thread reads DRAM directly, and while a shard's core is
    /// idle it borrows the shard for calls that need no I/O.
    ///
    /// When it is off, every call from an outside thread is a message to the shard's core. Single
    /// calls are then slower, but only the cores touch the shards' indexes and queues, and a core
    /// never waits for a borrower. That suits hosts that dedicate [`cores`](Self::cores) to the
    /// cache.
    pub fn direct_calls(mut self, on: bool) -> Self {
        self.direct_calls = on;
        self
    }

    /// Sets whether the cache's executors poll for work without ever parking. This is off by
    /// default.
    ///
    /// Polling saves the wake-up after an idle period, but keeps each of the cache's processors
    /// fully busy. A polling core never lends its shards, so writes from outside threads reach it
    /// as messages. Unless [`cores`](Self::cores) names the CPUs, the executors are pinned to the first ones
    /// that the process may use.
    pub fn poll_mode(mut self, on: bool) -> Self {
        self.poll_mode = on;
        self
    }

    /// Sets whether [`open`](Self::open) fails on a host that refuses io_uring, or has too little locked
    /// memory left for it. This is off by default: the cache then runs on plain threads instead, and
    /// [`Stats::shards_without_io_uring`](crate::Stats::shards_without_io_uring) says so.
    ///
    /// Turn it on if your [tasks](Cache::spawn_on) use glommio's timers or sockets.
    pub fn require_io_uring(mut self, on: bool) -> Self {
        self.requires_io_uring = on;
        self
    }

    /// Sets whether the cache starts no thread, and runs every call on its caller's thread under a lock.
    /// This is off by default, and is meant for tests: an inline cache works under tokio's paused time,
    /// and with a [`clock`](Self::clock) of your own its items expire exactly when the test says.
    ///
    /// An inline cache has only DRAM, and by default one shard. A listener runs on the caller's thread.
    /// The cache cannot have [`flash`](Self::flash), a [`state_dir`](Self::state_dir), a
    /// [`memory_monitor`](Self::memory_monitor), [`cores`](Self::cores),
    /// [`threads`](Self::threads) or [`poll_mode`](Self::poll_mode), and has no core for [`spawn_on`](Cache::spawn_on).
    ///
    /// # Examples
    /// ```
    /// use slabtier::{Cache, MIB};
    ///
    /// let cache = Cache::builder().dram(4 * MIB).inline(true).open()?.blocking();
    /// cache.insert("k", "v")?;
    /// assert!(cache.get("k")?.is_some());
    /// # Ok::<(), slabtier::Error>(())
    /// ```
    pub fn inline(mut self, on: bool) -> Self {
        self.is_inline = on;
        self
    }

    /// Sets the longest time that closing may take. The default is 10 seconds.
    ///
    /// A cache with flash and no state directory spends part of that time writing DRAM's items to
    /// flash, hottest first: at most about two thirds of the default, and never more than three
    /// quarters.
    pub fn close_deadline(mut self, deadline: Duration) -> Self {
        self.close_deadline = deadline;
        self
    }

    /// Checks the settings and starts the cache, with the items that it can recover from the
    /// previous run. [`Cache::recovery`] reports on those.
    ///
    /// The call blocks while threads start, flash space is reserved and items are recovered. If it
    /// fails, it leaves nothing running, open or created.
    ///
    /// # Errors
    /// - [`Config`](crate::ErrorKind::Config) if [`dram`](Self::dram) is not set, or the settings
    ///   are out of range or do not fit together.
    /// - [`Host`](crate::ErrorKind::Host) if a CPU is not available, a limit on address space, open files or
    ///   threads is too low, or io_uring is [required](Self::require_io_uring) and cannot be had.
    /// - [`InUse`](crate::ErrorKind::InUse) if another cache has the flash or the state directory
    ///   open, a device is mounted, or items from the state directory's previous cache are still
    ///   held.
    /// - [`Foreign`](crate::ErrorKind::Foreign) if the flash or the state directory holds something
    ///   else or a newer format, or the members of a stripe are out of order.
    /// - [`WrongKey`](crate::ErrorKind::WrongKey) if the flash is encrypted, and the key is missing
    ///   or wrong.
    /// - [`NoSpace`](crate::ErrorKind::NoSpace) if there is no room for the flash or the state
    ///   directory.
    /// - [`Io`](crate::ErrorKind::Io) if the flash or the state directory cannot be opened or
    ///   prepared.
    #[doc(alias = "build")]
    pub fn open(self) -> Result<Cache> {
        crate::startup::claim(&self)?.open()
    }

    /// Checks the settings and prepares the cache to run on an application's own glommio executors,
    /// one for each of the [`cores`](Self::cores). The cache opens once every executor has called
    /// [`Attachable::attach`]. The [`attach`](crate::attach) module has an example.
    ///
    /// # Errors
    /// - [`Config`](crate::ErrorKind::Config) if [`dram`](Self::dram) or `cores` is not set, or the
    ///   settings are out of range or do not fit together.
    /// - [`Host`](crate::ErrorKind::Host) if io_uring is blocked, a CPU is not available, or a limit on
    ///   locked memory, address space, open files or threads is too low.
    /// - [`InUse`](crate::ErrorKind::InUse) if another cache has the flash or the state directory
    ///   open, a device is mounted, or items from the state directory's previous cache are still
    ///   held.
    /// - [`Foreign`](crate::ErrorKind::Foreign) if the flash or the state directory holds something
    ///   else or a newer format, or the members of a stripe are out of order.
    /// - [`WrongKey`](crate::ErrorKind::WrongKey) if the flash is encrypted, and the key is missing
    ///   or wrong.
    /// - [`NoSpace`](crate::ErrorKind::NoSpace) if there is no room for the flash or the state
    ///   directory.
    /// - [`Io`](crate::ErrorKind::Io) if the flash or the state directory cannot be opened or
    ///   prepared.
    #[cfg(target_os = "linux")]
    pub fn attachable(mut self) -> Result<Attachable> {
        self.is_attached = true;
        Attachable::new(crate::startup::claim(&self)?)
    }

    pub(crate) fn has_direct_reads(&self) -> bool {
        self.direct_calls && !self.is_inline
    }

    /// Fails if the cache is inline, and has a setting that needs a thread.
    pub(crate) fn check_inline(&self) -> Result<()> {
        let settings = [
            ("flash", self.flash.is_some()),
            ("state_dir", self.state_dir.is_some()),
            ("memory_monitor", self.monitor.is_some()),
            ("attachable", self.is_attached),
            ("cores", self.cores.is_some()),
            ("threads", self.threads.is_some()),
            ("poll_mode", self.poll_mode),
            ("require_io_uring", self.requires_io_uring),
        ];
        match settings
            .iter()
            .find(|(_, is_set)| self.is_inline && *is_set)
        {
            Some((name, _)) => Err(Error::new(
                ErrorKind::Config,
                format!(
                    "an inline cache has only DRAM and no threads, so it cannot use `{name}`; drop that, or `inline`"
                ),
            )),
            None => Ok(()),
        }
    }

    /// Returns the DRAM settings of `shard`, for up to `callers` direct readers at once. The caller
    /// fills in the sizes and the pools.
    pub(crate) fn dram_config(&self, shard: usize, shards: usize, callers: usize) -> DramConfig {
        let max_items = self.max_items.map_or(usize::MAX, |items| {
            items as usize / shards + usize::from(shard < items as usize % shards)
        });
        DramConfig {
            max_items,
            reader_slots: if self.has_direct_reads() { callers } else { 0 },
            rebalance: self.rebalance,
            reap_millis: self
                .reap_interval
                .map(|time| time.as_millis().try_into().unwrap_or(u64::MAX)),
            ..DramConfig::new(0, 0)
        }
    }
}
