//! The report of one run. Its serialized field names are promised to users. `words` puts it into
//! text, `page` into charts, and `series` holds several.

mod engines;
mod latency;
mod page;
mod series;
mod words;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use maud::Markup;
use serde::Serialize;
use slabtier::Stats;

use self::engines::Engines;
use self::latency::Latency;
pub use self::series::Series;
use crate::check::Check;
use crate::driver::{Driver, Kind, Moment, Outcome, Pace};
use crate::host::Machine;
use crate::job::Job;
use crate::output::{Report, Totals};
use crate::setup::{FlashOptions, Setup};
use crate::units::{rate, share};

/// What a run was and did, beyond its job and its outcome.
pub struct Observed {
    pub workload: String,
    pub driver: Driver,
    pub clients: usize,
    pub in_flight: usize,
    pub stats: Stats,
    pub shard_stats: Vec<Stats>,
    pub trace_seconds: Option<u64>,
    pub resident_growth_bytes: u64,
}

#[derive(Serialize)]
pub struct LoadReport {
    workload: String,
    #[serde(skip)]
    cache: String,
    #[serde(flatten)]
    totals: Totals,
    hit_ratio: f64,
    requests: u64,
    inserts: u64,
    appends: u64,
    failed_writes: u64,
    inserted_bytes: u64,
    removes: u64,
    probes: u64,
    seconds: f64,
    trace_seconds: Option<u64>,
    measured: Measured,
    latency: BTreeMap<Kind, Latency>,

    shards: usize,
    dram_bytes: u64,
    max_items: Option<u64>,
    flash_bytes: u64,
    flash_options: Option<FlashOptions>,
    policy: String,
    messages_only: bool,
    driver: Driver,
    clients: usize,
    in_flight: usize,
    open_loop: bool,
    rate: Option<f64>,
    check: Check,

    lost_expired: u64,
    lost_flash_reclaimed: u64,
    lost_flash_index: u64,
    lost_flash_busy: u64,
    lost_rejected: u64,
    lost_over_budget: u64,
    flash_errors: u64,
    flash_pairs: Vec<Engines>,
    resident_growth_bytes: u64,
    /// Only in a closed loop, where a client should never have to wait for a request.
    starved_share: Option<f64>,
    shard_ops: Vec<u64>,
    timeline: Vec<Moment>,
    machine: Machine,
}

/// The part of a run after its warm-up.
#[derive(Serialize)]
struct Measured {
    requests: u64,
    gets: u64,
    hits: u64,
    hit_ratio: f64,
    ops_per_sec: f64,
    seconds: f64,
}

impl LoadReport {
    /// Without `setup`, the requests went to the null cache.
    pub fn new(
        job: &Job,
        setup: Option<&Setup>,
        outcome: Outcome,
        observed: Observed,
    ) -> Result<Self> {
        let (tally, warm, stats) = (outcome.tally, outcome.measured.tally, observed.stats);
        let warm_at = outcome
            .measured
            .warm_at_nanos
            .map_or(outcome.elapsed, Duration::from_nanos);
        let warm_time = outcome.elapsed.saturating_sub(warm_at);
        let client_nanos = outcome.elapsed.as_nanos() as u64 * observed.clients as u64;
        let (open_loop, limit) = match job.load.pace {
            Pace::Closed => (false, None),
            Pace::Limited(rate) => (false, Some(rate)),
            Pace::Open(rate) => (true, Some(rate)),
        };
        let has_flash = setup.is_some_and(|setup| setup.flash_bytes > 0);
        let shard_ops = |shard: &Stats| shard.gets + shard.inserts + shard.removes;
        Ok(Self {
            workload: observed.workload,
            cache: setup.map_or("none: it keeps nothing".into(), |setup| {
                setup.description.clone()
            }),
            totals: Totals {
                gets: tally.gets,
                hits: tally.hits,
                dram_hits: stats.dram_hits,
                flash_hits: stats.flash_hits,
                wrong_values: tally.wrong_values,
                ops_per_sec: rate(tally.ops(), outcome.elapsed),
                flash_bytes_written: stats.flash_bytes_written,
                interrupted: outcome.is_interrupted,
            },
            hit_ratio: share(tally.hits, tally.gets),
            requests: tally.requests,
            inserts: tally.inserts,
            appends: tally.appends,
            failed_writes: tally.failed_writes,
            inserted_bytes: tally.inserted_bytes,
            removes: tally.removes,
            probes: tally.probes,
            seconds: outcome.elapsed.as_secs_f64(),
            trace_seconds: observed.trace_seconds,
            measured: Measured {
                requests: warm.requests,
                gets: warm.gets,
                hits: warm.hits,
                hit_ratio: share(warm.hits, warm.gets),
                ops_per_sec: rate(warm.ops(), warm_time),
                seconds: warm_time.as_secs_f64(),
            },
            latency: latency::by_kind(&outcome.measured),
            shards: observed.shard_stats.len(),
            dram_bytes: setup.map_or(0, |setup| setup.dram_bytes),
            max_items: job.cache.max_items,
            flash_bytes: setup.map_or(0, |setup| setup.flash_bytes),
            flash_options: has_flash.then(|| job.cache.flash.options.clone()),
            policy: job.cache.policy.to_string(),
            messages_only: job.cache.messages_only,
            driver: observed.driver,
            clients: observed.clients,
            in_flight: observed.in_flight,
            open_loop,
            rate: limit,
            check: job.load.check,
            lost_expired: stats.lost_expired,
            lost_flash_reclaimed: stats.lost_flash_reclaimed,
            lost_flash_index: stats.lost_flash_index,
            lost_flash_busy: stats.lost_flash_busy,
            lost_rejected: stats.lost_rejected,
            lost_over_budget: stats.lost_over_budget,
            flash_errors: stats.flash_errors,
            flash_pairs: stats.flash_pairs.iter().map(Engines::new).collect(),
            resident_growth_bytes: observed.resident_growth_bytes,
            starved_share: limit
                .is_none()
                .then(|| share(outcome.measured.starved_nanos, client_nanos)),
            shard_ops: observed.shard_stats.iter().map(shard_ops).collect(),
            timeline: outcome.timeline,
            machine: Machine::this()?,
        })
    }

    fn ops(&self) -> u64 {
        self.totals.gets + self.inserts + self.appends + self.removes + self.probes
    }
}

impl Report for LoadReport {
    fn totals(&self) -> &Totals {
        &self.totals
    }

    fn page(&self) -> Markup {
        crate::html::document(&self.workload, &self.cache, page::body(self))
    }
}
