//! The settings of a pool, and their checks.

use std::ops::RangeInclusive;
use std::time::Duration;

use slabtier_shards::persistence::SavedPool;
use slabtier_shards::{MAX_GIVEN_CLASSES, PoolConfig, PoolId};

use crate::Policy;
use crate::error::Size;

const MAX_NAME_BYTES: usize = 255;

/// The settings of a pool: a namespace of keys with its own share of DRAM, eviction policy and
/// default TTL.
///
/// Inserts into one pool never evict another pool's items from DRAM, although pools with
/// [`bounds`](Self::bounds) trade memory. Pools share flash, unless
/// [`Engines::pool`](crate::Engines::pool) divides it.
///
/// Create a pool with [`Builder::pool`](crate::Builder::pool) or
/// [`Cache::add_pool`](crate::Cache::add_pool), and use it through the handle from
/// [`Cache::pool`](crate::Cache::pool).
///
/// # Examples
/// ```
/// use std::time::Duration;
///
/// use slabtier::{Cache, MIB, Policy, Pool};
///
/// let hour = Duration::from_secs(3600);
/// let sessions = Pool::new("sessions", 4 * MIB).policy(Policy::Lru).default_ttl(hour);
/// let cache = Cache::builder().dram(16 * MIB).pool(sessions).open()?.blocking();
///
/// let sessions = cache.pool("sessions")?;
/// sessions.insert("user:1", "token")?;
/// assert!(sessions.ttl("user:1")?.is_some_and(|left| left <= hour));
/// assert!(cache.get("user:1")?.is_none());
/// # Ok::<(), slabtier::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Pool {
    pub(crate) name: String,
    pub(crate) bytes: u64,
    pub(crate) bounds: Option<RangeInclusive<u64>>,
    pub(crate) classes: Vec<usize>,
    pub(crate) policy: Policy,
    pub(crate) lru_insertion_point: f64,
    pub(crate) lru_refresh_time: Duration,
    pub(crate) default_ttl: Option<Duration>,
    pub(crate) writes_through: bool,
    pub(crate) is_write_once: bool,
}

