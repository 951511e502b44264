//! The `run` command, which runs a CacheBench config or the built-in workload.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use slabtier::GIB;

use crate::report::RunReport;
use crate::scenario::{self, Scenario, ScenarioArgs, cachebench};
use crate::setup::SweepSettings;
use crate::units::{parse_count, parse_scale};

pub const DEFAULT_KEYS: u64 = 200_000;
const DEFAULT_FLASH_BYTES: u64 = GIB;
const DEFAULT_DURATION: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct RunArgs {
    /// A CacheBench config [default: the built-in workload, for 10 seconds]
    config: Option<PathBuf>,

    /// Multiply the config's memory, flash, keys and operations by this factor, such as 0.01
    #[arg(long, value_parser = parse_scale, requires = "config", help_heading = "Workload")]
    scale: Option<f64>,

    /// Number of keys in the built-in workload [default: 200k]
    #[arg(long, value_name = "N", value_parser = parse_count, conflicts_with = "config", help_heading = "Workload")]
    keys: Option<u64>,

    /// Send the requests to a cache that does nothing, to measure the load generator itself
    #[arg(long, help_heading = "Cache")]
    null_cache: bool,

    #[command(flatten)]
    point: SweepSettings,

    #[command(flatten)]
    scenario: ScenarioArgs,
}

/// Returns one report for each config in the file, or one for the built-in workload.
pub fn run(args: &RunArgs) -> Result<Vec<RunReport>> {
    let scale = args.scale.unwrap_or(1.0);
    let base = match &args.config {
        Some(path) => cachebench::load(path, scale)?,
        None => {
            let mut scenario = Scenario::built_in(args.keys.unwrap_or(DEFAULT_KEYS));
            scenario.cache.flash.bytes = DEFAULT_FLASH_BYTES;
            scenario.load.max_time = (!args.scenario.load.has_limit()).then_some(DEFAULT_DURATION);
            vec![scenario]
        }
    };
    let mut scenarios = Vec::new();
    for scenario in base {
        let uses_null_cache = args.null_cache;
        let scenario = Scenario {
            uses_null_cache,
            ..scenario
        }
        .with_flags(&args.scenario, args.point)?;
        if args.config.is_some() && !uses_null_cache {
            cachebench::check_fit(&scenario, scale)?;
        }
        scenarios.push(scenario);
    }
    scenario::run_all(&scenarios)
}
