//! slabtier as most programs open it: with a budget, and its own choice of cores and shards.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use slabtier::{Cache, Flash};

use super::{OpenCache, budget_for, with_little_dram};
use crate::compare::concurrent;
use crate::compare::stage::Contents;
use crate::compare::trial::{Sample, Trial};
use crate::compare::work::Work;
use crate::host;
use crate::setup::ample_dram;
use crate::synthetic::KEY_BYTES;

const TTL: Duration = Duration::from_secs(3600);

pub fn run(trial: &Trial, contents: Contents) -> Result<Vec<Sample>> {
    let (work, runtime) = (Work::of(trial)?, concurrent::runtime()?);
    let OpenCache { cache, _scratch } = open(trial, contents)?;
    let handle = Arc::new(match contents {
        Contents::Expiring => cache.with_ttl(TTL),
        _ => cache.clone(),
    });
    let samples = concurrent::load_and_measure(&runtime, &trial.rows, &work, &handle);
    runtime.block_on(cache.close())?;
    samples
}

fn open(trial: &Trial, contents: Contents) -> Result<OpenCache> {
    let (builder, most_shards) = (Cache::builder(), host::allowed_cores()?.len() as u64);
    let value_bytes = trial.stage.dram_value_bytes();
    let ample = |flash_bytes: u64| {
        ample_dram(
            trial.capacity(),
            KEY_BYTES + value_bytes,
            most_shards,
            flash_bytes,
        )
    };
    match contents {
        Contents::Flash { value_bytes } => {
            let builder = with_little_dram(builder, trial, value_bytes, most_shards);
            OpenCache::for_flash_gets(builder, trial, value_bytes)
        }
        Contents::Hybrid => {
            let flash_bytes = trial.flash_bytes(value_bytes);
            OpenCache::with_flash(builder.dram(ample(flash_bytes)), |path| {
                Flash::file(path, flash_bytes)
            })
        }
        _ => OpenCache::in_dram(builder.dram(trial.items_when_full().map_or(ample(0), budget_for))),
    }
}