/// Defines the methods that configure a pool: `self`, or with `$field` the pool in that field of
/// `self`. Their docs call that pool `$pool`.
macro_rules! pool_settings {
    ($pool:literal $(, $field:ident)?) => {
        #[doc = concat!(" Sets the eviction policy of ", $pool, " in DRAM.")]
        /// The default is [`Policy::S3Fifo`](crate::Policy::S3Fifo).
        #[doc(alias = "eviction_policy", alias = "with_eviction_config")]
        pub fn policy(mut self, policy: $crate::Policy) -> Self {
            self$(.$field)?.policy = policy;
            self
        }

        #[doc = concat!(" Sets where a new item enters the LRU list of ", $pool, ".")]
        ///
        /// `share` is from 0, the head and the default, to 1, the tail. A scan of new keys then
        /// cannot evict that share of the list, which holds items that have been hit. Any value but
        /// 0 needs [`Policy::Lru`](crate::Policy::Lru).
        #[doc(alias = "lruInsertionPointSpec")]
        pub fn lru_insertion_point(mut self, share: f64) -> Self {
            self$(.$field)?.lru_insertion_point = share;
            self
        }

        #[doc = concat!(" Sets how often a hit may move an item to the head of the LRU list of ", $pool, ".")]
        ///
        /// For `time` after one hit has moved an item, further hits leave it in place, which makes
        /// them cheaper. By default every hit moves the item. Any time but zero needs
        /// [`Policy::Lru`](crate::Policy::Lru).
        #[doc(alias = "lruRefreshTime")]
        pub fn lru_refresh_time(mut self, time: std::time::Duration) -> Self {
            self$(.$field)?.lru_refresh_time = time;
            self
        }

        #[doc = concat!(" Sets the TTL of items that are written to ", $pool, " without one.")]
        ///
        /// By default, and with [`Duration::MAX`](std::time::Duration::MAX), such items do not
        /// expire. [`with_ttl`](crate::Cache::with_ttl) overrides this for one handle.
        #[doc(alias = "time_to_live")]
        pub fn default_ttl(mut self, ttl: std::time::Duration) -> Self {
            self$(.$field)?.default_ttl = $crate::api::finite(ttl);
            self
        }

        #[doc = concat!(" Sets whether each write to ", $pool, " goes to flash at once, as well as to DRAM.")]
        ///
        /// By default an item is written to flash only when DRAM evicts it. With this setting, a write
        /// returns once its item is queued for flash, and [`flush`](crate::Cache::flush) waits until
        /// the item is on the device. While flash is busy, the write waits: for up to 2 seconds of a
        /// stalled device, or longer with [`wait_when_busy`](crate::Flash::wait_when_busy). The admission policy is not asked, but an item that the write budget has no room
        /// for is left to its eviction. Without flash, the setting has no effect.
        /// [`with_write_through`](crate::Cache::with_write_through) overrides it for one handle.
        #[doc(alias = "WriteOnInsertion", alias = "with_policy")]
        pub fn write_through(mut self, writes_through: bool) -> Self {
            self$(.$field)?.writes_through = writes_through;
            self
        }

        #[doc = concat!(" Declares that no key of ", $pool, " ever has two different values, as in a")]
        /// cache of blocks or of content that is named by its hash.
        ///
        /// The pool's items on flash then survive a kill or a power cut, with no state directory. They
        /// come back from a checkpoint that is at most about 10 seconds old. In return, **after such a
        /// restart a removed item may return**, and so may a replaced value or TTL. Items that were only
        /// in DRAM are lost, which [`write_through`](Self::write_through) prevents.
        ///
        /// Calls that change a part of a value, such as [`append`](crate::Cache::append), fail with
        /// [`InvalidInput`](crate::ErrorKind::InvalidInput) in this pool. Each of its items on flash takes
        /// about 11 bytes of DRAM, however small the item is.
        #[doc(alias = "immutable", alias = "with_recover_mode")]
        pub fn write_once(mut self, is_write_once: bool) -> Self {
            self$(.$field)?.is_write_once = is_write_once;
            self
        }

        #[doc = concat!(" Sets the size classes of ", $pool, ", by the bytes of key and value that each holds.")]
        ///
        /// An item uses the smallest class that holds it, and its TTL and its version count as 8
        /// bytes each. Up to 128 sizes can be given, each of which must fit in a slab. The default
        /// classes continue above the largest.
        #[doc(alias = "setDefaultAllocSizes", alias = "allocSizes")]
        pub fn classes(mut self, sizes: impl IntoIterator<Item = usize>) -> Self {
            self$(.$field)?.classes = sizes.into_iter().collect();
            self
        }

        #[doc = concat!(" Lets the optimizer resize ", $pool, " within `bytes`.")]
        ///
        /// Among the pools that have bounds, the optimizer moves memory to the pool whose evicted
        /// keys are requested again most often. By default a pool has no bounds and keeps its size.
        /// A named pool's bounds must include its size.
        #[doc(alias = "enablePoolOptimizer")]
        pub fn bounds(mut self, bytes: std::ops::RangeInclusive<u64>) -> Self {
            self$(.$field)?.bounds = Some(bytes);
            self
        }
    };
}
pub(crate) use pool_settings;

fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

impl Pool {
    /// The name of the default pool, which every cache has and which a newly opened handle is on.
    pub const DEFAULT_NAME: &str = PoolId::DEFAULT_NAME;

    /// Returns the settings of a pool called `name`, which takes `bytes` of the cache's
    /// [`dram`](crate::Builder::dram). The default pool has what the other pools leave.
    ///
    /// `bytes` covers the pool's items, its index and its share of the cache's fixed costs, and
    /// must allow two slabs in each shard. The name must have 1 to 255 bytes.
    pub fn new(name: impl Into<String>, bytes: u64) -> Self {
        Self {
            name: name.into(),
            bytes,
            bounds: None,
            classes: Vec::new(),
            policy: Policy::default(),
            lru_insertion_point: 0.0,
            lru_refresh_time: Duration::ZERO,
            default_ttl: None,
            writes_through: false,
            is_write_once: false,
        }
    }

