//! The DRAM settings of `cache_config`.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use slabtier::{MIB, Policy, Rebalance};

use super::context::ConfigContext;
use super::flash_config;
use super::section::Section;
use crate::setup::CacheSpec;

/// Scaling leaves at least this much DRAM, plus [`MIN_POOL_BYTES`] for each pool.
const MIN_DRAM_BYTES: u64 = 8 * MIB;
const MIN_POOL_BYTES: u64 = 4 * MIB;
const MAX_POOLS: u64 = 63;

pub fn read(config: &mut Section, context: &ConfigContext<'_>) -> Result<CacheSpec> {
    let mut spec = CacheSpec::default();
    let shares = pool_shares(config)?;
    let floor = MIN_DRAM_BYTES + MIN_POOL_BYTES * shares.len() as u64;
    let bytes = config.required("cacheSizeMB")?.saturating_mul(MIB);
    (spec.dram_bytes, spec.pool_shares) = (Some(context.scaled(bytes, floor)), shares);

    let allocator: String = config.or_default("allocator")?;
    spec.policy = match allocator.trim().to_uppercase().as_str() {
        "" | "LRU" | "LRU5B" => Policy::Lru,
        "LRU2Q" | "LRU5B2Q" => Policy::TwoQ,
        "TINYLFU" | "WTINYLFU" => Policy::TinyLfu,
        "S3FIFO" => Policy::S3Fifo,
        "SIEVE" => Policy::Sieve,
        _ => bail!(
            "the allocator {allocator:?} has no counterpart here; LRU, LRU2Q and TinyLFU have"
        ),
    };
    if spec.policy == Policy::Lru {
        spec.lru_refresh_time = config.take("lruRefreshSec")?.map(Duration::from_secs);
        // CacheLib inserts new items at 1 / 2^lruIpSpec of the queue's length from its tail.
        let halvings = config.positive("lruIpSpec")?;
        spec.lru_insertion_point =
            halvings.map(|halvings| 1.0 - 0.5f64.powi(halvings.min(32) as i32));
    }
    spec.classes = config.or_default("allocSizes")?;
    spec.rebalance = rebalance(config)?;
    flash_config::read(config, context, &mut spec.flash)?;
    Ok(spec)
}

/// Each pool's share of DRAM. Empty if one pool has all the memory.
fn pool_shares(config: &mut Section) -> Result<Vec<f64>> {
    let shares: Vec<f64> = config.take("poolSizes")?.unwrap_or(vec![1.0]);
    let count = config.take("numPools")?.unwrap_or(shares.len() as u64);
    ensure!(
        count == shares.len() as u64,
        "numPools is {count}, and poolSizes has {} entries",
        shares.len()
    );
    ensure!(
        (1..=MAX_POOLS).contains(&count),
        "numPools is {count}, and must be from 1 to {MAX_POOLS}"
    );
    let total: f64 = shares.iter().sum();
    ensure!(
        total < 1.01,
        "poolSizes add up to {total}, which is more than all the memory"
    );
    Ok(match shares[..] {
        [1.0] => Vec::new(),
        // Shares that were rounded may add up to a little over 1.
        _ => shares.iter().map(|share| share / total.max(1.0)).collect(),
    })
}

/// The rebalancing strategy. `None` selects slabtier's default, which replaces CacheBench's random
/// choice of slabs.
fn rebalance(config: &mut Section) -> Result<Option<Rebalance>> {
    if config.positive("poolRebalanceIntervalSec")?.is_none() {
        return Ok(Some(Rebalance::Off));
    }
    let strategy = match config.peek::<String>("rebalanceStrategy")?.as_deref() {
        Some("tail-age") => Rebalance::TailAge,
        Some("hits") => Rebalance::HitsPerSlab,
        Some("free-mem") => Rebalance::FreeMemory,
        Some("marginal-hits") => Rebalance::MarginalHits,
        _ => return Ok(None),
    };
    config.take::<String>("rebalanceStrategy")?;
    Ok(Some(strategy))
}
