//! The `run` command: a built-in Zipf workload of gets, overwrites and removes.
//! Each key has a version that every write advances, so a stale value is a wrong value.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use rand::RngExt;
use rand::rngs::SmallRng;
use slabtier::GIB;

use crate::report::LoadReport;
use crate::setup::{CacheArgs, Defaults};
use crate::synthetic::{self, KEY_BYTES, Key, Popularity, ZIPF_EXPONENT};
use crate::units::{self, parse_count, parse_seconds};
use crate::value::Value;
use crate::workload::{Op, Request, Workload};
use crate::{driver, host};

const DEFAULTS: Defaults = Defaults {
    flash_bytes: GIB,
    value_bytes: 4000,
};
const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const OVERWRITE_PERCENT: u32 = 4;
const REMOVE_PERCENT: u32 = 1;
const REQUESTS_PER_CLOCK_READ: u64 = 256;

#[derive(Args)]
pub struct RunArgs {
    /// Number of distinct keys
    #[arg(long, value_name = "N", value_parser = parse_count, default_value = "200k")]
    keys: u64,

    /// Stop after this long [default: 10, or no limit with --ops]
    #[arg(long, value_name = "S", value_parser = parse_seconds)]
    seconds: Option<Duration>,

    /// Stop after this many requests; the insert after a miss is part of its get
    #[arg(long, value_name = "N", value_parser = parse_count)]
    ops: Option<u64>,

    #[command(flatten)]
    cache: CacheArgs,
}

pub fn run(args: &RunArgs) -> Result<LoadReport> {
    let mut workload = ZipfWorkload::new(args)?;
    let resident_before = host::resident_bytes()?;
    let setup = args.cache.open(&DEFAULTS, KEY_BYTES)?;
    let outcome = driver::drive(&setup, &mut workload)?;
    let title = format!("Zipf {ZIPF_EXPONENT} over {} keys", units::count(args.keys));
    LoadReport::new(&title, &setup, &outcome, resident_before)
}

struct ZipfWorkload {
    rng: SmallRng,
    popularity: Popularity,
    versions: Vec<u32>,
    value_bytes: usize,
    key: Key,
    issued: u64,
    max_requests: u64,
    max_duration: Duration,
    started: Option<Instant>,
}

impl ZipfWorkload {
    fn new(args: &RunArgs) -> Result<Self> {
        let default_duration = if args.ops.is_some() {
            Duration::MAX
        } else {
            DEFAULT_DURATION
        };
        Ok(Self {
            rng: synthetic::seeded_rng(),
            popularity: Popularity::new(args.keys)?,
            // Not zero: untouched zero pages would become resident later, on the cache's account.
            versions: synthetic::table(args.keys, |_| 1)?,
            value_bytes: args.cache.value_bytes(&DEFAULTS)?,
            key: [0; KEY_BYTES],
            issued: 0,
            max_requests: args.ops.unwrap_or(u64::MAX),
            max_duration: args.seconds.unwrap_or(default_duration),
            started: None,
        })
    }

    fn is_over(&mut self) -> bool {
        self.issued == self.max_requests
            || (self.issued.is_multiple_of(REQUESTS_PER_CLOCK_READ)
                && self.started.get_or_insert_with(Instant::now).elapsed() > self.max_duration)
    }
}

impl Workload for ZipfWorkload {
    fn next_request(&mut self) -> Result<Option<Request<'_>>> {
        if self.is_over() {
            return Ok(None);
        }
        self.issued += 1;
        let id = self.popularity.sample(&mut self.rng);
        self.key = synthetic::key(id);

        let draw = self.rng.random_range(0..100);
        let is_write = draw < REMOVE_PERCENT + OVERWRITE_PERCENT;
        let version = &mut self.versions[id as usize];
        *version = version.wrapping_add(is_write.into());
        let value = Value::of(&self.key, *version, self.value_bytes);
        let op = match draw {
            ..REMOVE_PERCENT => Op::Remove,
            _ if is_write => Op::Insert(value),
            _ => Op::GetOrInsert(value),
        };
        Ok(Some(Request { key: &self.key, op }))
    }
}

#[cfg(test)]
mod tests {
    use std::process::ExitCode;

    use clap::Parser;

    use super::*;
    use crate::output;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        args: RunArgs,
    }

    /// Leaves out the requests that `is_lost` picks, as a cache that loses them would.
    struct Lossy {
        workload: ZipfWorkload,
        is_lost: fn(Op) -> bool,
    }

    impl Workload for Lossy {
        fn next_request(&mut self) -> Result<Option<Request<'_>>> {
            while let Some(Request { op, .. }) = self.workload.next_request()? {
                if !(self.is_lost)(op) {
                    return Ok(Some(Request {
                        key: &self.workload.key,
                        op,
                    }));
                }
            }
            Ok(None)
        }
    }

    /// The exit status, and the number of wrong values in the JSON report.
    fn run_losing(is_lost: fn(Op) -> bool) -> (ExitCode, u64) {
        let Flags { args } = Flags::parse_from("run --keys 100 --ops 5k --flash 0".split(' '));
        let mut workload = Lossy {
            workload: ZipfWorkload::new(&args).unwrap(),
            is_lost,
        };
        let setup = args.cache.open(&DEFAULTS, KEY_BYTES).unwrap();
        let outcome = driver::drive(&setup, &mut workload).unwrap();
        let report = LoadReport::new("test", &setup, &outcome, 0).unwrap();
        let mut out = Vec::new();
        let status = output::publish(&report, true, &mut out).unwrap();
        let json: serde_json::Value = serde_json::from_slice(&out).unwrap();
        (status, json["wrong_values"].as_u64().unwrap())
    }

    #[test]
    fn a_faithful_cache_passes() {
        assert_eq!(run_losing(|_| false), (ExitCode::SUCCESS, 0));
    }

    #[test]
    fn a_lost_overwrite_or_remove_fails_the_run() {
        let faults: [fn(Op) -> bool; 2] = [
            |op| matches!(op, Op::Insert(_)),
            |op| matches!(op, Op::Remove),
        ];
        for is_lost in faults {
            let (status, wrong_values) = run_losing(is_lost);
            assert_eq!(status, ExitCode::from(3));
            assert!(wrong_values > 0);
        }
    }
}
