//! The flags that describe a cache. Each overrides what a config says.

use std::time::Duration;

use clap::Args;
use slabtier::Policy;

use super::flash::FlashArgs;
use super::spec::CacheSpec;
use crate::units::{parse_count, parse_seconds, parse_size};

/// The settings that a sweep varies.
#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Cache")]
pub struct SweepSettings {
    /// DRAM budget [default: 64MiB, or enough for --items]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub dram: Option<u64>,

    /// Maximum number of items in DRAM
    #[arg(long, value_name = "N", value_parser = parse_count)]
    pub items: Option<u64>,

    /// Flash size, or 0 for none [default: 1GiB for the built-in workload, none for a trace]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub flash: Option<u64>,

    /// Eviction policy: lru, 2q, tinylfu, s3fifo or sieve [default: a config's, else slabtier's
    /// default]
    #[arg(long)]
    pub policy: Option<Policy>,
}

#[derive(Args)]
#[command(next_help_heading = "Cache")]
pub struct CacheArgs {
    /// Number of shards [default: 1 with --items, else chosen by the cache]
    #[arg(long, value_name = "N", value_parser = parse_count)]
    shards: Option<u64>,

    /// TTL of the items that are written without one, in seconds
    #[arg(long, value_name = "S", value_parser = parse_seconds)]
    ttl: Option<Duration>,

    /// Turn direct calls off: send every call from a thread or tokio task to its shard as a message
    #[arg(long)]
    messages_only: bool,

    #[command(flatten)]
    flash: FlashArgs,
}

impl CacheArgs {
    pub fn apply(&self, point: SweepSettings, spec: &mut CacheSpec) {
        spec.dram_bytes = point.dram.or(spec.dram_bytes);
        spec.max_items = point.items;
        spec.flash.bytes = point.flash.unwrap_or(spec.flash.bytes);
        spec.policy = point.policy.unwrap_or(spec.policy);
        spec.shards = self.shards;
        spec.default_ttl = self.ttl;
        spec.messages_only = self.messages_only;
        self.flash.apply(&mut spec.flash);
    }
}
