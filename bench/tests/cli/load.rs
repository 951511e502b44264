//! Drivers, rates and warm-ups: what is timed, and under which name.

use serde_json::Value;

use crate::support::{Sandbox, number};

/// How many calls of `kind` were timed. Checks that their percentiles ascend.
fn timed(report: &Value, kind: &str) -> u64 {
    let Some(latency) = report["latency"].get(kind) else {
        return 0;
    };
    let fields = [
        "p50_ns", "p90_ns", "p99_ns", "p999_ns", "p9999_ns", "max_ns",
    ];
    assert!(
        fields.map(|field| number(latency, field)).is_sorted(),
        "{latency}"
    );
    number(latency, "count")
}

#[test]
fn every_driver_times_every_call_after_the_warm_up() {
    let sandbox = Sandbox::new();
    for flags in [
        "--driver local --shards 2 --generators 3",
        "--driver local --shards 1 --in-flight 8 --rate 200k",
        "--driver threads --clients 3 --rate 200k",
        "--driver tokio --clients 4",
        "--driver tokio --clients 4 --messages-only",
    ] {
        let report = sandbox.report(&format!(
            "run --keys 2k --flash 0 --ops 10k --warmup 4k {flags}"
        ));
        let measured = |field: &str| number(&report["measured"], field);
        assert_eq!(number(&report, "requests"), 10_000);
        assert_eq!(report["open_loop"], flags.contains("--rate"));
        assert_eq!(report["messages_only"], flags.contains("--messages-only"));
        // A client's warm-up ends at its first measured request, from whichever generator.
        let most = if flags.contains("--generators") {
            10_000
        } else {
            6000
        };
        assert!(
            (6000..=most).contains(&measured("requests")),
            "{flags}: {report}"
        );
        assert_eq!(timed(&report, "dram_hit"), measured("hits"));
        assert_eq!(timed(&report, "miss"), measured("gets") - measured("hits"));
        assert_eq!(
            timed(&report, "write"),
            measured("requests") - measured("hits")
        );

        let shards = report["shard_ops"].as_array().unwrap().iter();
        let ops: u64 = ["gets", "inserts", "removes"]
            .map(|field| number(&report, field))
            .iter()
            .sum();
        assert_eq!(shards.map(|ops| ops.as_u64().unwrap()).sum::<u64>(), ops);
        assert_eq!(
            number(
                report["timeline"].as_array().unwrap().last().unwrap(),
                "ops"
            ),
            ops
        );
    }
}

#[test]
fn hits_are_timed_by_their_tier() {
    for driver in ["local", "threads", "tokio"] {
        let args = format!(
            "run --dram 8M --flash 64M --keys 10k --ops 10k --items 500 --warmup 0 --driver {driver}"
        );
        let report = Sandbox::new().report(&args);
        assert!(timed(&report, "flash_hit") > 0);
        assert_eq!(
            [timed(&report, "dram_hit"), timed(&report, "flash_hit")],
            [number(&report, "dram_hits"), number(&report, "flash_hits")],
        );
    }
}

#[test]
fn no_request_starts_before_it_is_due() {
    let report = Sandbox::new().report("run --flash 0 --rate 1000 --ops 101");
    assert!(report["seconds"].as_f64() >= Some(0.1));
    assert_eq!(number(&report["measured"], "requests"), 91);
}

#[test]
fn flags_that_contradict_each_other_say_so() {
    let sandbox = Sandbox::new();
    for (flags, cause) in [
        ("--clients 4", "--driver threads"),
        ("--driver tokio --in-flight 4", "--clients"),
        ("--rate 10 --generators 2", "one generator"),
        ("--rate fast", "--rate"),
        ("--warmup soon", "5s"),
        ("--scale 0.1", "CONFIG"),
        ("--policy fifo", "sieve"),
        ("--html no/such/page", "cannot write the page"),
    ] {
        sandbox.assert_fails(&format!("run {flags}"), &[cause]);
    }
}