    pool_settings!("this pool");

    /// Describes the first invalid setting, without regard to other pools. `max_class_bytes` is the
    /// most that a size class can hold in this cache.
    pub(super) fn problem(&self, max_class_bytes: usize) -> Option<String> {
        let has_lru_settings = self.lru_insertion_point != 0.0 || !self.lru_refresh_time.is_zero();
        let invalid_class =
            (self.classes.iter()).find(|size| !(1..=max_class_bytes).contains(size));
        Some(if !(1..=MAX_NAME_BYTES).contains(&self.name.len()) {
            format!("needs a name of 1 to {MAX_NAME_BYTES} bytes")
        } else if !(0.0..=1.0).contains(&self.lru_insertion_point) {
            let point = self.lru_insertion_point;
            format!("has an lru_insertion_point of {point}, which must be from 0 to 1")
        } else if has_lru_settings && self.policy != Policy::Lru {
            format!(
                "has settings for LRU, and the policy {}; choose Policy::Lru",
                self.policy
            )
        } else if self.classes.len() > MAX_GIVEN_CLASSES {
            format!(
                "has {} classes, and may have {MAX_GIVEN_CLASSES}",
                self.classes.len()
            )
        } else if let Some(size) = invalid_class {
            format!(
                "has a class of {size} bytes, and in this cache one holds 1 to {max_class_bytes}"
            )
        } else {
            let bounds = self.bounds.as_ref()?;
            let [min, max] = [*bounds.start(), *bounds.end()].map(Size);
            // The default pool has what the others leave, so its size cannot be checked here.
            let is_outside = self.name != Self::DEFAULT_NAME && !bounds.contains(&self.bytes);
            (bounds.is_empty() || is_outside)
                .then(|| format!("has bounds from {min} to {max}, which must include its size"))?
        })
    }

    /// Returns the settings in the form that is saved for the next run.
    pub(super) fn saved(&self, id: PoolId, is_added: bool) -> SavedPool {
        SavedPool {
            id,
            name: self.name.clone(),
            is_added,
            bytes: self.bytes,
            bounds: self.bounds.clone(),
            classes: self.classes.clone(),
            policy: self.policy,
            lru_insertion_point: self.lru_insertion_point,
            lru_refresh_millis: millis(self.lru_refresh_time),
            default_ttl_millis: self.default_ttl.map(millis),
            writes_through: self.writes_through,
            is_write_once: self.is_write_once,
        }
    }

    pub(super) fn from_saved(saved: SavedPool) -> Self {
        Self {
            name: saved.name,
            bytes: saved.bytes,
            bounds: saved.bounds,
            classes: saved.classes,
            policy: saved.policy,
            lru_insertion_point: saved.lru_insertion_point,
            lru_refresh_time: Duration::from_millis(saved.lru_refresh_millis),
            default_ttl: saved.default_ttl_millis.map(Duration::from_millis),
            writes_through: saved.writes_through,
            is_write_once: saved.is_write_once,
        }
    }

    /// Returns the settings in the form that shards use, with sizes as shares of the `total_bytes`
    /// of all pools.
    pub(super) fn config(&self, id: PoolId, total_bytes: u64) -> PoolConfig {
        let share = |bytes: u64| bytes as f64 / total_bytes as f64;
        let mut classes = self.classes.clone();
        classes.sort_unstable();
        PoolConfig {
            bounds: (self.bounds.as_ref()).map(|bytes| share(*bytes.start())..=share(*bytes.end())),
            classes,
            policy: self.policy,
            lru_insertion_point: self.lru_insertion_point,
            lru_refresh_millis: millis(self.lru_refresh_time),
            is_write_once: self.is_write_once,
            ..PoolConfig::new(id, &self.name, share(self.bytes))
        }
    }
}
