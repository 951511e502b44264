//! Runs the concurrent rows on slabtier as most programs open it: with a DRAM budget, and with the
//! default cores and shards.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use slabtier::{Cache, Flash};

use super::open::{TrialCache, budget_for, with_little_dram};
use crate::commands::compare::concurrent;
use crate::commands::compare::fixture::ConcurrentFixture;
use crate::commands::compare::trial::{Sample, Trial};
use crate::commands::compare::workload::TrialWorkload;
use crate::setup::ample_dram;
use crate::system::host;
use crate::workload::synthetic::KEY_BYTES;

const TTL: Duration = Duration::from_secs(3600);

pub fn run(trial: &Trial, contents: ConcurrentFixture) -> Result<Vec<Sample>> {
    let (workload, runtime) = (TrialWorkload::of(trial)?, concurrent::runtime()?);
    let TrialCache { cache, _scratch } = open(trial, contents)?;
    let handle = Arc::new(match contents {
        ConcurrentFixture::Expiring => cache.with_ttl(TTL),
        _ => cache.clone(),
    });
    let samples = concurrent::load_and_measure(&runtime, &trial.rows, &workload, &handle);
    runtime.block_on(cache.close())?;
    samples
}

fn open(trial: &Trial, contents: ConcurrentFixture) -> Result<TrialCache> {
    let (builder, most_shards) = (Cache::builder(), host::allowed_cores()?.len() as u64);
    let value_bytes = trial.fixture.dram_value_bytes();
    let ample = |flash_bytes: u64| {
        ample_dram(
            trial.capacity(),
            KEY_BYTES + value_bytes,
            most_shards,
            flash_bytes,
        )
    };
    match contents {
        ConcurrentFixture::Flash { value_bytes } => {
            let builder = with_little_dram(builder, trial, value_bytes, most_shards);
            TrialCache::for_flash_gets(builder, trial, value_bytes)
        }
        ConcurrentFixture::Hybrid => {
            let flash_bytes = trial.flash_bytes(value_bytes);
            TrialCache::with_flash(builder.dram(ample(flash_bytes)), |path| {
                Flash::file(path, flash_bytes)
            })
        }
        _ => {
            TrialCache::in_dram(builder.dram(trial.items_when_full().map_or(ample(0), budget_for)))
        }
    }
}
