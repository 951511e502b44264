//! slabtier's side of `compare`, and what its two placements have in common.

mod defaults;
mod handles;
mod pinned;

use std::path::PathBuf;

use anyhow::{Context, Result};
use slabtier::{Builder, Cache, Flash, MIB};

use super::stage::{Stage, VALUE_BYTES};
use super::trial::{Cores, Sample, Trial};
use crate::scratch::ScratchFile;
use crate::setup::ample_dram;
use crate::synthetic::KEY_BYTES;

const ITEM_BYTES: usize = KEY_BYTES + VALUE_BYTES;
const ESTIMATED_OVERHEAD_BYTES: u64 = 44;

pub fn run(trial: &Trial, cores: Cores) -> Result<Vec<Sample>> {
    match trial.stage {
        Stage::Concurrent(contents) => defaults::run(trial, contents),
        _ => pinned::run(trial, cores),
    }
}

/// A DRAM budget that holds about `items`. Rows report from the items that are really held.
fn budget_for(items: u64) -> u64 {
    (items * (ITEM_BYTES as u64 + ESTIMATED_OVERHEAD_BYTES)).max(MIB)
}

/// Lets DRAM hold so few of a flash stage's items that nearly every get goes to flash.
fn with_little_dram(builder: Builder, trial: &Trial, value_bytes: usize, shards: u64) -> Builder {
    let (items, flash_bytes) = (trial.flash_stage_capacity(), trial.flash_bytes(value_bytes));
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
struct OpenCache {
    cache: Cache,
    _scratch: Option<ScratchFile>,
}

impl OpenCache {
    fn in_dram(builder: Builder) -> Result<Self> {
        let cache = builder.open().context("cannot open slabtier")?;
        Ok(Self {
            cache,
            _scratch: None,
        })
    }

    /// `flash` is given the path of a temporary file.
    fn with_flash(builder: Builder, flash: impl FnOnce(PathBuf) -> Flash) -> Result<Self> {
        let scratch = ScratchFile::create()?;
        let cache = builder.flash(flash(scratch.path())).open();
        let cache =
            cache.with_context(|| format!("cannot open slabtier on {}", scratch.describe()))?;
        Ok(Self {
            cache,
            _scratch: Some(scratch),
        })
    }

    /// With flash that loses none of the trial's items while they are loaded.
    fn for_flash_gets(builder: Builder, trial: &Trial, value_bytes: usize) -> Result<Self> {
        Self::with_flash(builder, |path| {
            Flash::file(path, trial.flash_bytes(value_bytes))
                .wait_when_busy(true)
                .expected_item_bytes(KEY_BYTES + value_bytes)
        })
    }
}
