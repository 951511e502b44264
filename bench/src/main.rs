//! slabtier's load generator. `docs/bench.md` is its manual.
//! This file names the commands; each has a module that holds its flags.

#![forbid(unsafe_code)]

mod allocator;
mod cachebench;
mod check;
mod compare;
mod doctor;
mod driver;
mod host;
mod html;
mod input;
mod interrupt;
mod job;
mod output;
mod replay;
mod report;
mod run;
mod scratch;
mod setup;
mod sweep;
mod synthetic;
mod tally;
mod trace;
mod units;
mod workload;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::output::Output;
use crate::report::{LoadReport, Series};

/// Puts a slabtier cache under load, and checks every value that it returns
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Command {
    /// Run a CacheBench config, or a built-in Zipf workload
    Run(run::RunArgs),
    /// Replay a trace and report its hit ratio
    Replay(replay::ReplayArgs),
    /// Run a workload over sizes or policies, and report the miss-ratio curve
    Sweep(sweep::SweepArgs),
    /// Measure the same work on slabtier, quick_cache, moka and foyer
    Compare(compare::CompareArgs),
    /// Check that this host suits a cache, and name the cure for each finding
    Doctor(doctor::DoctorArgs),
    /// Describe a flash file or a state directory, without changing it
    Inspect { path: PathBuf },
    /// One of the child processes of `compare`. Not for users
    #[command(name = compare::CHILD_COMMAND, hide = true)]
    Trial { trial: String },
}

fn main() -> ExitCode {
    execute(Cli::parse()).unwrap_or_else(|error| {
        output::note(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

fn execute(Cli { command, output }: Cli) -> Result<ExitCode> {
    if matches!(
        command,
        Command::Run(_) | Command::Replay(_) | Command::Sweep(_)
    ) {
        allocator::restart_on_small_pages();
    }
    output.check()?;
    let out = &mut io::stdout();
    match command {
        Command::Run(args) => publish_runs(&output, run::run(&args)?),
        Command::Replay(args) => publish_runs(&output, replay::replay(&args)?),
        Command::Sweep(args) => output.publish(&sweep::sweep(&args)?, out),
        Command::Compare(args) => output.publish(&compare::compare(&args)?, out),
        Command::Inspect { path } => {
            let description = slabtier::inspect(path)?.to_string();
            output.print_without_page(
                &description,
                &serde_json::json!({ "description": description }),
                out,
            )?;
            Ok(ExitCode::SUCCESS)
        }
        Command::Doctor(args) => {
            let diagnosis = doctor::doctor(&args)?;
            output.print_without_page(&diagnosis, &diagnosis, out)?;
            Ok(ExitCode::from(u8::from(!diagnosis.can_run)))
        }
        Command::Trial { trial } => compare::serve_child(&trial, out).map(|()| ExitCode::SUCCESS),
    }
}

fn publish_runs(output: &Output, runs: Vec<LoadReport>) -> Result<ExitCode> {
    match &runs[..] {
        [run] => output.publish(run, &mut io::stdout()),
        _ => output.publish(&Series::of(runs), &mut io::stdout()),
    }
}
