//! slabtier with a shard or two on chosen cores, called from those cores or, for the routed rows,
//! from a thread on another.

use std::time::Instant;

use anyhow::Result;
use futures_lite::future::block_on;
use slabtier::{Cache, Pool, Task};

use super::{ITEM_BYTES, OpenCache, budget_for, with_little_dram};
use crate::compare::row::Row;
use crate::compare::stage::Stage;
use crate::compare::timing;
use crate::compare::trial::{Cores, Sample, Trial};
use crate::compare::work::Work;
use crate::host;
use crate::setup::ample_dram;

/// In the tail stage, the pool of the items that stay in DRAM.
const RESIDENT: &str = "resident";

pub fn run(trial: &Trial, cores: Cores) -> Result<Vec<Sample>> {
    let work = Work::of(trial)?;
    let OpenCache { cache, _scratch } = open(trial, cores)?;
    let work = load(&cache, work)?;
    let samples = match trial.stage {
        Stage::TwoCores => trial
            .rows
            .iter()
            .map(|&row| measure_on_two(&cache, row, &work))
            .collect(),
        Stage::Tail | Stage::RoutedTail => measure_tails(&cache, trial, cores, &work),
        _ => measure(&cache, &trial.rows, cores, work),
    };
    block_on(cache.close())?;
    samples
}

fn load(cache: &Cache, work: Work) -> Result<Work> {
    block_on(cache.spawn_on(
        0,
        |local| async move { work.load(&local).await.map(|()| work) },
    ))?
}

fn start(cache: &Cache, shard: usize, row: Row, work: Work) -> Task<Result<(Sample, Work)>> {
    cache.spawn_on(shard, move |local| async move {
        Ok((work.measure(row, &local).await?, work))
    })
}

fn measure(cache: &Cache, rows: &[Row], cores: Cores, mut work: Work) -> Result<Vec<Sample>> {
    let mut samples = Vec::new();
    for &row in rows {
        let (sample, blocking);
        (sample, work) = if row.is_routed() {
            blocking = cache.blocking();
            host::on_core(cores.other, move || {
                Ok((block_on(work.measure(row, &blocking))?, work))
            })?
        } else {
            block_on(start(cache, 0, row, work))??
        };
        samples.push(sample);
    }
    Ok(samples)
}

fn measure_on_two(cache: &Cache, row: Row, work: &Work) -> Result<Sample> {
    let parts = [0, 1].map(|shard| {
        (
            shard,
            work.part(shard, |key| {
                row != Row::TwoOwn || cache.shard_of(key) == shard
            }),
        )
    });
    let [one, other] = parts.map(|(shard, work)| start(cache, shard, row, work));
    Ok(block_on(one)??.0.beside(block_on(other)??.0))
}

fn measure_tails(
    cache: &Cache,
    trial: &Trial,
    cores: Cores,
    on_flash: &Work,
) -> Result<Vec<Sample>> {
    let resident = cache.pool(RESIDENT)?;
    let in_dram = load(&resident, Work::in_dram(trial)?)?;
    let mut samples = Vec::new();
    for &row in &trial.rows {
        let (in_dram, on_flash) = (in_dram.clone(), on_flash.clone());
        if row == Row::TailBusy {
            samples.push(block_on(cache.spawn_on(0, |local| async move {
                timing::time_gets_among((&in_dram, &local.pool(RESIDENT)?), (&on_flash, &local))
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
            sample.tally.wrong_values += block_on(others)??.wrong_values;
        }
        samples.push(sample);
    }
    Ok(samples)
}

fn open(trial: &Trial, cores: Cores) -> Result<OpenCache> {
    let builder = Cache::builder().warm_restart(false).cores([cores.owner]);
    let is_routed = matches!(
        trial.stage,
        Stage::Routed | Stage::Polling | Stage::RoutedTail
    );
    let builder = builder.direct_calls(!is_routed);
    let resident_bytes = ample_dram(trial.capacity(), ITEM_BYTES, 2, 0);
    if let Some(value_bytes) = trial.stage.flash_value_bytes() {
        let builder = match trial.stage.is_of_tails() {
            true => builder
                .dram(resident_bytes + resident_bytes / 16)
                .pool(Pool::new(RESIDENT, resident_bytes)),
            false => with_little_dram(builder, trial, value_bytes, 1),
        };
        return OpenCache::for_flash_gets(builder, trial, value_bytes);
    }
    if let Some(items) = trial.items_when_full() {
        return OpenCache::in_dram(builder.dram(budget_for(items)));
    }
    let limited = builder.dram(resident_bytes).max_items(trial.capacity());
    OpenCache::in_dram(match trial.stage {
        Stage::TwoCores if cores.other == cores.owner => limited.shards(2),
        Stage::TwoCores => limited.cores([cores.owner, cores.other]),
        stage => limited.poll_mode(stage == Stage::Polling),
    })
}
