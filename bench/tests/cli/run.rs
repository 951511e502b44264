//! `run`: its workload, its report, and the temporary flash file.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Sandbox, number};

#[test]
fn both_tiers_serve_hits_within_the_budget() {
    let sandbox = Sandbox::new();
    let report =
        sandbox.report("run --dram 16MiB --flash 256MiB --keys 100k --ops 120k --shards 1");
    let field = |name: &str| number(&report, name);
    assert!(field("dram_hits") > 0 && field("flash_hits") > 0 && field("removes") > 0);
    let overwrites = field("inserts") - (field("gets") - field("hits"));
    assert_eq!(field("gets") + overwrites + field("removes"), 120_000);

    let budget = field("dram_bytes");
    assert!(field("inserted_bytes") > 5 * budget);
    let allowed = budget / 2..=budget + budget / 20 + (16 << 20);
    assert!(
        allowed.contains(&field("resident_growth_bytes")),
        "{report}"
    );
    assert_eq!(sandbox.file_count(), 0);
}

#[test]
fn a_timed_run_ends_with_a_readable_report() {
    let text = Sandbox::new().text("run --seconds 0.05 --flash 0 --keys 1000");
    for part in [
        "1,000 keys",
        "64.0 MiB of DRAM",
        "wrong values     0",
        "resident growth",
    ] {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
}

#[test]
fn ctrl_c_leaves_no_flash_file() {
    let sandbox = Sandbox::new();
    let mut child = sandbox
        .command("run --flash 128M --seconds 60")
        .spawn()
        .unwrap();
    let descriptors = format!("/proc/{}/fd", child.id());
    let has_flash_file = || {
        let mut files = fs::read_dir(&descriptors).unwrap().flatten();
        files.any(|file| fs::metadata(file.path()).is_ok_and(|file| file.len() > 100 << 20))
    };
    while !has_flash_file() {
        assert_eq!(child.try_wait().unwrap(), None);
        thread::sleep(Duration::from_millis(5));
    }
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    // A shell's background jobs ignore SIGINT, and pass that on to their children.
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert!(child.wait().unwrap().signal().is_some());
    assert_eq!(sandbox.file_count(), 0);
}
