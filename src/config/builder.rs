//! The settings of a cache. Nothing is checked until it is opened.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytemuck::Pod;
use slabtier_shards::{DramConfig, Listener};

use super::Flash;
use crate::attach::Attachable;
use crate::pools::pool_settings;
use crate::runtime::UserClock;
use crate::transport::router::CompactSpec;
use crate::{Cache, MemoryMonitor, Pool, Rebalance, Removal, Result};

/// The settings of a new cache, from [`Cache::builder`]. Only [`dram`](Self::dram) is required.
///
/// The methods that [`Pool`] has too apply to the default pool.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    pub(crate) dram_bytes: Option<u64>,
    pub(crate) flash: Option<Flash>,
    pub(crate) cores: Option<Vec<usize>>,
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
    pub(crate) hash_seed: Option<u64>,
    pub(crate) close_deadline: Duration,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            dram_bytes: None,
            flash: None,
            cores: None,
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
            hash_seed: None,
            close_deadline: Duration::from_secs(10),
        }
    }
}

impl Builder {
    /// The memory budget, from 1 MiB. It bounds all that the cache allocates: items, indexes,
    /// filters, queues and I/O buffers. Memory becomes resident as the cache fills.
    pub fn dram(mut self, bytes: u64) -> Self {
        self.dram_bytes = Some(bytes);
        self
    }

    /// Adds a flash tier, which takes what DRAM evicts.
    pub fn flash(mut self, flash: Flash) -> Self {
        self.flash = Some(flash);
        self
    }

    /// Keeps DRAM's items and the flash index in files in the folder at `path`, so that both tiers
    /// are warm after a close and after the process is killed. It is normally on tmpfs.
    ///
    /// The folder is made if need be, for its owner only, and must hold nothing else. Each item takes
    /// 8 more bytes, for a checksum. What is in the folder is not encrypted.
    pub fn state_dir(mut self, path: impl AsRef<Path>) -> Self {
        self.state_dir = Some(path.as_ref().to_owned());
        self
    }

    /// Whether the cache goes on from an earlier run, and leaves its items for the next. It does by
    /// default. Switching that off makes closing instant, for flash that is used only once.
    pub fn warm_restart(mut self, on: bool) -> Self {
        self.warm_restart = on;
        self
    }

    /// The processors to run on, with one pinned executor each. By default the cache uses the
    /// first of those that the process may run on, one for each 32 MiB of its budget and, if it has
    /// flash, for each 16 MiB of that.
    pub fn cores(mut self, cores: impl IntoIterator<Item = usize>) -> Self {
        self.cores = Some(cores.into_iter().collect());
        self
    }

    /// The number of shards, if not one for each core. They are dealt out over the cores in
    /// turn, and have equal shares of DRAM and flash. If this is not set, a warm cache keeps the
    /// number that it had; another number makes it start empty.
    pub fn shards(mut self, count: usize) -> Self {
        self.shards = Some(count);
        self
    }

    /// The most items that the default pool has in DRAM, as a second limit beside its bytes. Each
    /// shard has an equal share.
    pub fn max_items(mut self, count: u64) -> Self {
        self.max_items = Some(count);
        self
    }

    pool_settings!(default_pool);

    /// Adds a pool. A cache has at most 64, with the default one.
    pub fn pool(mut self, pool: Pool) -> Self {
        self.pools.push(pool);
        self
    }

    /// How slabs move between the size classes of each pool.
    pub fn rebalance(mut self, strategy: Rebalance) -> Self {
        self.rebalance = strategy;
        self
    }

    /// The least time between two passes of the reaper, which frees expired items that nobody
    /// reads. It is a second by default, and [`Duration::MAX`] switches the reaper off. After a
    /// long pass it rests for longer, so as to take about a hundredth of a core.
    pub fn reap_interval(mut self, interval: Duration) -> Self {
        self.reap_interval = crate::api::finite(interval);
        self
    }

    /// Shrinks the cache while memory is short. By default nothing does.
    pub fn memory_monitor(mut self, monitor: MemoryMonitor) -> Self {
        self.monitor = Some(monitor);
        self
    }

