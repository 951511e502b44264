//! Runs slabtier with one or two shards on chosen cores. Calls come from those cores or, in the
//! routed rows, from a thread on another core.

use std::time::Instant;

use anyhow::Result;
use futures_lite::future::block_on;
use slabtier::{Cache, Pool, Task};

use super::open::{ITEM_BYTES, TrialCache, budget_for, with_little_dram};
use crate::commands::compare::fixture::Fixture;
use crate::commands::compare::measure::measure_row;
use crate::commands::compare::row::Row;
use crate::commands::compare::timing;
use crate::commands::compare::trial::{Sample, Trial, TrialCores};
use crate::commands::compare::workload::TrialWorkload;
use crate::setup::ample_dram;
use crate::system::host;

/// In the tail fixtures, the pool of the items that stay in DRAM.
const RESIDENT: &str = "resident";

pub fn run(trial: &Trial, cores: TrialCores) -> Result<Vec<Sample>> {
    let workload = TrialWorkload::of(trial)?;
    let TrialCache { cache, _scratch } = open(trial, cores)?;
    let workload = load(&cache, workload)?;
    let samples = match trial.fixture {
        Fixture::TwoCores => trial
            .rows
            .iter()
            .map(|&row| measure_on_two(&cache, row, &workload))
            .collect(),
        Fixture::Tail | Fixture::RoutedTail => measure_tails(&cache, trial, cores, &workload),
        _ => measure(&cache, &trial.rows, cores, workload),
    };
    block_on(cache.close())?;
    samples
}

fn load(cache: &Cache, workload: TrialWorkload) -> Result<TrialWorkload> {
    block_on(cache.spawn_on(0, |local| async move {
        workload.load(&local).await.map(|()| workload)
    }))?
}

fn start(
    cache: &Cache,
    shard: usize,
    row: Row,
    workload: TrialWorkload,
) -> Task<Result<(Sample, TrialWorkload)>> {
    cache.spawn_on(shard, move |local| async move {
        Ok((measure_row(row, &workload, &local).await?, workload))
    })
}

fn measure(
    cache: &Cache,
    rows: &[Row],
    cores: TrialCores,
    mut workload: TrialWorkload,
) -> Result<Vec<Sample>> {
    let mut samples = Vec::new();
    for &row in rows {
        let (sample, blocking);
        (sample, workload) = if row.is_routed() {
            blocking = cache.blocking();
            host::on_core(cores.other, move || {
                Ok((block_on(measure_row(row, &workload, &blocking))?, workload))
            })?
        } else {
            block_on(start(cache, 0, row, workload))??
        };
        samples.push(sample);
    }
    Ok(samples)
}

fn measure_on_two(cache: &Cache, row: Row, workload: &TrialWorkload) -> Result<Sample> {
    let parts = [0, 1].map(|shard| {
        (
            shard,
            workload.for_thread(shard, |key| {
                row != Row::TwoOwn || cache.shard_of(key) == shard
            }),
        )
    });
    let [one, other] = parts.map(|(shard, workload)| start(cache, shard, row, workload));
    Ok(block_on(one)??.0.merge_parallel(block_on(other)??.0))
}

fn measure_tails(
    cache: &Cache,
    trial: &Trial,
    cores: TrialCores,
    on_flash: &TrialWorkload,
) -> Result<Vec<Sample>> {
    let resident = cache.pool(RESIDENT)?;
    let in_dram = load(&resident, TrialWorkload::in_dram(trial)?)?;
    let mut samples = Vec::new();
    for &row in &trial.rows {
        let (in_dram, on_flash) = (in_dram.clone(), on_flash.clone());
        if row == Row::TailBusy {
            samples.push(block_on(cache.spawn_on(0, |local| async move {
                timing::time_hits_during_flash_gets(
                    (&in_dram, &local.pool(RESIDENT)?),
                    (&on_flash, &local),
                )
                .await
            }))??);
            continue;
        }
        let deadline = Instant::now() + trial.duration * 3 / 2;
        let others = (row == Row::RoutedTailBusy).then(|| {
            cache.spawn_on(0, move |local| async move {
                on_flash
                    .keep_in_flight(&local, deadline, async || Ok(()))
                    .await
            })
        });
        let mut sample = measure(&resident, &[row], cores, in_dram)?.remove(0);
        if let Some(others) = others {
            sample.counts.wrong_values += block_on(others)??.wrong_values;
        }
        samples.push(sample);
    }
    Ok(samples)
}

fn open(trial: &Trial, cores: TrialCores) -> Result<TrialCache> {
    let builder = Cache::builder().warm_restart(false).cores([cores.owner]);
    let is_routed = matches!(
        trial.fixture,
        Fixture::Routed | Fixture::Polling | Fixture::RoutedTail
    );
    let builder = builder.direct_calls(!is_routed);
    let resident_bytes = ample_dram(trial.capacity(), ITEM_BYTES, 2, 0);
    if let Some(value_bytes) = trial.fixture.flash_value_bytes() {
        let builder = match trial.fixture.measures_tail_latency() {
            true => builder
                .dram(resident_bytes + resident_bytes / 16)
                .pool(Pool::new(RESIDENT, resident_bytes)),
            false => with_little_dram(builder, trial, value_bytes, 1),
        };
        return TrialCache::for_flash_gets(builder, trial, value_bytes);
    }
    if let Some(items) = trial.items_when_full() {
        return TrialCache::in_dram(builder.dram(budget_for(items)));
    }
    let limited = builder.dram(resident_bytes).max_items(trial.capacity());
    TrialCache::in_dram(match trial.fixture {
        Fixture::TwoCores if cores.other == cores.owner => limited.shards(2),
        Fixture::TwoCores => limited.cores([cores.owner, cores.other]),
        fixture => limited.poll_mode(fixture == Fixture::Polling),
    })
}
