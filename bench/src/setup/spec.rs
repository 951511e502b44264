//! The settings of a cache, and the code that opens it. Every default that depends on another
//! setting is decided here.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use slabtier::{Builder, Cache, KIB, MIB, Policy, Pool, Rebalance};

use super::clock::TraceClock;
use super::flash::FlashSpec;
use crate::system::host;
use crate::system::scratch::ScratchFile;
use crate::units;

const DEFAULT_DRAM_BYTES: u64 = 64 * MIB;

#[derive(Clone, Default)]
pub struct CacheSpec {
    pub dram_bytes: Option<u64>,
    pub max_items: Option<u64>,
    pub shards: Option<u64>,
    pub policy: Policy,
    /// Each pool's share of DRAM. Empty for the default pool alone.
    pub pool_shares: Vec<f64>,
    pub classes: Vec<u64>,
    pub lru_insertion_point: Option<f64>,
    pub lru_refresh_time: Option<Duration>,
    pub rebalance: Option<Rebalance>,
    pub default_ttl: Option<Duration>,
    /// Whether calls from outside the shards' cores are never served on the calling thread.
    pub messages_only: bool,
    pub flash: FlashSpec,
}

/// An open cache, and the settings that it was given.
pub struct CacheSetup {
    pub cache: Cache,
    pub pool_names: Vec<String>,
    /// A handle for each pool in `pool_names`.
    pub pools: Vec<Cache>,
    pub dram_bytes: u64,
    pub flash_bytes: u64,
    /// The usual size of an item, if it is known.
    pub item_bytes: Option<usize>,
    /// A description of the settings, for reports and errors.
    pub description: String,
    _scratch: Option<ScratchFile>,
}

/// Applies the settings that a [`Builder`] and a [`Pool`] both have.
macro_rules! with_pool_settings {
    ($spec:expr, $classes:expr, $pool:expr) => {{
        let mut pool = $pool.policy($spec.policy).classes($classes.iter().copied());
        let is_lru = $spec.policy == Policy::Lru;
        if let Some(share) = $spec.lru_insertion_point.filter(|_| is_lru) {
            pool = pool.lru_insertion_point(share);
        }
        if let Some(time) = $spec.lru_refresh_time.filter(|_| is_lru) {
            pool = pool.lru_refresh_time(time);
        }
        if let Some(ttl) = $spec.default_ttl {
            pool = pool.default_ttl(ttl);
        }
        pool
    }};
}

impl CacheSpec {
    /// Whether the number of items is the only limit on DRAM.
    pub fn is_limited_by_items_alone(&self) -> bool {
        self.max_items.is_some() && self.dram_bytes.is_none()
    }

    /// Whether the time affects even items that were written without a TTL.
    pub fn depends_on_time(&self) -> bool {
        let flash = &self.flash.options;
        self.default_ttl.or(self.lru_refresh_time).is_some()
            || flash.admit_max_idle.or(flash.write_budget).is_some()
    }

    pub fn pool_count(&self) -> usize {
        self.pool_shares.len().max(1)
    }

    /// Opens a cache for items whose usual sizes, as far as they are known, are `item_bytes`.
    pub fn open(&self, item_bytes: &[usize], clock: Option<TraceClock>) -> Result<CacheSetup> {
        // The limit on items is split over the shards, so only one shard applies it exactly.
        let shards = self.shards.or(self.max_items.map(|_| 1));
        let flash_bytes = self.flash.bytes;
        let largest = item_bytes.iter().copied().max();
        let ample = |items: u64| {
            ample_dram(
                items,
                largest.unwrap_or(0),
                shards.unwrap_or(1),
                flash_bytes,
            )
        };
        let dram_bytes =
            (self.dram_bytes.or(self.max_items.map(ample))).unwrap_or(DEFAULT_DRAM_BYTES);

        let classes = self.classes_within(dram_bytes, shards)?;
        let mut builder: Builder = with_pool_settings!(
            self,
            classes,
            Cache::builder().dram(dram_bytes).warm_restart(false)
        );
        let mut description = format!("{} of DRAM", units::format_size(dram_bytes));
        if let Some(items) = self.max_items {
            ensure!(
                self.pool_shares.is_empty(),
                "--items does not go with a config that has pools"
            );
            builder = builder.max_items(items);
            description += &format!(" for at most {} items", units::format_count(items));
        }
        let mut pool_names = Vec::new();
        for (number, share) in self.pool_shares.iter().enumerate() {
            let name = format!("pool {number}");
            builder = builder.pool(with_pool_settings!(
                self,
                classes,
                Pool::new(&name, (dram_bytes as f64 * share) as u64)
            ));
            pool_names.push(name);
        }
        match pool_names.len() {
            0 => pool_names.push(Pool::DEFAULT_NAME.to_owned()),
            1 => {}
            count => description += &format!(" in {count} pools"),
        }
        if let Some(shards) = shards {
            builder = builder.shards(usize::try_from(shards)?);
        }
        if let Some(rebalance) = self.rebalance {
            builder = builder.rebalance(rebalance);
        }
        if let Some(clock) = clock {
            let start = SystemTime::now();
            builder = builder.clock(move || start + Duration::from_secs(clock.secs()));
        }
        let mut scratch = None;
        if let Some((flash, location)) = self.flash.build(item_bytes, &mut scratch)? {
            builder = builder.flash(flash);
            description += &format!(
                ", {} of flash in {location}",
                units::format_size(flash_bytes)
            );
        }
        if self.messages_only {
            builder = builder.direct_calls(false);
            description += ", called by messages only";
        }

        let cache = builder
            .open()
            .with_context(|| format!("cannot open a cache with {description}"))?;
        let pools = pool_names.iter().map(|name| cache.pool(name));
        Ok(CacheSetup {
            pools: pools.collect::<Result<_, _>>()?,
            cache,
            pool_names,
            dram_bytes,
            flash_bytes,
            item_bytes: item_bytes.iter().copied().min(),
            description,
            _scratch: scratch,
        })
    }

    /// The size classes that are certain to fit in a slab. The cache adds its own above the
    /// largest.
    fn classes_within(&self, dram_bytes: u64, shards: Option<u64>) -> Result<Vec<usize>> {
        let shards = shards.unwrap_or(host::allowed_cores()?.len() as u64);
        let most = (dram_bytes / shards / 512).clamp(8 * KIB, 2 * MIB);
        let fitting = self.classes.iter().filter(|size| **size <= most);
        Ok(fitting.map(|size| *size as usize).collect())
    }
}

/// A DRAM budget so large that a limit of `items` is reached first. The cache touches memory only
/// as it needs it, so the margin costs nothing.
pub fn ample_dram(items: u64, item_bytes: usize, shards: u64, flash_bytes: u64) -> u64 {
    const HEADER_AND_INDEX_BYTES: u64 = 64;
    let item_bytes = item_bytes as u64;
    let per_item = (item_bytes + HEADER_AND_INDEX_BYTES) * 2;
    let buffers = if flash_bytes > 0 { 64 * MIB } else { 0 };
    // One item may take only a share of its shard, however few items there are.
    let per_shard = 16 * MIB + 32 * item_bytes + buffers;
    items
        .saturating_mul(per_item)
        .saturating_add(shards.saturating_mul(per_shard))
        .saturating_add(flash_bytes / 16)
}
