//! The `replay` command, which makes the requests of a trace and inserts after each get that
//! misses.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use crate::driver::DriverKind;
use crate::input::trace::TraceArgs;
use crate::report::RunReport;
use crate::scenario::{self, Scenario, ScenarioArgs};
use crate::setup::SweepSettings;
use crate::units::parse_share;
use crate::workload::ReplaySpec;

#[derive(Args)]
pub struct ReplayArgs {
    /// The trace, plain or compressed with gzip, xz or zstd. Several files are read one after
    /// another, and - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    #[command(flatten)]
    replay: ReplayOptions,

    #[command(flatten)]
    point: SweepSettings,

    #[command(flatten)]
    scenario: ScenarioArgs,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Trace")]
pub struct ReplayOptions {
    /// Replay only this share of the keys, such as 0.01, with all the requests for those keys
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    sample: Option<f64>,

    /// Insert nothing after a miss: only the trace's own writes fill the cache
    #[arg(long)]
    no_fill: bool,

    #[command(flatten)]
    trace: TraceArgs,
}

impl ReplayOptions {
    pub fn scenario(&self, files: &[PathBuf]) -> Scenario {
        Scenario::replay(ReplaySpec {
            sample: self.sample.unwrap_or(1.0),
            inserts_after_miss: !self.no_fill,
            ..ReplaySpec::new(files.to_vec(), self.trace.clone())
        })
    }
}

pub fn replay(args: &ReplayArgs) -> Result<Vec<RunReport>> {
    let mut scenario = args.replay.scenario(&args.files);
    scenario.load.driver = DriverKind::Tokio;
    scenario::run_all(&[scenario.with_flags(&args.scenario, args.point)?])
}
