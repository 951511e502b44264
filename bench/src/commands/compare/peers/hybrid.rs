//! foyer with flash, using its block engine with direct I/O. foyer's io_uring thread polls, so the
//! pinned rows give that thread its own core. In the concurrent rows, where callers use every core,
//! foyer's psync engine is measured too. Where io_uring is refused, every row uses psync.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use foldhash::fast::RandomState;
use foyer::{
    BlockEngineConfig, DeviceBuilder, FileDeviceBuilder, HybridCache, HybridCacheBuilder,
    HybridCachePolicy, HybridCacheProperties, IoEngineConfig, Location, PsyncIoEngineConfig,
    RecoverMode, S3FifoConfig, Source, UringIoEngineConfig,
};

use super::single::run_on_this_thread;
use crate::commands::compare::cache::{ComparedCache, ValueChecker};
use crate::commands::compare::concurrent::{self, impl_shared_cache};
use crate::commands::compare::fixture::{Fixture, VALUE_BYTES};
use crate::commands::compare::measure::measure_row;
use crate::commands::compare::row::Row;
use crate::commands::compare::timing;
use crate::commands::compare::trial::{FlashCounts, Sample, Trial, TrialCores, reserve};
use crate::commands::compare::workload::TrialWorkload;
use crate::system::host;
use crate::system::scratch::ScratchFile;
use crate::workload::synthetic::Key;

/// More than the gets in flight, so that the ring is never the limit.
const IO_DEPTH: usize = 128;

#[derive(Clone)]
struct FoyerHybrid {
    cache: HybridCache<Vec<u8>, Vec<u8>, RandomState>,
    flash_hits: Arc<AtomicU64>,
    /// The tier that this handle's inserts go to.
    location: Location,
}

pub fn run(trial: &Trial, cores: TrialCores, value_bytes: usize) -> Result<Vec<Sample>> {
    let workload = TrialWorkload::of(trial)?;
    let scratch = ScratchFile::create()?;
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        // psync runs on tokio's blocking threads, which would otherwise share the caller's core.
        .on_thread_start(move || _ = host::confine_to(&[cores.owner, cores.other]))
        .build()?
        .block_on(async {
            let io: Box<dyn IoEngineConfig> = match host::has_io_uring() {
                true => uring().with_cpus(vec![cores.other as u32]).boxed(),
                false => PsyncIoEngineConfig::new().boxed(),
            };
            let hybrid = open(trial, value_bytes, io, &scratch).await?;
            let samples = match trial.fixture {
                Fixture::Tail => measure_tails(trial, &workload, &hybrid).await?,
                _ => run_on_this_thread(trial, workload, &hybrid).await?,
            };
            hybrid.cache.close().await?;
            Ok(samples)
        })
}

/// Measures the trial on each I/O engine, and gives the faster one's sample of each row.
pub fn run_concurrent(trial: &Trial, value_bytes: usize) -> Result<Vec<Sample>> {
    let workload = TrialWorkload::of(trial)?;
    let run_on = |io: Box<dyn IoEngineConfig>| -> Result<Vec<Sample>> {
        let (scratch, runtime) = (ScratchFile::create()?, concurrent::runtime()?);
        let hybrid = Arc::new(runtime.block_on(open(trial, value_bytes, io, &scratch))?);
        let samples = concurrent::load_and_measure(&runtime, &trial.rows, &workload, &hybrid)?;
        runtime.block_on(hybrid.cache.close())?;
        Ok(samples)
    };
    // psync goes first, because the polling thread may outlive its cache.
    let on_psync = run_on(PsyncIoEngineConfig::new().boxed())?;
    if !host::has_io_uring() {
        return Ok(on_psync);
    }
    let on_uring = run_on(uring().boxed())?;
    Ok(on_psync.into_iter().zip(on_uring).map(faster).collect())
}

/// The sample with the higher rate, and the wrong values of both.
fn faster((one, other): (Sample, Sample)) -> Sample {
    let wrong_values = one.counts.wrong_values + other.counts.wrong_values;
    let mut sample = if one.figure > other.figure {
        one
    } else {
        other
    };
    sample.counts.wrong_values = wrong_values;
    sample
}

fn uring() -> UringIoEngineConfig {
    UringIoEngineConfig::new().with_io_depth(IO_DEPTH)
}

async fn measure_tails(
    trial: &Trial,
    on_flash: &TrialWorkload,
    hybrid: &FoyerHybrid,
) -> Result<Vec<Sample>> {
    let in_dram = TrialWorkload::in_dram(trial)?;
    let [resident, stored] = [Location::InMem, Location::OnDisk].map(|location| FoyerHybrid {
        location,
        ..hybrid.clone()
    });
    on_flash.load(&stored).await?;
    in_dram.load(&resident).await?;
    let mut samples = Vec::new();
    for &row in &trial.rows {
        samples.push(match row {
            Row::TailBusy => {
                timing::time_hits_during_flash_gets((&in_dram, &resident), (on_flash, hybrid))
                    .await?
            }
            _ => measure_row(row, &in_dram, &resident).await?,
        });
    }
    Ok(samples)
}

async fn open(
    trial: &Trial,
    value_bytes: usize,
    io: Box<dyn IoEngineConfig>,
    scratch: &ScratchFile,
) -> Result<FoyerHybrid> {
    let flash_bytes = trial.flash_bytes(value_bytes);
    reserve(scratch, flash_bytes)?;
    let (items, item_bytes) = match trial.fixture {
        Fixture::Tail => (trial.capacity(), VALUE_BYTES),
        _ => (trial.flash_fixture_capacity(), value_bytes),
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
    Ok(FoyerHybrid {
        cache,
        flash_hits: Arc::default(),
        location: Location::Default,
    })
}

impl_shared_cache!(FoyerHybrid);

impl ComparedCache for FoyerHybrid {
    const DROPS_WRITES: bool = true;

    async fn get(&self, key: &Key, checker: &mut ValueChecker) -> Result<()> {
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

    async fn finish_writes(&self) -> Result<()> {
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
