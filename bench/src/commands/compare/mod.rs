//! The `compare` command, which measures the same work on slabtier and on other caches, its
//! *peers*.
//!
//! A *row* is one thing to measure, such as single gets. A *fixture* is one way to open and load a
//! cache, which several rows can share. A *trial* is a child process that opens one cache with one
//! fixture, and produces a *sample* for each of that fixture's rows.
//!
//! This file decides which trials to run, and in what order. The caches take turns within each
//! round, so that a slow period of the machine affects them all.

mod cache;
mod call_mix;
mod child;
mod concurrent;
mod fio;
mod fixture;
mod measure;
mod ours;
mod page;
#[cfg(feature = "peers")]
mod peers;
mod row;
mod summary;
mod timing;
mod trial;
mod value;
mod workload;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use self::child::NO_PEERS;
pub use self::child::{CHILD_COMMAND, serve_child};
use self::fixture::MIN_ITEMS;
use self::row::{CacheName, Row};
use self::summary::Comparison;
use self::trial::Trial;
use crate::system::{host, interrupt, terminal};
use crate::units::{parse_count, parse_seconds};

const MAX_ITEMS: u64 = 1_000_000_000;

const NO_FIO: &str = "fio is not installed, so there are no figures for the disk itself";
const NO_IO_URING: &str = "io_uring is refused, so slabtier uses its portable backend, foyer its \
    psync engine, and fio libaio";

#[derive(Args)]
pub struct CompareArgs {
    /// Items in each cache
    #[arg(long, value_name = "N", value_parser = parse_count, default_value = "2M")]
    items: u64,

    /// How many times each row is timed
    #[arg(long, value_name = "N", value_parser = parse_count, default_value = "5")]
    rounds: u64,

    /// How many seconds a row is timed for in each round
    #[arg(long, value_name = "S", value_parser = parse_seconds, default_value = "1")]
    seconds: Duration,

    /// Rows to measure, separated by commas [default: all]
    #[arg(long, value_enum, value_delimiter = ',', ignore_case = true)]
    rows: Vec<Row>,

    /// Caches to measure, separated by commas [default: all]
    #[arg(long, value_enum, value_delimiter = ',', ignore_case = true)]
    caches: Vec<CacheName>,
}

pub fn compare(args: &CompareArgs) -> Result<Comparison> {
    ensure!(
        (MIN_ITEMS..=MAX_ITEMS).contains(&args.items),
        "--items must be between {MIN_ITEMS} and {MAX_ITEMS}"
    );
    let rows = selected(&args.rows);
    let mut caches = selected(&args.caches);
    let is_used = |cache: CacheName| rows.iter().any(|row| row.as_run_by(cache).is_some());
    let lacks = |cache: CacheName| match cache {
        CacheName::Fio if is_used(cache) && !fio::is_installed() => Some(NO_FIO),
        _ => (cache.is_peer() && !cfg!(feature = "peers")).then_some(NO_PEERS),
    };
    let mut reasons = Vec::new();
    caches.retain(|&cache| lacks(cache).map(|reason| reasons.push(reason)).is_none());
    reasons.dedup();
    for reason in reasons {
        ensure!(args.caches.is_empty(), reason);
        terminal::log(format_args!("warning: {reason}"));
    }
    if !host::has_io_uring() {
        terminal::log(format_args!("warning: {NO_IO_URING}"));
    }
    if cfg!(debug_assertions) {
        terminal::log("warning: this is a debug build; use --release for figures that count");
    }

    let mut trials = plan(args, &rows, &caches);
    ensure!(
        !trials.is_empty(),
        "none of those caches has any of those rows; slabtier has them all"
    );
    let mut results = Vec::new();
    interrupt::catch()?;
    'rounds: for round in 1..=args.rounds {
        terminal::log(format_args!("round {round} of {}", args.rounds));
        for trial in &trials {
            let Some(samples) = child::run_in_child(trial)? else {
                break 'rounds;
            };
            results.push((trial.cache, samples));
        }
        // Memory use does not vary with the machine's load, so it is measured in one round only.
        trials.retain(|trial| !trial.fixture.measures_memory());
        if trials.is_empty() {
            break;
        }
        for turns in trials.chunk_by_mut(|a, b| a.fixture == b.fixture) {
            turns.rotate_left(1);
        }
    }
    Comparison::new(args.items, &rows, &caches, &results)
}

/// The chosen values once each and in their declared order, or all if none was chosen.
fn selected<T: ValueEnum + PartialEq>(chosen: &[T]) -> Vec<T> {
    let all = T::value_variants().iter();
    all.filter(|value| chosen.is_empty() || chosen.contains(value))
        .cloned()
        .collect()
}

/// Plans one round's trials. Trials with the same fixture are adjacent.
fn plan(args: &CompareArgs, rows: &[Row], caches: &[CacheName]) -> Vec<Trial> {
    let mut trials: Vec<Trial> = Vec::new();
    for &cache in caches {
        let mut own_rows: Vec<Row> = rows.iter().filter_map(|row| row.as_run_by(cache)).collect();
        own_rows.sort_by_key(|row| (row.fixture(), *row));
        own_rows.dedup();
        trials.extend(
            own_rows
                .chunk_by(|a, b| a.fixture() == b.fixture())
                .map(|rows| Trial {
                    cache,
                    fixture: rows[0].fixture(),
                    rows: rows.to_vec(),
                    items: rows[0].fixture().items(args.items),
                    duration: args.seconds,
                }),
        );
    }
    trials.sort_by_key(|trial| trial.fixture);
    trials
}
