//! `replay` against models: exact LRU in DRAM, and a cache without limit when flash is ample.

use std::collections::HashSet;
use std::io::Write;
use std::{fs, io};

use crate::support::{Sandbox, as_lines, as_u32be, lru_hits, number, outcome, skewed_keys};

fn unlimited_hits(keys: &[u32]) -> u64 {
    (keys.len() - keys.iter().collect::<HashSet<_>>().len()) as u64
}

#[test]
fn every_format_matches_exact_lru() {
    let (sandbox, keys) = (Sandbox::new(), skewed_keys(20_000, 3000));
    let wide: Vec<u8> = keys
        .iter()
        .flat_map(|key| (u64::from(*key) << 32).to_be_bytes())
        .collect();
    sandbox.write("u64be", wide);
    sandbox.write("u32be", as_u32be(&keys));
    sandbox.write("keys", as_lines(&keys));
    sandbox.write(
        "arc",
        keys.iter()
            .map(|key| format!("{key} 1 0 0\n"))
            .collect::<String>(),
    );
    for items in [1, 70, 900] {
        let expected = (20_000, lru_hits(&keys, items));
        for format in ["keys", "arc", "u32be", "u64be"] {
            let args = format!("replay {format} --format {format} --policy lru --items {items}");
            let report = sandbox.report(&args);
            assert_eq!(
                (number(&report, "gets"), number(&report, "hits")),
                expected,
                "{args}"
            );
            assert_eq!(number(&report, "shards"), 1);
        }
    }
}

#[test]
fn one_tokio_task_replays_unless_flags_say_otherwise() {
    let sandbox = Sandbox::new();
    sandbox.write("trace", "a\nb\n".repeat(1000));
    for (flags, driver, clients, in_flight) in [
        ("", "tokio", 1, 1),
        ("--flash 32M", "tokio", 1, 64),
        ("--in-flight 8", "tokio", 1, 8),
        ("--clients 3", "tokio", 3, 1),
        ("--driver local --shards 2", "local", 2, 1),
    ] {
        let report = sandbox.report(&format!("replay trace {flags}"));
        assert_eq!(report["driver"], driver, "{flags}");
        assert_eq!(
            ["clients", "in_flight", "gets"].map(|field| number(&report, field)),
            [clients, in_flight, 2000],
            "{flags}"
        );
    }
    assert!(sandbox.text("replay trace").contains("one tokio task"));
}

#[test]
fn an_arc_line_requests_each_of_its_blocks() {
    let sandbox = Sandbox::new();
    sandbox.write("trace", "10 4 0 0\n99 0 0 1\n12\t4\n");
    let report = sandbox.report("replay trace --format arc");
    assert_eq!((number(&report, "gets"), number(&report, "hits")), (8, 2));
}

#[test]
fn items_alone_makes_room_for_large_values() {
    let (sandbox, keys) = (Sandbox::new(), skewed_keys(3000, 1500));
    sandbox.write("trace", as_u32be(&keys));
    let report =
        sandbox.report("replay trace --format u32be --policy lru --items 800 --value-size 100k");
    assert_eq!(number(&report, "hits"), lru_hits(&keys, 800));
}

#[test]
fn several_shards_lose_no_request() {
    let (sandbox, keys) = (Sandbox::new(), skewed_keys(30_000, 5000));
    sandbox.write("trace", as_lines(&keys));
    let report = sandbox.report("replay trace --format keys --shards 3 --dram 64mb");
    assert_eq!(number(&report, "shards"), 3);
    assert_eq!(
        (number(&report, "gets"), number(&report, "hits")),
        (30_000, unlimited_hits(&keys))
    );
}

#[test]
fn ample_flash_keeps_what_dram_evicts() {
    let (sandbox, keys) = (Sandbox::new(), skewed_keys(20_000, 4000));
    sandbox.write("trace", as_u32be(&keys));
    let best = unlimited_hits(&keys);
    for value_size in [200, 4000] {
        let report = sandbox.report(&format!(
            "replay trace --format u32be --shards 2 --items 200 --flash 256M --value-size {value_size}"
        ));
        assert!(
            (best * 98 / 100..=best).contains(&number(&report, "hits")),
            "{best}: {report}"
        );
        assert!(number(&report, "flash_hits") > 0 && number(&report, "flash_bytes_written") > 0);
    }
    assert_eq!(sandbox.file_count(), 1);
}

#[test]
fn a_foreign_flash_file_is_overwritten_only_on_request() {
    let sandbox = Sandbox::new();
    sandbox.write("trace", "a\n");
    sandbox.write("thesis", "years of work");
    let args = "replay trace --format keys --flash 128M --flash-path thesis";
    sandbox.assert_fails(args, &["thesis"]);
    assert_eq!(
        fs::read(sandbox.path().join("thesis")).unwrap(),
        b"years of work"
    );

    sandbox.report(&format!("{args} --overwrite"));
    assert!(fs::metadata(sandbox.path().join("thesis")).unwrap().len() > 1 << 20);
}

#[test]
fn impossible_flags_name_their_cause() {
    let sandbox = Sandbox::new();
    sandbox.write("trace", "a\n");
    for (flags, cause) in [
        ("--dram lots", "64MiB"),
        ("--dram 10", "10 B of DRAM"),
        ("--items 0", "at least 1"),
        ("--items 18446744073709551615", "cannot open a cache"),
        ("--shards 1T", "cannot open a cache"),
        ("--value-size 1T", "--value-size"),
        ("--dram 4M --value-size 8M", "--value-size"),
        ("--flash-path cache.bin", "--flash 1GiB"),
        ("--overwrite", "--flash-path"),
    ] {
        sandbox.assert_fails(&format!("replay trace --format keys {flags}"), &[cause]);
    }
}

#[test]
fn closed_output_is_no_failure() {
    let sandbox = Sandbox::new();
    sandbox.write("trace", "a\n");
    for (trace, code) in [("trace", 0), ("missing", 1)] {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let mut command = sandbox.command(&format!("replay {trace} --format keys"));
        let status = command
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .status()
            .unwrap();
        assert_eq!(status.code(), Some(code));
    }
}

#[test]
fn memory_does_not_grow_with_a_trace_on_standard_input() {
    let sandbox = Sandbox::new();
    let mut child = sandbox.spawn("replay - --dram 4M --json");
    let mut pipe = child.stdin.take().unwrap();
    for key in 0..100_000 {
        pipe.write_all(format!("{key:>0500}\n").as_bytes()).unwrap();
    }
    drop(pipe);
    let (report, status) = outcome(child);
    assert_eq!((status, number(&report, "gets")), (Some(0), 100_000));
    assert!(
        number(&report, "resident_growth_bytes") < 16 << 20,
        "{report}"
    );
}

#[test]
fn a_sample_keeps_every_request_for_some_of_the_keys() {
    let (sandbox, keys) = (Sandbox::new(), Vec::from_iter(0..4000).repeat(3));
    sandbox.write("trace", as_u32be(&keys));
    let report = sandbox.report("replay trace --format u32be --sample 25%");
    let kept = number(&report, "inserts");
    assert!((870..1130).contains(&kept));
    assert_eq!(number(&report, "gets"), 3 * kept);
}
