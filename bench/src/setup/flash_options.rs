//! The flash settings that a flag or a config can give, and the code that passes them to the cache.
//! The serialized field names are part of the documented JSON output.

use std::time::Duration;

use clap::{Args, ValueEnum};
use serde::Serialize;
use serde_json::Value;
use slabtier::{Admission, AesXts, Engines, Flash, Reclaim, Reinsertion, WriteBudget};

use crate::units::{parse_count, parse_share, parse_size};

/// slabtier's default size of a bucket.
pub const BUCKET_BYTES: u64 = 4096;
/// slabtier's default for the smallest size of a large item.
pub const LARGE_ITEM_BYTES: usize = 2048;
/// A value larger than a slab goes to flash in pieces, which may be as small as this. Each piece
/// needs its own entry in the flash index.
const PIECE_BYTES: usize = 4096;
/// The values are synthetic, so the key need not be secret. A fixed key lets a flash file be
/// reused.
const KEY: &[u8; 32] = b"slabtier-bench has no secret key";

#[derive(Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ReclaimName {
    Fifo,
    Lru,
}

/// A setting that is not given keeps slabtier's default.
#[derive(Args, Clone, Default, Serialize)]
#[command(next_help_heading = "Flash")]
pub struct FlashOptions {
    /// Encrypt flash with AES-XTS, using a fixed key that is not secret
    #[arg(long)]
    pub encrypt: bool,

    /// Drop evicted items when flash cannot keep up, instead of making inserts wait
    #[arg(long)]
    pub drop_when_busy: bool,

    /// Usual size of a key with its value, which sizes the flash indexes [default: the
    /// workload's, if that is known]
    #[arg(long = "expected-item-size", value_name = "SIZE", value_parser = parse_size)]
    pub expected_item_bytes: Option<u64>,

    /// Percentage of flash that holds small items
    #[arg(long, value_name = "N")]
    pub small_percent: Option<u64>,

    /// Percentage of the small items' space that is used as a log in front of the buckets
    #[arg(long, value_name = "N")]
    pub log_percent: Option<u64>,

    /// Smallest size of a key with its value that counts as a large item
    #[arg(long = "large-item-size", value_name = "SIZE", value_parser = parse_size)]
    pub large_item_bytes: Option<u64>,

    /// Size of a bucket of small items
    #[arg(long = "bucket-size", value_name = "SIZE", value_parser = parse_size)]
    pub bucket_bytes: Option<u64>,

    /// DRAM for each bucket's Bloom filter
    #[arg(long = "filter-size", value_name = "SIZE", value_parser = parse_size)]
    pub filter_bytes: Option<u64>,

    /// Size of a region of large items
    #[arg(long = "region-size", value_name = "SIZE", value_parser = parse_size)]
    pub region_bytes: Option<u64>,

    /// Number of regions that each shard reclaims in advance
    #[arg(long, value_name = "N")]
    pub clean_regions: Option<u64>,

    /// Which region to reclaim when flash is full
    #[arg(long, value_enum, ignore_case = true)]
    pub reclaim: Option<ReclaimName>,

    /// When a region is reclaimed, rewrite its items that had at least this many flash hits
    #[arg(long, value_name = "N")]
    pub reinsert_hits: Option<u8>,

    /// When a region is reclaimed, rewrite this percentage of its items, chosen at random
    #[arg(long, value_name = "N", conflicts_with = "reinsert_hits")]
    pub reinsert_percent: Option<u32>,

    /// Admit to flash only items with at least this many seconds of their TTL left
    #[arg(long, value_name = "S", value_parser = parse_count)]
    pub admit_min_ttl: Option<u64>,

    /// Admit to flash only items that were used within this many seconds
    #[arg(long, value_name = "S", value_parser = parse_count)]
    pub admit_max_idle: Option<u64>,

    /// Admit a key to flash only when it is evicted for the second time
    #[arg(long)]
    pub reject_first: bool,

    /// Admit to flash only items whose learned chance of a hit is at least this, such as 0.35
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    pub admit_learned: Option<f64>,

    /// Admit to flash only this share of the items, chosen at random
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    pub admit_probability: Option<f64>,

    /// Maximum bytes to write to flash in a day. A trace with times supplies the clock
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub write_budget: Option<u64>,
}

