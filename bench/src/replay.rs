//! The `replay` command: the requests of a trace, with an insert after each get that misses.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use crate::driver::Driver;
use crate::job::{self, Job, JobArgs};
use crate::report::LoadReport;
use crate::setup::Point;
use crate::trace::TraceArgs;
use crate::units::parse_share;
use crate::workload::Replay;

#[derive(Args)]
pub struct ReplayArgs {
    /// The trace, plain or compressed with gzip, xz or zstd. Several are read in turn, and - is
    /// standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    #[command(flatten)]
    replay: ReplayOptions,

    #[command(flatten)]
    point: Point,

    #[command(flatten)]
    job: JobArgs,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Trace")]
pub struct ReplayOptions {
    /// Keep all requests for this share of the keys, such as 0.01, and none for the others
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    sample: Option<f64>,

    /// Insert nothing after a miss: only the trace's own writes fill the cache
    #[arg(long)]
    no_fill: bool,

    #[command(flatten)]
    trace: TraceArgs,
}

impl ReplayOptions {
    pub fn job(&self, files: &[PathBuf]) -> Job {
        Job::replay(Replay {
            sample: self.sample.unwrap_or(1.0),
            fills: !self.no_fill,
            ..Replay::new(files.to_vec(), self.trace.clone())
        })
    }
}

pub fn replay(args: &ReplayArgs) -> Result<Vec<LoadReport>> {
    let mut job = args.replay.job(&args.files);
    job.load.driver = Driver::Tokio;
    job::run_all(&[job.with(&args.job, args.point)?])
}
