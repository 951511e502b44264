//! Runs scenarios: opens the workload and the cache, starts the driver, and builds the report.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use futures_lite::future::block_on;
use slabtier::Cache;

use super::spec::{Scenario, WorkloadSpec};
use crate::driver::check::WriteHistory;
use crate::driver::{self, CacheClients, ClientPool, Dispatch, Pace, RunInput, RunLimits};
use crate::report::{RunFacts, RunReport};
use crate::request::MAX_VALUE_BYTES;
use crate::setup::{CacheSetup, TraceClock};
use crate::system::{host, interrupt, terminal};
use crate::units;
use crate::workload::synthetic::KEY_BYTES;
use crate::workload::{BuiltInWorkload, MixWorkload, ReplayWorkload};

/// A generator makes requests about as fast as this many cores serve them.
const CORES_PER_GENERATOR: usize = 4;

/// A workload that has been opened, and what is known about its items.
struct OpenWorkload {
    trace: Option<ReplayWorkload>,
    description: String,
    /// The usual sizes of a key with its value, as far as they are known.
    item_bytes: Vec<usize>,
    /// Whether all items have one size.
    is_uniform: bool,
    clock: Option<TraceClock>,
    trace_bytes: Option<(Arc<AtomicU64>, u64)>,
}

/// Runs the scenarios one after another. After Ctrl-C, the last report covers only part of its run.
pub fn run_all(scenarios: &[Scenario]) -> Result<Vec<RunReport>> {
    let has_flash = |scenario: &Scenario| scenario.cache.flash.bytes > 0;
    ensure!(
        scenarios.iter().any(has_flash)
            || !scenarios
                .iter()
                .any(|scenario| scenario.cache.flash.has_path()),
        "--flash-path needs a flash size, such as --flash 1GiB"
    );
    let mut reports = Vec::new();
    for (at, scenario) in scenarios.iter().enumerate() {
        if scenarios.len() > 1 {
            terminal::log(format_args!("run {} of {}", at + 1, scenarios.len()));
        }
        reports.push(scenario.run()?);
        if interrupt::is_requested() {
            break;
        }
    }
    Ok(reports)
}

impl Scenario {
    fn run(&self) -> Result<RunReport> {
        let opened = self.open_workload()?;
        let history = WriteHistory::new(self.history_keys())?;
        interrupt::catch()?;
        let resident_before = host::start_measuring_memory()?;
        let setup = (!self.uses_null_cache)
            .then(|| self.open_cache(&opened))
            .transpose()?;
        let setup = setup.as_ref();
        let cache = setup.map(|setup| &setup.cache);
        let clients =
            CacheClients::new(setup, self.cache.pool_count(), &self.load, self.is_trace())?;

        let largest = setup.and_then(|setup| setup.pools.iter().map(Cache::max_item_bytes).max());
        let input = RunInput {
            workloads: self.workloads(opened.trace, clients.clients())?,
            history,
            limits: RunLimits {
                requests: self.load.max_requests,
                time: self.load.max_time,
                trace_bytes: opened.trace_bytes,
            },
            warmup: self.load.warmup(self.is_trace()),
            max_value_bytes: largest.unwrap_or(usize::MAX).min(MAX_VALUE_BYTES as usize),
            clock: opened.clock.clone(),
            depends_on_time: self.cache.depends_on_time(),
        };
        let outcome = driver::drive(&self.load, input, &clients, cache)?;

        if let Some(cache) = cache {
            block_on(cache.flush()).context("cannot flush the cache")?;
        }
        let facts = RunFacts {
            workload: opened.description,
            driver: clients.driver,
            clients: clients.clients(),
            in_flight: clients.in_flight,
            stats: cache.map(Cache::stats).unwrap_or_default(),
            shard_stats: cache.map(Cache::shard_stats).unwrap_or_default(),
            trace_seconds: opened.clock.as_ref().map(TraceClock::secs),
            resident_growth_bytes: host::peak_resident_bytes()?.saturating_sub(resident_before),
        };
        if let Some(cache) = cache {
            block_on(cache.close()).context("cannot close the cache")?;
        }
        RunReport::new(&self.cache, &self.load, setup, outcome, facts)
    }

