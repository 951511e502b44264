//! foyer with flash: its block engine with direct I/O. Its io_uring thread polls, so that gets a
//! core of its own beside the one that makes the calls. Where callers use every core, its psync
//! engine is tried too.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use foldhash::fast::RandomState;
use foyer::{
    BlockEngineConfig, DeviceBuilder, FileDeviceBuilder, HybridCache, HybridCacheBuilder,
    HybridCachePolicy, HybridCacheProperties, IoEngineConfig, Location, PsyncIoEngineConfig,
    RecoverMode, S3FifoConfig, Source, UringIoEngineConfig,
};

use super::load_and_measure;
use crate::compare::concurrent::{self, shared_subject};
use crate::compare::row::Row;
use crate::compare::stage::{Stage, VALUE_BYTES};
use crate::compare::subject::{Checker, Subject};
use crate::compare::timing;
use crate::compare::trial::{Cores, FlashCounts, Sample, Trial, reserve};
use crate::compare::work::Work;
use crate::scratch::ScratchFile;
use crate::synthetic::Key;

/// More than the gets in flight, so that the ring is never the limit.
const IO_DEPTH: usize = 128;

#[derive(Clone)]
struct Hybrid {
    cache: HybridCache<Vec<u8>, Vec<u8>, RandomState>,
    flash_hits: Arc<AtomicU64>,
    /// Where its inserts go.
    location: Location,
}

pub fn run(trial: &Trial, cores: Cores, value_bytes: usize) -> Result<Vec<Sample>> {
    let work = Work::of(trial)?;
    let scratch = ScratchFile::create()?;
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(async {
            let io = uring().with_cpus(vec![cores.other as u32]);
            let hybrid = open(trial, value_bytes, io.boxed(), &scratch).await?;
            let samples = match trial.stage {
                Stage::Tail => measure_tails(trial, &work, &hybrid).await?,
                _ => load_and_measure(trial, work, &hybrid).await?,
            };
            hybrid.cache.close().await?;
            Ok(samples)
        })
}

/// Measures the trial on each I/O engine, and gives the faster one's sample of each row.
pub fn run_concurrent(trial: &Trial, value_bytes: usize) -> Result<Vec<Sample>> {
    let work = Work::of(trial)?;
    let run_on = |io: Box<dyn IoEngineConfig>| -> Result<Vec<Sample>> {
        let (scratch, runtime) = (ScratchFile::create()?, concurrent::runtime()?);
        let hybrid = Arc::new(runtime.block_on(open(trial, value_bytes, io, &scratch))?);
        let samples = concurrent::load_and_measure(&runtime, &trial.rows, &work, &hybrid)?;
        runtime.block_on(hybrid.cache.close())?;
        Ok(samples)
    };
    // psync goes first, because the polling thread may outlive its cache.
    let on_psync = run_on(PsyncIoEngineConfig::new().boxed())?;
    let on_uring = run_on(uring().boxed())?;
    Ok(on_psync.into_iter().zip(on_uring).map(faster).collect())
}

/// The sample with the higher rate, and the wrong values of both.
fn faster((one, other): (Sample, Sample)) -> Sample {
    let wrong_values = one.tally.wrong_values + other.tally.wrong_values;
    let mut sample = if one.figure > other.figure {
        one
    } else {
        other
    };
    sample.tally.wrong_values = wrong_values;
    sample
}

fn uring() -> UringIoEngineConfig {
    UringIoEngineConfig::new().with_io_depth(IO_DEPTH)
}

async fn measure_tails(trial: &Trial, on_flash: &Work, hybrid: &Hybrid) -> Result<Vec<Sample>> {
    let in_dram = Work::in_dram(trial)?;
    let [resident, stored] = [Location::InMem, Location::OnDisk].map(|location| Hybrid {
        location,
        ..hybrid.clone()
    });
    on_flash.load(&stored).await?;
    in_dram.load(&resident).await?;
    let mut samples = Vec::new();
    for &row in &trial.rows {
        samples.push(match row {
            Row::TailBusy => {
                timing::time_gets_among((&in_dram, &resident), (on_flash, hybrid)).await?
            }
            _ => in_dram.measure(row, &resident).await?,
        });
    }
    Ok(samples)
}

async fn open(
    trial: &Trial,
    value_bytes: usize,
    io: Box<dyn IoEngineConfig>,
    scratch: &ScratchFile,
) -> Result<Hybrid> {
    let flash_bytes = trial.flash_bytes(value_bytes);
    reserve(scratch, flash_bytes)?;
    let (items, item_bytes) = match trial.stage {
        Stage::Tail => (trial.capacity(), VALUE_BYTES),
        _ => (trial.flash_stage_capacity(), value_bytes),
    };
    let failure = || format!("cannot open foyer on {}", scratch.describe());
    let device = FileDeviceBuilder::new(scratch.path())
        .with_capacity(flash_bytes as usize)
        .with_direct(true)
        .build()
        .with_context(failure)?;
    let cache = HybridCacheBuilder::new()
        // Items are written once, while loading, so that no write competes with the timed reads.
        .with_policy(HybridCachePolicy::WriteOnInsertion)
        .with_flush_on_close(false)
        .memory(items as usize * item_bytes)
        .with_weighter(|_: &Vec<u8>, value: &Vec<u8>| value.len())
        .with_eviction_config(S3FifoConfig::default())
        .with_hash_builder(RandomState::default())
        .storage()
        .with_io_engine_config(io)
        .with_engine_config(BlockEngineConfig::new(device))
        .with_recover_mode(RecoverMode::None)
        .build()
        .await
        .with_context(failure)?;
    Ok(Hybrid {
        cache,
        flash_hits: Arc::default(),
        location: Location::Default,
    })
}

shared_subject!(Hybrid);

impl Subject for Hybrid {
    const DROPS_WRITES: bool = true;

    async fn get(&self, key: &Key, checker: &mut Checker) -> Result<()> {
        let entry = self.cache.get(&key[..]).await?;
        let from_flash = entry
            .as_ref()
            .is_some_and(|entry| entry.source() == Source::Disk);
        if from_flash {
            self.flash_hits.fetch_add(1, Relaxed);
        }
        checker.check(key, entry.as_ref().map(|entry| &entry.value()[..]));
        Ok(())
    }

    async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
        let properties = HybridCacheProperties::default().with_location(self.location);
        self.cache
            .insert_with_properties(key.to_vec(), value.to_vec(), properties);
        Ok(())
    }

    async fn settle(&self) -> Result<()> {
        self.cache.storage().wait().await;
        Ok(())
    }

    fn dram_items(&self) -> u64 {
        self.cache.memory().entries() as u64
    }

    fn flash_counts(&self) -> FlashCounts {
        let statistics = self.cache.statistics();
        FlashCounts {
            hits: self.flash_hits.load(Relaxed),
            reads: statistics.disk_read_ios() as u64,
            bytes_written: statistics.disk_write_bytes() as u64,
        }
    }
}