impl FlashOptions {
    /// These options, with those of `other` wherever these are not set.
    pub fn or(&self, other: &Self) -> Self {
        let has_reinsertion = self.reinsert_hits.is_some() || self.reinsert_percent.is_some();
        let reinsertion = if has_reinsertion { self } else { other };
        Self {
            encrypt: self.encrypt || other.encrypt,
            drop_when_busy: self.drop_when_busy || other.drop_when_busy,
            expected_item_bytes: self.expected_item_bytes.or(other.expected_item_bytes),
            small_percent: self.small_percent.or(other.small_percent),
            log_percent: self.log_percent.or(other.log_percent),
            large_item_bytes: self.large_item_bytes.or(other.large_item_bytes),
            bucket_bytes: self.bucket_bytes.or(other.bucket_bytes),
            filter_bytes: self.filter_bytes.or(other.filter_bytes),
            region_bytes: self.region_bytes.or(other.region_bytes),
            clean_regions: self.clean_regions.or(other.clean_regions),
            reclaim: self.reclaim.or(other.reclaim),
            reinsert_hits: reinsertion.reinsert_hits,
            reinsert_percent: reinsertion.reinsert_percent,
            admit_min_ttl: self.admit_min_ttl.or(other.admit_min_ttl),
            admit_max_idle: self.admit_max_idle.or(other.admit_max_idle),
            reject_first: self.reject_first || other.reject_first,
            admit_learned: self.admit_learned.or(other.admit_learned),
            admit_probability: self.admit_probability.or(other.admit_probability),
            write_budget: self.write_budget.or(other.write_budget),
        }
    }

    /// Lists the options that are set, or returns `None` if none is.
    pub fn describe(&self) -> Option<String> {
        let all = serde_json::to_value(self).ok()?;
        let word = |(name, value): (&String, &Value)| match value {
            Value::Null | Value::Bool(false) => None,
            Value::Bool(true) => Some(name.clone()),
            value => Some(format!("{name} {value}").replace('"', "")),
        };
        let words: Vec<String> = all.as_object()?.iter().filter_map(word).collect();
        (!words.is_empty()).then(|| words.join(", ").replace('_', " "))
    }

    /// Applies the options to `flash`. `item_bytes` are the workload's usual sizes of an item.
    pub fn apply_to(&self, flash: Flash, item_bytes: &[usize]) -> Flash {
        flash
            .wait_when_busy(!self.drop_when_busy)
            .engines(self.engines(item_bytes))
            .set_if_some(Flash::encryption, self.encrypt.then(|| AesXts::new(KEY)))
            .set_if_some(Flash::admission, self.admission())
            .set_if_some(
                Flash::write_budget,
                self.write_budget.map(WriteBudget::bytes_per_day),
            )
    }

    /// Combines the admission policies that are set. An item must pass all of them.
    fn admission(&self) -> Option<Admission> {
        let tests = [
            self.admit_min_ttl
                .map(Duration::from_secs)
                .map(Admission::min_ttl),
            self.admit_max_idle
                .map(Duration::from_secs)
                .map(Admission::max_idle),
            self.reject_first.then(Admission::reject_first),
            self.admit_learned.map(Admission::learned),
            self.admit_probability.map(Admission::probability),
        ];
        tests.into_iter().flatten().reduce(Admission::and)
    }

    fn engines(&self, item_bytes: &[usize]) -> Engines {
        let threshold = self
            .large_item_bytes
            .map_or(LARGE_ITEM_BYTES, |bytes| bytes as usize);
        let expected = |is_large: bool| {
            let is_its = |bytes: &usize| (*bytes >= threshold) == is_large;
            let given = self
                .expected_item_bytes
                .map(|bytes| bytes as usize)
                .filter(is_its);
            // Only a fixed split needs a guess. Otherwise the indexes follow the items.
            let usual = (self.small_percent).and(item_bytes.iter().copied().filter(is_its).min());
            given.or(usual.map(|bytes| bytes.min(PIECE_BYTES)))
        };
        let size = |number: Option<u64>| number.map(|number| number as usize);
        let percent = |number: Option<u64>| number.map(|number| number.min(u32::MAX.into()) as u32);
        let reclaim = self.reclaim.map(|name| match name {
            ReclaimName::Fifo => Reclaim::Fifo,
            ReclaimName::Lru => Reclaim::Lru,
        });
        let by_hits = self.reinsert_hits.map(Reinsertion::Hits);
        Engines::new()
            .set_if_some(Engines::expected_small_bytes, expected(false))
            .set_if_some(Engines::expected_large_bytes, expected(true))
            .set_if_some(Engines::small_percent, percent(self.small_percent))
            .set_if_some(Engines::log_percent, percent(self.log_percent))
            .set_if_some(Engines::large_item_bytes, size(self.large_item_bytes))
            .set_if_some(Engines::bucket_bytes, size(self.bucket_bytes))
            .set_if_some(Engines::filter_bytes, size(self.filter_bytes))
            .set_if_some(Engines::region_bytes, size(self.region_bytes))
            .set_if_some(Engines::clean_regions, size(self.clean_regions))
            .set_if_some(Engines::reclaim, reclaim)
            .set_if_some(
                Engines::reinsertion,
                by_hits.or(self.reinsert_percent.map(Reinsertion::Percent)),
            )
    }
}

/// Lets a sequence of builder calls skip the settings that were not given.
trait SetIfSome: Sized {
    fn set_if_some<T>(self, set: impl FnOnce(Self, T) -> Self, value: Option<T>) -> Self {
        match value {
            Some(value) => set(self, value),
            None => self,
        }
    }
}

impl<B> SetIfSome for B {}
