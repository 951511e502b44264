//! How a workload is put to the cache: by whom, how fast and for how long; and the flags for that.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use serde::Serialize;

use crate::check::Check;
use crate::units::{parse_count, parse_seconds};

pub const MAX_CLIENTS: u64 = 4096;
const MAX_IN_FLIGHT: u64 = 1024;
const MAX_GENERATORS: u64 = 256;
/// By default, the warm-up is the run's length divided by this.
const WARM_UP_DIVISOR: u32 = 10;

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Driver {
    /// A task on each shard, which serves that shard's keys in place
    #[default]
    #[value(alias = "shards")]
    Local,
    /// Plain threads that make blocking calls
    Threads,
    /// Tasks on a multi-threaded tokio runtime
    Tokio,
}

/// Rates are in requests a second.
#[derive(Clone, Copy, Default)]
pub enum Pace {
    /// A request starts when its client is free.
    #[default]
    Closed,
    /// The same, but no sooner than this rate allows.
    Limited(f64),
    /// Requests are due at this rate, and are timed from then, however late they start.
    Open(f64),
}

#[derive(Clone, Copy)]
pub enum Warmup {
    Requests(u64),
    Time(Duration),
}

#[derive(Clone)]
pub struct Load {
    pub driver: Driver,
    /// Threads or tokio tasks.
    pub clients: Option<u64>,
    pub in_flight: Option<u64>,
    pub generators: Option<u64>,
    pub pace: Pace,
    pub max_requests: Option<u64>,
    pub max_time: Option<Duration>,
    pub warmup: Option<Warmup>,
    pub check: Check,
    pub seed: u64,
}

impl Load {
    pub fn new(check: Check) -> Self {
        Self {
            driver: Driver::default(),
            clients: None,
            in_flight: None,
            generators: None,
            pace: Pace::default(),
            max_requests: None,
            max_time: None,
            warmup: None,
            check,
            seed: 1,
        }
    }

    /// Whether one tokio task makes all the requests. A trace gets one unless it is given
    /// `clients`, because several would each run ahead with their own keys and change the hit ratio.
    pub fn is_single_task(&self, is_trace: bool) -> bool {
        is_trace && self.driver == Driver::Tokio && self.clients.is_none()
    }

    /// `may_end_early` is for a trace, which may be shorter than the limits. It has no warm-up
    /// unless one is asked for.
    pub fn warmup(&self, may_end_early: bool) -> Warmup {
        match (self.warmup, self.max_time, self.max_requests) {
            (Some(warmup), ..) => warmup,
            _ if may_end_early => Warmup::Requests(0),
            (_, Some(time), _) => Warmup::Time(time / WARM_UP_DIVISOR),
            (.., requests) => Warmup::Requests(requests.unwrap_or(0) / u64::from(WARM_UP_DIVISOR)),
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Load")]
pub struct LoadArgs {
    /// Stop after this many requests; the insert after a miss is part of its get
    #[arg(long, value_name = "N", value_parser = parse_count)]
    ops: Option<u64>,

    /// Stop after this long
    #[arg(long, value_name = "S", value_parser = parse_seconds)]
    seconds: Option<Duration>,

    /// Requests a second in an open loop, or `max` for a closed loop without a config's limit
    #[arg(long, value_name = "N", value_parser = parse_rate)]
    rate: Option<Pace>,

    /// What to leave out of the latencies: requests, such as 500k, or a time, such as 5s
    /// [default: a tenth of the run; nothing of a trace]
    #[arg(long, value_name = "N|Ss", value_parser = parse_warmup)]
    warmup: Option<Warmup>,

    /// Where the requests come from [default: tokio for replay; threads for a consistency config;
    /// else local]
    #[arg(long, value_enum, ignore_case = true)]
    driver: Option<Driver>,

    /// Number of threads or tokio tasks [default: a config's; one task for a trace; else one for
    /// each core]
    #[arg(long, value_name = "N", value_parser = up_to::<MAX_CLIENTS>)]
    clients: Option<u64>,

    /// Requests that a shard's task, or a trace's one tokio task, has under way [default: up to 64
    /// with flash, else 1]
    #[arg(long, value_name = "N", value_parser = up_to::<MAX_IN_FLIGHT>)]
    in_flight: Option<u64>,

    /// Threads that generate requests [default: one for every 4 cores that clients use; 1 for a
    /// trace, a rate or a sweep]
    #[arg(long, value_name = "N", value_parser = up_to::<MAX_GENERATORS>)]
    generators: Option<u64>,

    /// How values are checked [default: history for the built-in workload and for a consistency
    /// config, else bytes]
    #[arg(long, value_enum, ignore_case = true)]
    check: Option<Check>,

    /// Seed of a generated workload [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl LoadArgs {
    pub fn has_limit(&self) -> bool {
        self.ops.is_some() || self.seconds.is_some()
    }

    /// Puts what the flags say in the place of what `load` says. `--ops` can only shorten it.
    pub fn apply(&self, load: &mut Load, is_trace: bool) -> Result<()> {
        load.max_requests = load.max_requests.into_iter().chain(self.ops).min();
        load.max_time = self.seconds.or(load.max_time);
        load.pace = self.rate.unwrap_or(load.pace);
        load.warmup = self.warmup;
        load.driver = self.driver.unwrap_or(load.driver);
        load.clients = self.clients.or(load.clients);
        (load.in_flight, load.generators) = (self.in_flight, self.generators);
        load.check = self.check.unwrap_or(load.check);
        load.seed = self.seed.unwrap_or(load.seed);
        let is_local = load.driver == Driver::Local;
        ensure!(
            self.clients.is_none() || !is_local,
            "--clients goes with --driver threads or tokio; local has one client for each shard"
        );
        ensure!(
            self.in_flight.is_none() || is_local || load.is_single_task(is_trace),
            "--in-flight goes with --driver local, or with a trace's one tokio task; \
             for the others, raise --clients"
        );
        Ok(())
    }
}

fn up_to<const MOST: u64>(text: &str) -> Result<u64, String> {
    match parse_count(text)? {
        count if count <= MOST => Ok(count),
        _ => Err(format!("it must be at most {MOST}")),
    }
}

fn parse_rate(text: &str) -> Result<Pace, String> {
    match text.eq_ignore_ascii_case("max") {
        true => Ok(Pace::Closed),
        false => parse_count(text).map(|rate| Pace::Open(rate as f64)),
    }
}

fn parse_warmup(text: &str) -> Result<Warmup, String> {
    match text.strip_suffix('s') {
        _ if matches!(text, "0" | "0s") => Ok(Warmup::Requests(0)),
        Some(seconds) => parse_seconds(seconds).map(Warmup::Time),
        None => parse_count(text).map(Warmup::Requests),
    }
    .map_err(|_| "expected requests, such as 500k, or seconds, such as 5s or 0.5s".to_owned())
}