    /// The clock that TTLs and ages follow in place of the system's, for tests and for replaying a
    /// trace. It is called often, from any thread, so it must be quick. If it goes back or panics, time stands still.
    pub fn clock(mut self, now: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Some(UserClock(Arc::new(now)));
        self
    }

    /// The seed of the hash that places keys, for tests and measurements that must repeat. By default
    /// it is random, since someone who knows it can choose keys that collide. A warm cache keeps its own.
    pub fn hash_seed(mut self, seed: u64) -> Self {
        self.hash_seed = Some(seed);
        self
    }

    /// Whether every item has a [`Version`](crate::Version), for `compare_and_swap`. That costs
    /// 8 bytes an item in both tiers.
    pub fn versions(mut self, on: bool) -> Self {
        self.versions = on;
        self
    }

    /// Has `listener` told, once, when an item leaves the cache as a whole. Moving between tiers
    /// is not leaving, and nor is closing.
    ///
    /// It runs on the item's shard, before any call can see that the item has gone, so it must be
    /// quick and must not block. A panic in it is caught. To learn keys, a cache with a listener
    /// reads flash before it overwrites or removes what may be there, and before it reuses a region.
    /// All its writes go to their shard's core as messages.
    pub fn on_removal(mut self, listener: impl Fn(&Removal<'_>) + Send + Sync + 'static) -> Self {
        self.listener = Some(Listener(Arc::new(listener)));
        self
    }

    /// Sets `bytes` of the budget aside for a [`Compact`](crate::Compact) cache called `name`.
    pub fn compact<K: Pod, V: Pod>(mut self, name: impl Into<String>, bytes: u64) -> Self {
        self.compact.push(CompactSpec {
            name: name.into(),
            key_bytes: size_of::<K>(),
            value_bytes: size_of::<V>(),
            bytes,
        });
        self
    }

    /// Whether a thread that owns no shard serves its own calls where it can, as it does by default.
    /// It then reads DRAM directly, and makes a call that needs no I/O on the shard itself if the
    /// shard's core is idle.
    ///
    /// Switching this off sends every such call to the shard's core as a message. That is slower for
    /// single calls, but only the cache's own cores then touch its memory, and they never wait for
    /// another thread. It suits hosts that dedicate [`cores`](Self::cores) to the cache.
    pub fn direct_calls(mut self, on: bool) -> Self {
        self.direct_calls = on;
        self
    }

    /// Whether executors never park. That saves the wake-up after a quiet spell, and keeps each
    /// of the cache's cores fully busy. Such a core is never idle, so writes reach it as messages.
    pub fn poll_mode(mut self, on: bool) -> Self {
        self.poll_mode = on;
        self
    }

    /// The longest that closing may take, 10 seconds by default. With flash and no state
    /// directory, about two thirds of it may go to writing DRAM's items, hottest first.
    pub fn close_deadline(mut self, deadline: Duration) -> Self {
        self.close_deadline = deadline;
        self
    }

    /// Starts the cache, with what it can keep from an earlier run, which `recovery` then tells.
    /// This blocks while threads start, flash space is reserved and items are recovered. If it
    /// fails, nothing is left running, open or created.
    pub fn open(self) -> Result<Cache> {
        crate::startup::claim(&self)?.open()
    }

    /// Readies the cache to run on an application's glommio executors, one for each of the
    /// [`cores`](Self::cores), which must be set. It opens when all have attached.
    pub fn attachable(mut self) -> Result<Attachable> {
        self.is_attached = true;
        Attachable::new(crate::startup::claim(&self)?)
    }

    /// The settings of the DRAM of `shard`, whose sizes and pools are yet to be set. As many threads as
    /// `callers` may use it at once.
    pub(crate) fn dram_config(&self, shard: usize, shards: usize, callers: usize) -> DramConfig {
        let max_items = self.max_items.map_or(usize::MAX, |items| {
            items as usize / shards + usize::from(shard < items as usize % shards)
        });
        DramConfig {
            max_items,
            reader_slots: if self.direct_calls { callers } else { 0 },
            rebalance: self.rebalance,
            reap_millis: self
                .reap_interval
                .map(|time| time.as_millis().try_into().unwrap_or(u64::MAX)),
            ..DramConfig::new(0, 0)
        }
    }
}
