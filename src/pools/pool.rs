//! The settings of a pool, and their checks.

use std::ops::RangeInclusive;
use std::time::Duration;

use slabtier_shards::persistence::SavedPool;
use slabtier_shards::{MAX_GIVEN_CLASSES, PoolConfig, PoolId};

use crate::Policy;
use crate::error::Size;

const MAX_NAME_BYTES: usize = 255;

/// The settings of a pool: a namespace with its own share of DRAM, from which no other pool's
/// traffic can evict. Flash is shared.
///
/// It is made by [`Builder::pool`](crate::Builder::pool) or `add_pool`, and used through the
/// handle that `pool` returns for its name.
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
}

/// The methods that set a pool's settings, which are at `$field` of `self`.
macro_rules! pool_settings {
    ($($field:ident)?) => {
        /// How DRAM chooses what to evict from the pool.
        pub fn policy(mut self, policy: $crate::Policy) -> Self {
            self$(.$field)?.policy = policy;
            self
        }

        /// For [`Policy::Lru`](crate::Policy::Lru), where a new item enters: from 0, the head and
        /// the default, to 1, the tail. A scan then cannot evict that share of the used items.
        pub fn lru_insertion_point(mut self, share: f64) -> Self {
            self$(.$field)?.lru_insertion_point = share;
            self
        }

        /// For [`Policy::Lru`](crate::Policy::Lru), how long after a hit has moved an item to the
        /// head further hits leave it where it is, which makes them cheaper. By default none do.
        pub fn lru_refresh_time(mut self, time: std::time::Duration) -> Self {
            self$(.$field)?.lru_refresh_time = time;
            self
        }

        /// The TTL of the pool's items that are inserted without one. By default they do not expire.
        pub fn default_ttl(mut self, ttl: std::time::Duration) -> Self {
            self$(.$field)?.default_ttl = $crate::api::finite(ttl);
            self
        }

        /// The pool's size classes, by the bytes of key and value that each holds. A TTL and a
        /// version count as 8 more each. The usual classes go on from the largest.
        pub fn classes(mut self, sizes: impl IntoIterator<Item = usize>) -> Self {
            self$(.$field)?.classes = sizes.into_iter().collect();
            self
        }

        /// Lets the optimizer resize the pool within `bytes`. Among the pools that have bounds, it
        /// shifts memory to the one whose evicted keys come back most.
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
    /// The name of the pool that every cache has, and that its first handle is on.
    pub const DEFAULT_NAME: &str = PoolId::DEFAULT_NAME;

    /// A pool with `bytes` of the cache's [`dram`](crate::Builder::dram), from which it pays for
    /// its index and its part of the fixed costs. The default pool has what the others leave.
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
        }
    }

    pool_settings!();

    /// What is wrong with it, whatever the other pools are, if a class holds `max_class_bytes`.
    pub(super) fn problem(&self, max_class_bytes: usize) -> Option<String> {
        let has_lru_settings = self.lru_insertion_point != 0.0 || !self.lru_refresh_time.is_zero();
        let odd_class = (self.classes.iter()).find(|size| !(1..=max_class_bytes).contains(size));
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
        } else if let Some(size) = odd_class {
            format!(
                "has a class of {size} bytes, and in this cache one holds 1 to {max_class_bytes}"
            )
        } else {
            let bounds = self.bounds.as_ref()?;
            let [least, most] = [*bounds.start(), *bounds.end()].map(Size);
            // The default pool's size changes with the others'.
            let is_outside = self.name != Self::DEFAULT_NAME && !bounds.contains(&self.bytes);
            (bounds.is_empty() || is_outside).then(|| {
                format!("has bounds from {least} to {most}, which must include its size")
            })?
        })
    }

    /// What the next run is told.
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
        }
    }

    /// What a shard is told, in a cache whose pools have `total_bytes`.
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
            ..PoolConfig::new(id, &self.name, share(self.bytes))
        }
    }
}
