//! The real shard and flush code on a simulated disk and clock, driven from one seed.
//!
//! `SEED=n cargo test --test simulator replay -- --ignored` runs one seed again, exactly, and
//! prints each step.

mod admission;
mod busy_host;
mod calls;
mod faults;
mod fixture;
mod flash_setup;
mod keys;
mod machine;
mod model;
mod ops;
mod outages;
mod outside;
mod races;
mod reads;
mod report;
mod restarts;
mod scenario;
mod workers;
mod world;

use std::num::NonZero;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use report::Report;
use world::World;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok().filter(|text| !text.is_empty())?;
    Some(
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")),
    )
}

fn run(seed: u64) -> Report {
    std::panic::catch_unwind(|| World::new(seed).run()).unwrap_or_else(|_| {
        panic!("seed {seed} failed; replay it with `make simulate SEED={seed}`")
    })
}

/// Runs seeds from `first` on all processors, for as long as `goes_on` says.
fn run_many(first: u64, goes_on: impl Fn(u64) -> bool + Sync) -> Report {
    let (next, has_failed) = (AtomicU64::new(0), AtomicBool::new(false));
    let work = || {
        let mut total = Report::default();
        while let nth = next.fetch_add(1, Relaxed)
            && goes_on(nth)
            && !has_failed.load(Relaxed)
        {
            let report = std::panic::catch_unwind(|| run(first + nth));
            has_failed.fetch_or(report.is_err(), Relaxed);
            total.add(&report.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        total
    };
    let threads = std::thread::available_parallelism().map_or(1, NonZero::get);
    let threads = setting("THREADS").map_or(threads, |threads| threads as usize);
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        let mut total = Report::default();
        for worker in workers {
            total.add(&worker.join().expect("every seed passes"));
        }
        total
    })
}

#[test]
fn fixed_seeds_keep_every_promise() {
    let total = run_many(0, |nth| nth < 600);
    println!("{total}");
    total.assert_all_paths_were_taken();
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..8 {
        assert_eq!(run(seed), run(seed));
    }
    assert_ne!(run(0).digest, run(1).digest);
}

#[test]
#[should_panic(expected = "no recorded cause")]
fn a_cache_that_always_misses_fails() {
    World::new(0).hiding_every_hit().run();
}

#[test]
#[ignore = "run by `make simulate`"]
fn replay() {
    let seed = setting("SEED").expect("SEED says which seed to replay");
    println!("{}", World::new(seed).traced().run());
}

#[test]
#[ignore = "run by `make simulate`"]
fn soak() {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let first = setting("FIRST").unwrap_or(now.as_millis() as u64);
    let (seeds, started) = (setting("SEEDS"), Instant::now());
    let limit = Duration::from_secs(setting("DURATION").unwrap_or(60));
    println!("seeds from {first}");
    let total = run_many(first, |nth| {
        seeds.map_or(started.elapsed() < limit, |seeds| nth < seeds)
    });
    println!("{total} in {:.0?}", started.elapsed());
}
