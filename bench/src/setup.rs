//! The cache flags that `run` and `replay` share, and the cache that they open.
//! Every default that depends on another flag is decided here.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use slabtier::{Cache, Flash, GIB, MIB, Policy};

use crate::scratch::ScratchFile;
use crate::units::{self, parse_count, parse_size};

const DEFAULT_DRAM_BYTES: u64 = 64 * MIB;
const MAX_VALUE_BYTES: u64 = GIB;

#[derive(Clone, Copy, ValueEnum)]
enum PolicyName {
    Lru,
    S3fifo,
}

#[derive(Args)]
#[command(next_help_heading = "Cache")]
pub struct CacheArgs {
    /// DRAM budget [default: 64MiB, or enough for --items]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    dram: Option<u64>,

    /// Most items that DRAM may hold
    #[arg(long, value_name = "N", value_parser = parse_count)]
    items: Option<u64>,

    /// Flash size, or 0 for none [default: 1GiB for run, none for replay]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    flash: Option<u64>,

    /// Flash file, which is kept afterwards [default: a temporary file]
    #[arg(long, value_name = "PATH")]
    flash_path: Option<PathBuf>,

    /// Destroy whatever --flash-path holds, even if it is not a slabtier cache
    #[arg(long, requires = "flash_path")]
    overwrite: bool,

    /// Bytes in each value [default: 4000 for run, 100 for replay]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    value_size: Option<u64>,

    /// Number of shards [default: 1 with --items, else chosen by the cache]
    #[arg(long, value_name = "N", value_parser = parse_count)]
    shards: Option<u64>,

    /// Eviction policy [default: the cache's own]
    #[arg(long, value_enum, ignore_case = true)]
    policy: Option<PolicyName>,
}

/// What a command assumes where the flags are silent.
pub struct Defaults {
    pub flash_bytes: u64,
    pub value_bytes: u64,
}

/// An open cache, and the settings that it was given.
pub struct Setup {
    pub cache: Cache,
    pub dram_bytes: u64,
    pub flash_bytes: u64,
    pub value_bytes: usize,
    /// The settings in words.
    pub description: String,
    _scratch: Option<ScratchFile>,
}

impl CacheArgs {
    /// Whether a count of items is DRAM's only limit.
    pub fn is_limited_by_items_alone(&self) -> bool {
        self.items.is_some() && self.dram.is_none()
    }

    pub fn value_bytes(&self, defaults: &Defaults) -> Result<usize> {
        let bytes = self.value_size.unwrap_or(defaults.value_bytes);
        ensure!(
            bytes <= MAX_VALUE_BYTES,
            "--value-size is over {}",
            units::size(MAX_VALUE_BYTES)
        );
        Ok(bytes as usize)
    }

    /// Opens a cache for keys of about `key_bytes`. Its inserts wait for flash.
    pub fn open(&self, defaults: &Defaults, key_bytes: usize) -> Result<Setup> {
        let value_bytes = self.value_bytes(defaults)?;
        let item_bytes = key_bytes + value_bytes;
        let flash_bytes = self.flash.unwrap_or(defaults.flash_bytes);
        ensure!(
            flash_bytes > 0 || self.flash_path.is_none(),
            "--flash-path needs a flash size, such as --flash 1GiB"
        );
        // The limit on items is split over the shards, so only one shard applies it exactly.
        let shards = self.shards.or(self.items.map(|_| 1));
        let dram_bytes = match (self.dram, self.items) {
            (Some(bytes), _) => bytes,
            (None, Some(items)) => ample_dram(items, item_bytes, shards.unwrap_or(1), flash_bytes),
            (None, None) => DEFAULT_DRAM_BYTES,
        };

        let mut builder = Cache::builder().dram(dram_bytes);
        let mut description = format!("{} of DRAM", units::size(dram_bytes));
        if let Some(items) = self.items {
            builder = builder.max_items(items);
            description += &format!(" for at most {} items", units::count(items));
        }
        if let Some(shards) = shards {
            builder = builder.shards(usize::try_from(shards)?);
        }
        if let Some(policy) = self.policy {
            builder = builder.policy(match policy {
                PolicyName::Lru => Policy::Lru,
                PolicyName::S3fifo => Policy::S3Fifo,
            });
        }
        let mut scratch = None;
        if flash_bytes > 0 {
            let (path, place) = match &self.flash_path {
                Some(path) => (path.clone(), path.display().to_string()),
                None => {
                    let file = scratch.insert(ScratchFile::create()?);
                    (file.path(), file.describe())
                }
            };
            builder = builder.flash(
                Flash::file(path, flash_bytes)
                    .wait_when_busy(true)
                    .overwrite(self.overwrite)
                    .expected_item_bytes(item_bytes),
            );
            description += &format!(", {} of flash in {place}", units::size(flash_bytes));
        }

        let cache = builder
            .open()
            .with_context(|| format!("cannot open a cache with {description}"))?;
        ensure!(
            item_bytes <= cache.max_item_bytes(),
            "this cache takes items of up to {} bytes, not {item_bytes}: \
             lower --value-size or raise --dram",
            cache.max_item_bytes()
        );
        Ok(Setup {
            cache,
            dram_bytes,
            flash_bytes,
            value_bytes,
            description,
            _scratch: scratch,
        })
    }
}

/// A budget under which `items` is reached first. The cache touches memory only as it
/// needs it, so the margin is free.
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