    fn open_cache(&self, opened: &OpenWorkload) -> Result<CacheSetup> {
        let setup = self.cache.open(&opened.item_bytes, opened.clock.clone())?;
        let most = setup.cache.max_item_bytes();
        if let Some(&bytes) = opened.item_bytes.first().filter(|_| opened.is_uniform) {
            ensure!(
                bytes <= most,
                "this cache takes items of up to {most} bytes, not {bytes}: \
                 lower --value-size or raise --dram"
            );
        }
        Ok(setup)
    }

    /// Creates one workload for each generator thread.
    fn workloads(
        &self,
        trace: Option<ReplayWorkload>,
        clients: usize,
    ) -> Result<Vec<Box<dyn Dispatch>>> {
        let busy_cores = host::allowed_cores()?.len().min(clients);
        let streams = self.load.generators.unwrap_or(match self.load.pace {
            Pace::Closed => busy_cores.div_ceil(CORES_PER_GENERATOR) as u64,
            Pace::Limited(_) | Pace::Open(_) => 1,
        });
        let mut workloads: Vec<Box<dyn Dispatch>> = Vec::new();
        workloads.extend(trace.map(|trace| Box::new(trace) as _));
        for stream in 0..streams {
            let seed = self.load.seed.wrapping_add(stream << 32);
            workloads.push(match &self.workload {
                WorkloadSpec::BuiltIn { keys, value_bytes } => {
                    Box::new(BuiltInWorkload::new(*keys, *value_bytes, seed)?)
                }
                WorkloadSpec::Mix { mix, .. } => {
                    Box::new(MixWorkload::new(mix.clone(), seed, stream, streams))
                }
                WorkloadSpec::Trace(_) => break,
            });
        }
        Ok(workloads)
    }

    fn open_workload(&self) -> Result<OpenWorkload> {
        let values_of = |bytes: u32| format!(", values of {} B", units::format_count(bytes.into()));
        let mut opened = OpenWorkload {
            trace: None,
            description: self.title.clone(),
            item_bytes: Vec::new(),
            is_uniform: true,
            clock: None,
            trace_bytes: None,
        };
        match &self.workload {
            &WorkloadSpec::BuiltIn { value_bytes, .. } => {
                opened.description += &values_of(value_bytes);
                opened.item_bytes = vec![KEY_BYTES + value_bytes as usize];
            }
            WorkloadSpec::Mix { mix, item_bytes } => {
                opened.description += &format!(", {} keys", units::format_count(mix.keys));
                (opened.item_bytes, opened.is_uniform) = (item_bytes.clone(), false);
            }
            WorkloadSpec::Trace(replay) => {
                let bytes_read = Arc::new(AtomicU64::new(0));
                let replayed = ReplayWorkload::open(replay.clone(), bytes_read.clone())?;
                if let Some(format) = replayed.format().to_possible_value() {
                    opened.description += &format!(" ({})", format.get_name());
                }
                if replay.sample < 1.0 {
                    opened.description +=
                        &format!(", {} of its keys", units::format_percent(replay.sample));
                }
                if let Some(bytes) = replayed.value_bytes() {
                    opened.description += &values_of(bytes);
                    opened.item_bytes = vec![replayed.key_bytes() + bytes as usize];
                }
                opened.clock = replayed.has_clock().then(TraceClock::default);
                let bytes = replay.file_bytes().filter(|_| !replay.repeats);
                opened.trace_bytes = bytes.map(|bytes| (bytes_read, bytes));
                opened.trace = Some(replayed);
            }
        }
        Ok(opened)
    }
}
