//! slabtier's load generator. `docs/bench.md` is its manual.
//! This file names the commands; each has a module that holds its flags.

#![forbid(unsafe_code)]

mod compare;
mod driver;
mod host;
mod output;
mod replay;
mod report;
mod run;
mod scratch;
mod setup;
mod synthetic;
mod trace;
mod units;
mod value;
mod workload;

use std::io;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::output::publish;

/// Puts a slabtier cache under load, and checks every value that it returns
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Print the report as one JSON object
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a built-in Zipf workload on DRAM and a temporary flash file
    Run(run::RunArgs),
    /// Replay a trace and report its hit ratio
    Replay(replay::ReplayArgs),
    /// Measure the same work on slabtier, quick_cache, moka and foyer
    Compare(compare::CompareArgs),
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

fn execute(Cli { command, json }: Cli) -> Result<ExitCode> {
    let out = &mut io::stdout();
    match command {
        Command::Run(args) => publish(&run::run(&args)?, json, out),
        Command::Replay(args) => publish(&replay::replay(&args)?, json, out),
        Command::Compare(args) => publish(&compare::compare(&args)?, json, out),
        Command::Trial { trial } => compare::serve_child(&trial, out).map(|()| ExitCode::SUCCESS),
    }
}
