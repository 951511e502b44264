//! slabtier's side of `compare`: a shard or two with default settings, called from their own cores
//! or, for the routed rows, from a thread on another.

use std::time::Instant;

use anyhow::{Context, Result};
use futures_lite::future::block_on;
use slabtier::{Blocking, Cache, Flash, Local, MIB, Pool, Stats, Task};

use super::row::{Row, Stage, VALUE_BYTES};
use super::subject::{Checker, Subject};
use super::timing;
use super::trial::{Cores, FlashCounts, Sample, Trial};
use super::work::Work;
use crate::host;
use crate::scratch::ScratchFile;
use crate::setup::ample_dram;
use crate::synthetic::{KEY_BYTES, Key};

const ITEM_BYTES: usize = KEY_BYTES + VALUE_BYTES;
/// Sizes the memory row's budget so that it holds about as many items as the peers do.
/// The row's figure comes from resident memory and the items really held.
const ESTIMATED_OVERHEAD_BYTES: u64 = 44;
/// In the tail stage, the pool of the items that stay in DRAM.
const RESIDENT: &str = "resident";

pub fn run(trial: &Trial, cores: Cores) -> Result<Vec<Sample>> {
    let mut work = match trial.stage.flash_value_bytes() {
        Some(value_bytes) => Work::on_flash(trial, value_bytes)?,
        None => Work::in_dram(trial)?,
    };
    let (cache, _scratch) = open(trial, cores)?;
    work = load(&cache, work)?;
    let samples = match trial.stage {
        Stage::TwoCores => trial
            .rows
            .iter()
            .map(|&row| measure_on_two(&cache, row, &work))
            .collect(),
        Stage::Tail => measure_tails(&cache, trial, cores, &work),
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

fn open(trial: &Trial, cores: Cores) -> Result<(Cache, Option<ScratchFile>)> {
    let builder = Cache::builder().warm_restart(false).cores([cores.owner]);
    let resident_bytes = ample_dram(trial.capacity(), ITEM_BYTES, 2, 0);
    let Some(value_bytes) = trial.stage.flash_value_bytes() else {
        let limited = builder
            .clone()
            .dram(resident_bytes)
            .max_items(trial.capacity());
        let builder = match trial.stage {
            stage if stage.is_of_memory() => builder
                .dram((trial.items * (ITEM_BYTES as u64 + ESTIMATED_OVERHEAD_BYTES)).max(MIB)),
            Stage::TwoCores if cores.other == cores.owner => limited.shards(2),
            Stage::TwoCores => limited.cores([cores.owner, cores.other]),
            stage => limited.poll_mode(stage == Stage::Polling),
        };
        return Ok((builder.open().context("cannot open slabtier")?, None));
    };
    let scratch = ScratchFile::create()?;
    let (items, item_bytes) = (trial.flash_stage_capacity(), KEY_BYTES + value_bytes);
    let flash_bytes = trial.flash_bytes(value_bytes);
    let flash = Flash::file(scratch.path(), flash_bytes)
        .wait_when_busy(true)
        .expected_item_bytes(item_bytes);
    let dram_bytes = ample_dram(items, item_bytes, 1, flash_bytes);
    let builder = match trial.stage {
        Stage::Tail => builder
            .dram(resident_bytes + resident_bytes / 16)
            .pool(Pool::new(RESIDENT, resident_bytes)),
        _ => builder.dram(dram_bytes).max_items(items),
    };
    let cache = builder.flash(flash).open();
    let cache = cache.with_context(|| format!("cannot open slabtier on {}", scratch.describe()))?;
    Ok((cache, Some(scratch)))
}

impl Subject for Local {
    const ROUTES: bool = true;

    #[inline]
    async fn get(&self, key: &Key, checker: &mut Checker) -> Result<()> {
        checker.check(key, Local::get(self, key).await?.as_deref());
        Ok(())
    }

    #[inline]
    async fn get_many(&self, keys: &[Key], checker: &mut Checker) -> Result<()> {
        checker.check_many(keys, Local::get_many(self, keys).await?)
    }

    #[inline]
    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
        Ok(Local::insert(self, key, value).await?)
    }

    async fn settle(&self) -> Result<()> {
        Ok(self.flush().await?)
    }

    fn dram_items(&self) -> u64 {
        self.stats().dram_items
    }

    fn flash_counts(&self) -> FlashCounts {
        let Stats {
            flash_hits,
            flash_reads,
            flash_bytes_written,
            ..
        } = self.stats();
        FlashCounts {
            hits: flash_hits,
            reads: flash_reads,
            bytes_written: flash_bytes_written,
        }
    }
}

impl Subject for Blocking {
    #[inline]
    async fn get(&self, key: &Key, checker: &mut Checker) -> Result<()> {
        checker.check(key, Blocking::get(self, key)?.as_deref());
        Ok(())
    }

    #[inline]
    async fn get_many(&self, keys: &[Key], checker: &mut Checker) -> Result<()> {
        checker.check_many(keys, Blocking::get_many(self, keys)?)
    }

    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
        Ok(Blocking::insert(self, key, value)?)
    }

    fn dram_items(&self) -> u64 {
        self.stats().dram_items
    }
}
