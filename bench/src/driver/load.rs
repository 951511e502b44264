//! The load: which clients send a workload's requests, how fast and for how long. This file also
//! has the flags that set it.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use serde::Serialize;

use super::check::CheckLevel;
use crate::units::{parse_count, parse_seconds};

pub const MAX_CLIENTS: u64 = 4096;
const MAX_IN_FLIGHT: u64 = 1024;
const MAX_GENERATORS: u64 = 256;
/// By default, the warm-up is the run's length divided by this.
const WARM_UP_DIVISOR: u32 = 10;

/// Where the clients run, which decides the handle that they call.
#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum DriverKind {
    /// A task on each shard's core, which calls `Local` for that shard's keys
    #[default]
    #[value(alias = "shards")]
    Local,
    /// Plain threads that make blocking calls
    Threads,
    /// Tasks on a multi-threaded tokio runtime
    Tokio,
}

/// When requests start. Rates are in requests a second.
#[derive(Clone, Copy, Default)]
pub enum Pace {
    /// A closed loop: a request starts as soon as its client is free.
    #[default]
    Closed,
    /// A closed loop that goes no faster than this rate.
    Limited(f64),
    /// An open loop: requests are due at this rate, and each is timed from when it was due, however
    /// late it starts.
    Open(f64),
}

/// The length of the first part of a run, whose calls are not timed.
#[derive(Clone, Copy)]
pub enum Warmup {
    Requests(u64),
    Time(Duration),
}

#[derive(Clone)]
pub struct LoadSpec {
    pub driver: DriverKind,
    /// The number of threads or tokio tasks.
    pub clients: Option<u64>,
    pub in_flight: Option<u64>,
    pub generators: Option<u64>,
    pub pace: Pace,
    pub max_requests: Option<u64>,
    pub max_time: Option<Duration>,
    pub warmup: Option<Warmup>,
    pub check: CheckLevel,
    pub seed: u64,
}

impl LoadSpec {
    pub fn new(check: CheckLevel) -> Self {
        Self {
            driver: DriverKind::default(),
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

    /// Whether one tokio task makes all the requests. That is the default for a trace, because
    /// several clients would drift apart, each with its own keys, and change the hit ratio.
    pub fn is_single_task(&self, is_trace: bool) -> bool {
        is_trace && self.driver == DriverKind::Tokio && self.clients.is_none()
    }

    /// The warm-up that was asked for, or else a tenth of the run. If the workload `may_end_early`,
    /// as a trace may, its length is unknown and the default is no warm-up.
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
    /// Stop after this many requests. A get and the insert after its miss are one request
    #[arg(long, value_name = "N", value_parser = parse_count)]
    ops: Option<u64>,

    /// Stop after this many seconds
    #[arg(long, value_name = "S", value_parser = parse_seconds)]
    seconds: Option<Duration>,

    /// Send this many requests a second, in an open loop. `max` runs a closed loop and ignores a
    /// config's rate limit
    #[arg(long, value_name = "N", value_parser = parse_rate)]
    rate: Option<Pace>,

    /// Length of the warm-up, which is not timed: a number of requests, such as 500k, or a time,
    /// such as 5s [default: a tenth of the run; none for a trace]
    #[arg(long, value_name = "N|Ss", value_parser = parse_warmup)]
    warmup: Option<Warmup>,

    /// Where the clients run [default: tokio for replay; threads for a config with
    /// checkConsistency; else local]
    #[arg(long, value_enum, ignore_case = true)]
    driver: Option<DriverKind>,

    /// Number of threads or tokio tasks [default: a config's numThreads; one task for a trace; else
    /// one for each core]
    #[arg(long, value_name = "N", value_parser = up_to::<MAX_CLIENTS>)]
    clients: Option<u64>,

    /// Requests in flight in each task, with --driver local or when one tokio task replays a trace
    /// [default: up to 64 with flash, else 1]
    #[arg(long, value_name = "N", value_parser = up_to::<MAX_IN_FLIGHT>)]
    in_flight: Option<u64>,

    /// Threads that generate requests [default: one for every 4 cores that clients use; 1 for a
    /// trace, a rate or a sweep]
    #[arg(long, value_name = "N", value_parser = up_to::<MAX_GENERATORS>)]
    generators: Option<u64>,

    /// How values are checked [default: history for the built-in workload and for a config with
    /// checkConsistency; else bytes]
    #[arg(long, value_enum, ignore_case = true)]
    check: Option<CheckLevel>,

    /// Seed of a generated workload [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

impl LoadArgs {
    pub fn has_limit(&self) -> bool {
        self.ops.is_some() || self.seconds.is_some()
    }

    /// Overrides `load` with the flags that were given. `--ops` can lower a config's number of
    /// requests, but not raise it.
    pub fn apply(&self, load: &mut LoadSpec, is_trace: bool) -> Result<()> {
        load.max_requests = load.max_requests.into_iter().chain(self.ops).min();
        load.max_time = self.seconds.or(load.max_time);
        load.pace = self.rate.unwrap_or(load.pace);
        load.warmup = self.warmup;
        load.driver = self.driver.unwrap_or(load.driver);
        load.clients = self.clients.or(load.clients);
        (load.in_flight, load.generators) = (self.in_flight, self.generators);
        load.check = self.check.unwrap_or(load.check);
        load.seed = self.seed.unwrap_or(load.seed);
        let is_local = load.driver == DriverKind::Local;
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
