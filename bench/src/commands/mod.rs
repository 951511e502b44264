//! The command line. Each command with flags of its own has a module that defines them.

mod compare;
mod doctor;
mod replay;
mod run;
mod sweep;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::report::{OutputArgs, RunReport, SeriesReport};
use crate::system::{allocator, terminal};

/// Runs workloads and traces on a slabtier cache, and checks every value that it returns
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Run a CacheBench config, or a built-in Zipf workload
    Run(run::RunArgs),
    /// Replay a trace and report its hit ratio
    Replay(replay::ReplayArgs),
    /// Run a workload with each of several sizes or policies, and report the miss-ratio curve
    Sweep(sweep::SweepArgs),
    /// Measure the same work on slabtier, quick_cache, moka and foyer
    Compare(compare::CompareArgs),
    /// Check that this host is set up well for a cache, and say how to fix each problem
    Doctor(doctor::DoctorArgs),
    /// Describe a flash file or a state directory, without changing it
    Inspect { path: PathBuf },
    /// Run one trial as a child process of `compare`. For internal use
    #[command(name = compare::CHILD_COMMAND, hide = true)]
    Trial { trial: String },
}

/// Parses the process's arguments, runs the command that they name, and returns the exit status.
pub fn run_command_line() -> ExitCode {
    execute(Cli::parse()).unwrap_or_else(|error| {
        terminal::log(format_args!("error: {error:#}"));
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

fn publish_runs(output: &OutputArgs, runs: Vec<RunReport>) -> Result<ExitCode> {
    match &runs[..] {
        [run] => output.publish(run, &mut io::stdout()),
        _ => output.publish(&SeriesReport::of(runs), &mut io::stdout()),
    }
}
