//! The flash settings of `cache_config`. A setting is reported as having no effect if the config
//! has no flash, or if it is a size that the cache cannot use.

use anyhow::Result;
use serde_json::Value;
use slabtier::{KIB, MIB};

use super::context::ConfigContext;
use super::section::Section;
use crate::setup::{BUCKET_BYTES, FlashOptions, FlashSpec, ReclaimName};
use crate::system::host;
use crate::units::SECONDS_PER_DAY;

/// Scaling leaves at least this much flash.
const MIN_FLASH_BYTES: u64 = 16 * MIB;
/// A region size is ignored if it would leave a shard with fewer regions than this.
const MIN_REGIONS: u64 = 8;
const BUCKET_OVERHEAD_BYTES: u64 = 64;
const MAX_REINSERTED_PERCENT: u64 = 90;

pub fn read(config: &mut Section, context: &ConfigContext<'_>, spec: &mut FlashSpec) -> Result<()> {
    let Some(mib_each) = config.positive("nvmCacheSizeMB")? else {
        return Ok(());
    };
    // The size applies to each path. Only the number of paths is used.
    let paths = config.peek::<Value>("nvmCachePaths")?;
    let devices = paths
        .as_ref()
        .and_then(Value::as_array)
        .map_or(1, Vec::len)
        .max(1);
    let bytes = mib_each.saturating_mul(MIB).saturating_mul(devices as u64);
    spec.bytes = context.scaled(bytes, MIN_FLASH_BYTES);
    spec.options.encrypt = config.or_default("navyEncryption")?;
    read_admission(config, &mut spec.options)?;
    read_buckets(config, &mut spec.options)?;
    read_regions(config, spec)
}

fn read_admission(config: &mut Section, options: &mut FlashOptions) -> Result<()> {
    options.admit_min_ttl = config.positive("memoryOnlyTTL")?;
    options.admit_max_idle = config.positive("nvmAdmissionRetentionTimeThreshold")?;
    let mib_per_second = config.positive("navyAdmissionWriteRateMB")?;
    options.write_budget = mib_per_second.map(|mib| mib.saturating_mul(MIB * SECONDS_PER_DAY));
    Ok(())
}

fn read_buckets(config: &mut Section, options: &mut FlashOptions) -> Result<()> {
    options.small_percent = config.take("navyBigHashSizePct")?;
    let is_a_bucket = |bytes: u64| bytes.is_power_of_two() && (4 * KIB..=32 * KIB).contains(&bytes);
    options.bucket_bytes = config.take_if("navyBigHashBucketSize", is_a_bucket)?;
    let bucket_bytes = options.bucket_bytes.unwrap_or(BUCKET_BYTES);
    let is_a_filter = |bytes: u64| (1..=bucket_bytes / 8).contains(&bytes);
    options.filter_bytes = config.take_if("navyBloomFilterPerBucketSize", is_a_filter)?;
    let largest_small = config.take::<u64>("navySmallItemMaxSize")?;
    options.large_item_bytes =
        largest_small.map(|bytes| bytes.min(bucket_bytes - BUCKET_OVERHEAD_BYTES));
    Ok(())
}

fn read_regions(config: &mut Section, spec: &mut FlashSpec) -> Result<()> {
    let options = &mut spec.options;
    let large_percent = 100u64.saturating_sub(options.small_percent.unwrap_or(50));
    let shards = host::allowed_cores()?.len() as u64;
    let shard_bytes = spec.bytes / 100 * large_percent / shards;
    let fits =
        |mib: u64| mib.is_power_of_two() && mib <= (shard_bytes / MIB / MIN_REGIONS).min(256);
    options.region_bytes = config
        .take_if("navyRegionSizeMB", fits)?
        .map(|mib| mib * MIB);
    // The count is for the whole device, and a shard can keep at most half of its regions clean.
    let most = (shard_bytes / MIB).clamp(1, MIN_REGIONS / 2);
    let clean: Option<u64> = config.take("navyCleanRegions")?;
    options.clean_regions = clean.map(|count| count.div_ceil(shards).min(most));

    let segments: Vec<f64> = config.or_default("navySegmentedFifoSegmentRatio")?;
    options.reclaim = Some(if segments.is_empty() {
        ReclaimName::Lru
    } else {
        ReclaimName::Fifo
    });
    let hits = config.positive("navyHitsReinsertionThreshold")?;
    options.reinsert_hits = hits.map(|hits| hits.min(u8::MAX.into()) as u8);
    let percent = config.positive("navyProbabilityReinsertionThreshold")?;
    options.reinsert_percent = percent.map(|percent| percent.min(MAX_REINSERTED_PERCENT) as u32);
    Ok(())
}
