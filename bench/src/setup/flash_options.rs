//! The settings of flash that both a flag and a config can give, and the one place that hands them
//! to the cache. Their serialized names are promised to users.

use std::time::Duration;

use clap::{Args, ValueEnum};
use serde::Serialize;
use serde_json::Value;
use slabtier::{Admission, AesXts, Engines, Flash, Reclaim, Reinsertion, WriteBudget};

use crate::units::{parse_count, parse_share, parse_size};

/// The cache's defaults.
pub const BUCKET_BYTES: u64 = 4096;
pub const LARGE_ITEM_BYTES: usize = 2048;
/// A value larger than a slab goes to flash in pieces, which may be as small as this. Each takes a
/// place in the index.
const PIECE_BYTES: usize = 4096;
/// The values are made up, so there is nothing to hide. A fixed key lets a kept file be used again.
const KEY: &[u8; 32] = b"slabtier-bench has no secret key";

#[derive(Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ReclaimName {
    Fifo,
    Lru,
}

/// What is not set is left to the cache.
#[derive(Args, Clone, Default, Serialize)]
#[command(next_help_heading = "Flash")]
pub struct FlashOptions {
    /// Encrypt flash with AES-XTS, under a key that is no secret
    #[arg(long)]
    pub encrypt: bool,

    /// Drop evicted items when flash cannot keep up, rather than have inserts wait
    #[arg(long)]
    pub drop_when_busy: bool,

    /// Usual size of a key with its value, which sizes the flash indexes [default: the
    /// workload's, if that is known]
    #[arg(long = "expected-item-size", value_name = "SIZE", value_parser = parse_size)]
    pub expected_item_bytes: Option<u64>,

    /// Share of flash that is for small items
    #[arg(long, value_name = "N")]
    pub small_percent: Option<u64>,

    /// Share of that which is a log in front of the buckets
    #[arg(long, value_name = "N")]
    pub log_percent: Option<u64>,

    /// Size from which a key with its value is a large item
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

    /// Regions that each shard empties ahead of need
    #[arg(long, value_name = "N")]
    pub clean_regions: Option<u64>,

    /// Which region is emptied to make room
    #[arg(long, value_enum, ignore_case = true)]
    pub reclaim: Option<ReclaimName>,

    /// Write again those of its items that flash has served this many times
    #[arg(long, value_name = "N")]
    pub reinsert_hits: Option<u8>,

    /// Write again this share of its items, chosen at random
    #[arg(long, value_name = "N", conflicts_with = "reinsert_hits")]
    pub reinsert_percent: Option<u32>,

    /// Admit only items that have at least this many seconds left to live
    #[arg(long, value_name = "S", value_parser = parse_count)]
    pub admit_min_ttl: Option<u64>,

    /// Admit only items that were used within this many seconds
    #[arg(long, value_name = "S", value_parser = parse_count)]
    pub admit_max_idle: Option<u64>,

    /// Admit a key only when it is evicted for the second time
    #[arg(long)]
    pub reject_first: bool,

    /// Admit only items whose learned chance of a hit is at least this, such as 0.35
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    pub admit_learned: Option<f64>,

    /// Admit only this share of the items, chosen at random
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    pub admit_probability: Option<f64>,

    /// Most bytes to write in a day, by the trace's clock if it has one
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub write_budget: Option<u64>,
}

impl FlashOptions {
    /// These, with `other` wherever they are silent.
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

    /// Those that are set, if any is.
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

    /// `item_bytes` are the workload's usual sizes.
    pub fn tune(&self, flash: Flash, item_bytes: &[usize]) -> Flash {
        flash
            .wait_when_busy(!self.drop_when_busy)
            .engines(self.engines(item_bytes))
            .maybe(Flash::encryption, self.encrypt.then(|| AesXts::new(KEY)))
            .maybe(Flash::admission, self.admission())
            .maybe(
                Flash::write_budget,
                self.write_budget.map(WriteBudget::bytes_per_day),
            )
    }

    /// An item must pass all the tests that are given.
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
            let usual = item_bytes.iter().copied().filter(is_its).min();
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
            .maybe(Engines::expected_small_bytes, expected(false))
            .maybe(Engines::expected_large_bytes, expected(true))
            .maybe(Engines::small_percent, percent(self.small_percent))
            .maybe(Engines::log_percent, percent(self.log_percent))
            .maybe(Engines::large_item_bytes, size(self.large_item_bytes))
            .maybe(Engines::bucket_bytes, size(self.bucket_bytes))
            .maybe(Engines::filter_bytes, size(self.filter_bytes))
            .maybe(Engines::region_bytes, size(self.region_bytes))
            .maybe(Engines::clean_regions, size(self.clean_regions))
            .maybe(Engines::reclaim, reclaim)
            .maybe(
                Engines::reinsertion,
                by_hits.or(self.reinsert_percent.map(Reinsertion::Percent)),
            )
    }
}

/// Lets a chain of a builder's calls skip the settings that were not given.
trait Maybe: Sized {
    fn maybe<T>(self, set: impl FnOnce(Self, T) -> Self, value: Option<T>) -> Self {
        match value {
            Some(value) => set(self, value),
            None => self,
        }
    }
}

impl<B> Maybe for B {}
