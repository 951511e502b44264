//! Opens slabtier for a trial, with a DRAM budget and a flash file to suit.

use std::path::PathBuf;

use anyhow::{Context, Result};
use slabtier::{Builder, Cache, Flash, MIB};

use crate::commands::compare::fixture::VALUE_BYTES;
use crate::commands::compare::trial::Trial;
use crate::setup::ample_dram;
use crate::system::scratch::ScratchFile;
use crate::workload::synthetic::KEY_BYTES;

pub const ITEM_BYTES: usize = KEY_BYTES + VALUE_BYTES;

const ESTIMATED_OVERHEAD_BYTES: u64 = 44;

/// A DRAM budget that holds about `items`. Rows compute their figures from the number of items that
/// the cache really holds.
pub fn budget_for(items: u64) -> u64 {
    (items * (ITEM_BYTES as u64 + ESTIMATED_OVERHEAD_BYTES)).max(MIB)
}

/// Limits DRAM to so few of a flash fixture's items that nearly every get reads from flash.
pub fn with_little_dram(
    builder: Builder,
    trial: &Trial,
    value_bytes: usize,
    shards: u64,
) -> Builder {
    let (items, flash_bytes) = (
        trial.flash_fixture_capacity(),
        trial.flash_bytes(value_bytes),
    );
    builder
        .dram(ample_dram(
            items,
            KEY_BYTES + value_bytes,
            shards,
            flash_bytes,
        ))
        .max_items(items)
}

/// A cache, and its flash file if it has one.
pub struct TrialCache {
    pub cache: Cache,
    pub _scratch: Option<ScratchFile>,
}

impl TrialCache {
    pub fn in_dram(builder: Builder) -> Result<Self> {
        let cache = builder.open().context("cannot open slabtier")?;
        Ok(Self {
            cache,
            _scratch: None,
        })
    }

    /// Opens a cache with the flash tier that `flash` builds, given the path of a temporary file.
    pub fn with_flash(builder: Builder, flash: impl FnOnce(PathBuf) -> Flash) -> Result<Self> {
        let scratch = ScratchFile::create()?;
        let cache = builder.flash(flash(scratch.path())).open();
        let cache =
            cache.with_context(|| format!("cannot open slabtier on {}", scratch.describe()))?;
        Ok(Self {
            cache,
            _scratch: Some(scratch),
        })
    }

    /// Opens a cache whose flash loses none of the trial's items while they are loaded.
    pub fn for_flash_gets(builder: Builder, trial: &Trial, value_bytes: usize) -> Result<Self> {
        Self::with_flash(builder, |path| {
            Flash::file(path, trial.flash_bytes(value_bytes)).wait_when_busy(true)
        })
    }
}
