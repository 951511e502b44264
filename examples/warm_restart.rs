//! A cache that keeps its items when the program exits or is killed. Run it twice: the second run
//! loads nothing.
//!
//! `cargo run --release --example warm_restart -- /dev/shm/slabtier-example`

use std::convert::Infallible;
use std::path::Path;

use slabtier::{Cache, MIB};

const USERS: usize = 1000;

/// Runs the program once, and returns how many profiles it had to load.
fn run(state_dir: &Path) -> slabtier::Result<usize> {
    let cache = Cache::builder()
        .dram(32 * MIB)
        .state_dir(state_dir)
        .open()?
        .blocking();
    println!("{}", cache.recovery());

    let mut loads = 0;
    for user in 0..USERS {
        let load = || {
            loads += 1;
            Ok::<String, Infallible>(format!("profile of user {user}"))
        };
        cache.get_or_load(format!("user:{user}"), load)?;
    }
    cache.close()?;
    Ok(loads)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let state_dir = std::env::args_os().nth(1).ok_or("name a state directory")?;
    println!(
        "{} of {USERS} profiles were loaded",
        run(state_dir.as_ref())?
    );
    Ok(())
}

#[test]
fn the_second_run_loads_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let loads = [(); 2].map(|()| run(&folder.path().join("state")).unwrap());
    assert_eq!(loads, [USERS, 0]);
}
