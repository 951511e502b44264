//! The figures of one run. The serialized field names are part of the documented JSON output.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use slabtier::Stats;

use super::engines::EnginePairReport;
use super::latency::{self, Latency};
use super::output::{Report, Totals};
use crate::driver::check::CheckLevel;
use crate::driver::{CallKind, DriverKind, LoadSpec, Pace, RunOutcome, TimelinePoint};
use crate::setup::{CacheSetup, CacheSpec, FlashOptions};
use crate::stats::{rate, share};
use crate::system::host::Machine;

/// The facts about a run that neither its settings nor the driver's outcome hold.
pub struct RunFacts {
    pub workload: String,
    pub driver: DriverKind,
    pub clients: usize,
    pub in_flight: usize,
    pub stats: Stats,
    pub shard_stats: Vec<Stats>,
    pub trace_seconds: Option<u64>,
    pub resident_growth_bytes: u64,
}

#[derive(Serialize)]
pub struct RunReport {
    pub workload: String,
    #[serde(skip)]
    pub cache: String,
    #[serde(flatten)]
    pub totals: Totals,
    pub hit_ratio: f64,
    pub requests: u64,
    pub inserts: u64,
    pub appends: u64,
    pub failed_writes: u64,
    pub inserted_bytes: u64,
    pub removes: u64,
    pub probes: u64,
    pub seconds: f64,
    pub trace_seconds: Option<u64>,
    pub measured: Measured,
    pub latency: BTreeMap<CallKind, Latency>,

    pub shards: usize,
    pub dram_bytes: u64,
    pub max_items: Option<u64>,
    pub flash_bytes: u64,
    pub flash_options: Option<FlashOptions>,
    pub policy: String,
    pub messages_only: bool,
    pub driver: DriverKind,
    pub clients: usize,
    pub in_flight: usize,
    pub open_loop: bool,
    pub rate: Option<f64>,
    pub check: CheckLevel,

    pub lost_expired: u64,
    pub lost_flash_reclaimed: u64,
    pub lost_flash_index: u64,
    pub lost_flash_busy: u64,
    pub lost_rejected: u64,
    pub lost_over_budget: u64,
    pub flash_errors: u64,
    pub flash_pairs: Vec<EnginePairReport>,
    pub resident_growth_bytes: u64,
    /// The share of the clients' time that was spent waiting for requests. `None` if the run has a
    /// rate, because clients are then meant to wait.
    pub starved_share: Option<f64>,
    pub shard_ops: Vec<u64>,
    pub timeline: Vec<TimelinePoint>,
    pub machine: Machine,
}

/// The part of a run after its warm-up.
#[derive(Serialize)]
pub struct Measured {
    pub requests: u64,
    pub gets: u64,
    pub hits: u64,
    pub hit_ratio: f64,
    pub ops_per_sec: f64,
    pub seconds: f64,
}

impl RunReport {
    /// Builds the report. `setup` is `None` if the requests went to the null cache.
    pub fn new(
        spec: &CacheSpec,
        load: &LoadSpec,
        setup: Option<&CacheSetup>,
        outcome: RunOutcome,
        facts: RunFacts,
    ) -> Result<Self> {
        let (counts, measured, stats) = (outcome.counts, outcome.measured.counts, facts.stats);
        let warmup_end = outcome
            .measured
            .warmup_end_nanos
            .map_or(outcome.elapsed, Duration::from_nanos);
        let measured_time = outcome.elapsed.saturating_sub(warmup_end);
        let client_nanos = outcome.elapsed.as_nanos() as u64 * facts.clients as u64;
        let (open_loop, limit) = match load.pace {
            Pace::Closed => (false, None),
            Pace::Limited(rate) => (false, Some(rate)),
            Pace::Open(rate) => (true, Some(rate)),
        };
        let has_flash = setup.is_some_and(|setup| setup.flash_bytes > 0);
        let shard_ops = |shard: &Stats| shard.gets + shard.inserts + shard.removes;
        Ok(Self {
            workload: facts.workload,
            cache: setup.map_or("none: it keeps nothing".into(), |setup| {
                setup.description.clone()
            }),
            totals: Totals {
                gets: counts.gets,
                hits: counts.hits,
                dram_hits: stats.dram_hits,
                flash_hits: stats.flash_hits,
                wrong_values: counts.wrong_values,
                ops_per_sec: rate(counts.ops(), outcome.elapsed),
                flash_bytes_written: stats.flash_bytes_written,
                interrupted: outcome.is_interrupted,
            },
            hit_ratio: share(counts.hits, counts.gets),
            requests: counts.requests,
            inserts: counts.inserts,
            appends: counts.appends,
            failed_writes: counts.failed_writes,
            inserted_bytes: counts.inserted_bytes,
            removes: counts.removes,
            probes: counts.probes,
            seconds: outcome.elapsed.as_secs_f64(),
            trace_seconds: facts.trace_seconds,
            measured: Measured {
                requests: measured.requests,
                gets: measured.gets,
                hits: measured.hits,
                hit_ratio: share(measured.hits, measured.gets),
                ops_per_sec: rate(measured.ops(), measured_time),
                seconds: measured_time.as_secs_f64(),
            },
            latency: latency::by_kind(&outcome.measured),
            shards: facts.shard_stats.len(),
            dram_bytes: setup.map_or(0, |setup| setup.dram_bytes),
            max_items: spec.max_items,
            flash_bytes: setup.map_or(0, |setup| setup.flash_bytes),
            flash_options: has_flash.then(|| spec.flash.options.clone()),
            policy: spec.policy.to_string(),
            messages_only: spec.messages_only,
            driver: facts.driver,
            clients: facts.clients,
            in_flight: facts.in_flight,
            open_loop,
            rate: limit,
            check: load.check,
            lost_expired: stats.lost_expired,
            lost_flash_reclaimed: stats.lost_flash_reclaimed,
            lost_flash_index: stats.lost_flash_index,
            lost_flash_busy: stats.lost_flash_busy,
            lost_rejected: stats.lost_rejected,
            lost_over_budget: stats.lost_over_budget,
            flash_errors: stats.flash_errors,
            flash_pairs: stats
                .flash_pairs
                .iter()
                .map(EnginePairReport::new)
                .collect(),
            resident_growth_bytes: facts.resident_growth_bytes,
            starved_share: limit
                .is_none()
                .then(|| share(outcome.measured.idle_nanos, client_nanos)),
            shard_ops: facts.shard_stats.iter().map(shard_ops).collect(),
            timeline: outcome.timeline,
            machine: Machine::this()?,
        })
    }

    pub fn ops(&self) -> u64 {
        self.totals.gets + self.inserts + self.appends + self.removes + self.probes
    }
}

impl Report for RunReport {
    fn totals(&self) -> &Totals {
        &self.totals
    }
}
