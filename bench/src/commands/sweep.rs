//! The `sweep` command, which makes the same requests on a new cache for every combination of the
//! given sizes and policies.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::{ArgGroup, Args};
use slabtier::Policy;

use super::replay::ReplayOptions;
use super::run::DEFAULT_KEYS;
use crate::report::SeriesReport;
use crate::scenario::{self, Scenario, ScenarioArgs, WorkloadSpec, cachebench};
use crate::setup::SweepSettings;
use crate::units::{parse_count, parse_scale, parse_size};

/// The built-in workload makes this many requests for each key, unless a flag ends it.
const REQUESTS_PER_KEY: u64 = 10;

#[derive(Args)]
#[command(group(ArgGroup::new("varied").required(true).multiple(true)))]
pub struct SweepArgs {
    /// A CacheBench config, whose name ends in .json, or a trace [default: the built-in workload]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,

    /// DRAM budgets, such as 64M,256M,1G
    #[arg(long, value_name = "SIZES", value_parser = parse_size, value_delimiter = ',', group = "varied")]
    dram: Vec<u64>,

    /// Limits on the number of items in DRAM, such as 10k,100k,1M
    #[arg(long, value_name = "COUNTS", value_parser = parse_count, value_delimiter = ',', group = "varied")]
    items: Vec<u64>,

    /// Flash sizes, such as 0,8G,32G, where 0 means no flash
    #[arg(long, value_name = "SIZES", value_parser = parse_size, value_delimiter = ',', group = "varied")]
    flash: Vec<u64>,

    /// Eviction policies: any of lru, 2q, tinylfu, s3fifo and sieve
    #[arg(long, value_name = "NAMES", value_delimiter = ',', group = "varied")]
    policy: Vec<Policy>,

    /// Multiply a config's memory, flash, keys and operations by this factor. Sizes given by flags
    /// are not scaled
    #[arg(long, value_parser = parse_scale, help_heading = "Workload")]
    scale: Option<f64>,

    /// Number of keys in the built-in workload [default: 200k]
    #[arg(long, value_name = "N", value_parser = parse_count, conflicts_with = "files", help_heading = "Workload")]
    keys: Option<u64>,

    #[command(flatten)]
    replay: ReplayOptions,

    #[command(flatten)]
    scenario: ScenarioArgs,
}

pub fn sweep(args: &SweepArgs) -> Result<SeriesReport> {
    let base = args.base_scenario()?;
    if let WorkloadSpec::Trace(replay) = &base.workload
        && replay.file_bytes().is_none()
        && replay.files.iter().all(|path| path.exists() || path == "-")
    {
        bail!("a sweep reads its trace once for each point, so it needs a file and not a pipe");
    }
    let mut scenarios = Vec::new();
    for point in args.points() {
        let mut scenario = base.clone().with_flags(&args.scenario, point)?;
        // Each generator draws its own requests, so their number must be the same in every run.
        scenario.load.generators.get_or_insert(1);
        if args.config().is_some() {
            cachebench::check_fit(&scenario, args.scale.unwrap_or(1.0))?;
        }
        scenarios.push(scenario);
    }
    Ok(SeriesReport::sweep(scenario::run_all(&scenarios)?))
}

impl SweepArgs {
    fn config(&self) -> Option<&Path> {
        let [file] = &self.files[..] else { return None };
        let is_json = file.extension()?.eq_ignore_ascii_case("json");
        is_json.then_some(file)
    }

    fn base_scenario(&self) -> Result<Scenario> {
        ensure!(
            self.config().is_some() || self.scale.is_none(),
            "--scale goes with a config; for a trace, use --sample"
        );
        if self.config().is_none() && !self.files.is_empty() {
            return Ok(self.replay.scenario(&self.files));
        }
        ensure!(
            self.replay == ReplayOptions::default(),
            "--format, --sample and the other flags of a trace need a trace"
        );
        let Some(config) = self.config() else {
            let keys = self.keys.unwrap_or(DEFAULT_KEYS);
            let mut scenario = Scenario::built_in(keys);
            let requests = keys.saturating_mul(REQUESTS_PER_KEY);
            scenario.load.max_requests = (!self.scenario.load.has_limit()).then_some(requests);
            return Ok(scenario);
        };
        let mut scenarios = cachebench::load(config, self.scale.unwrap_or(1.0))?;
        let (name, count) = (config.display(), scenarios.len());
        ensure!(
            count == 1,
            "{name} holds {count} configs, and a sweep takes one"
        );
        Ok(scenarios.remove(0))
    }

    /// Every combination of the settings. The smallest sizes come first, because they are the
    /// likeliest to be refused, and the sweep should then fail early.
    fn points(&self) -> Vec<SweepSettings> {
        let ascending = |sizes: &[u64]| {
            let mut sizes = sizes.to_vec();
            sizes.sort_unstable();
            each_once(&sizes)
        };
        let mut points = Vec::new();
        for policy in each_once(&self.policy) {
            for dram in ascending(&self.dram) {
                for items in ascending(&self.items) {
                    points.extend(
                        ascending(&self.flash)
                            .into_iter()
                            .map(|flash| SweepSettings {
                                dram,
                                items,
                                flash,
                                policy,
                            }),
                    );
                }
            }
        }
        points
    }
}

/// The distinct `values` in their order. If there are none, the only entry is `None`, which keeps
/// the setting's default.
fn each_once<T: Copy + PartialEq>(values: &[T]) -> Vec<Option<T>> {
    let firsts = (0..values.len()).filter(|at| !values[..*at].contains(&values[*at]));
    match values {
        [] => vec![None],
        _ => firsts.map(|at| Some(values[at])).collect(),
    }
}
