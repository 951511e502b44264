//! slabtier's side of `compare`: one shard with default settings, called from its own core
//! or, for the routed rows, from a thread on another.

use anyhow::{Context, Result};
use futures_lite::future::block_on;
use slabtier::{Blocking, Cache, Flash, Local, MIB, Stats};

use super::trial::{Cores, FlashCounts, Row, Sample, Stage, Trial, VALUE_BYTES};
use super::work::{Checker, Subject, Work};
use crate::host;
use crate::scratch::ScratchFile;
use crate::setup::ample_dram;
use crate::synthetic::{KEY_BYTES, Key};

const ITEM_BYTES: usize = KEY_BYTES + VALUE_BYTES;
/// Sizes the memory row's budget so that it holds about as many items as the peers do.
/// The row's figure comes from resident memory and the items really held.
const ESTIMATED_OVERHEAD_BYTES: u64 = 44;

pub fn run(trial: Trial, cores: Cores) -> Result<Vec<Sample>> {
    let mut work = Work::new(&trial)?;
    let (cache, _scratch) = open(&trial, cores)?;
    work = block_on(cache.spawn_on(
        0,
        |local| async move { work.load(&local).await.map(|()| work) },
    ))??;

    let mut samples = Vec::new();
    for row in trial.rows {
        let sample;
        (sample, work) = match row {
            Row::RoutedGet | Row::RoutedGetPoll | Row::RoutedGetMany => {
                let blocking = cache.blocking();
                host::on_core(cores.other, move || {
                    Ok((block_on(work.measure(row, &blocking)), work))
                })?
            }
            _ => block_on(cache.spawn_on(0, move |local| async move {
                (work.measure(row, &local).await, work)
            }))?,
        };
        samples.push(sample?);
    }
    block_on(cache.close())?;
    Ok(samples)
}

fn open(trial: &Trial, cores: Cores) -> Result<(Cache, Option<ScratchFile>)> {
    let builder = Cache::builder().warm_restart(false).cores([cores.owner]);
    let builder = match trial.stage {
        Stage::Dram | Stage::Polling => builder
            .dram(ample_dram(trial.capacity(), ITEM_BYTES, 1, 0))
            .max_items(trial.capacity())
            .poll_mode(trial.stage == Stage::Polling),
        Stage::Memory => {
            builder.dram((trial.items * (ITEM_BYTES as u64 + ESTIMATED_OVERHEAD_BYTES)).max(MIB))
        }
        Stage::Flash { value_bytes } => {
            let scratch = ScratchFile::create()?;
            let (items, item_bytes) = (trial.flash_stage_capacity(), KEY_BYTES + value_bytes);
            let flash_bytes = trial.flash_bytes(value_bytes);
            let flash = Flash::file(scratch.path(), flash_bytes)
                .wait_when_busy(true)
                .expected_item_bytes(item_bytes);
            let cache = builder
                .dram(ample_dram(items, item_bytes, 1, flash_bytes))
                .max_items(items)
                .flash(flash)
                .open()
                .with_context(|| format!("cannot open slabtier on {}", scratch.describe()))?;
            return Ok((cache, Some(scratch)));
        }
    };
    Ok((builder.open().context("cannot open slabtier")?, None))
}

impl Subject for Local {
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
