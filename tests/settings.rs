//! Settings from a file.

use std::time::Duration;

use serde_json::{from_value, json};
use slabtier::*;

#[test]
fn each_field_has_the_effect_of_the_method_of_the_same_name() {
    let read: Builder = from_value(json!({
        "dram": "1.5GiB", "cores": [0, 1], "shards": 4, "state_dir": "state", "policy": "LRU",
        "default_ttl": "1h 30m", "reap_interval": "never", "rebalance": "marginal_hits", "versions": true,
        "pools": [{"name": "p", "bytes": "64mb", "classes": [100, "1k"], "bounds": ["1M", "1G"]}],
        "memory_monitor": {"available": ["1G", "2G"], "step_percent": 5},
        "flash": {
            "files": ["a", "b"], "bytes_each": 1 << 30, "wait_when_busy": true,
            "admission": {"and": [{"min_ttl": "1m"}, {"or": ["reject_first", {"learned": 0.35}]}]},
            "write_budget": {"drive_writes_per_day": 3, "burst_bytes": "8MiB"},
            "engines": {"small_percent": 90},
            "add_engines": [{"percent": 25, "pools": ["p"], "reclaim": "lru", "reinsertion": {"hits": 1}}],
        },
    }))
    .unwrap();
    let likely = Admission::reject_first().or(Admission::learned(0.35));
    let flash = Flash::striped_files(["a", "b"], GIB)
        .wait_when_busy(true)
        .admission(Admission::min_ttl(Duration::from_secs(60)).and(likely))
        .write_budget(WriteBudget::drive_writes_per_day(3.0).burst_bytes(8 * MIB))
        .engines(Engines::new().small_percent(90))
        .add_engines(
            25,
            Engines::new()
                .pool("p")
                .reclaim(Reclaim::Lru)
                .reinsertion(Reinsertion::Hits(1)),
        );
    let built = Cache::builder()
        .dram(1536 * MIB)
        .cores([0, 1])
        .shards(4)
        .state_dir("state")
        .policy(Policy::Lru)
        .default_ttl(Duration::from_secs(5400))
        .reap_interval(Duration::MAX)
        .rebalance(Rebalance::MarginalHits)
        .versions(true)
        .pool(
            Pool::new("p", 64 * MIB)
                .classes([100, 1024])
                .bounds(MIB..=GIB),
        )
        .memory_monitor(MemoryMonitor::available(GIB..=2 * GIB).step_percent(5))
        .flash(flash);
    assert_eq!(format!("{read:#?}"), format!("{built:#?}"));
}

#[test]
fn an_error_names_the_mistake() {
    for (settings, words) in [
        (json!({"drum": 1}), "unknown field `drum`"),
        (json!({"dram": "lots"}), "1.5GiB"),
        (json!({"dram": "2.000"}), "1.5GiB"),
        (json!({"dram": "1,5G"}), "1.5GiB"),
        (json!({"dram": -1}), "-1"),
        (json!({"default_ttl": "60"}), "500ms"),
        (json!({"policy": "fifo"}), "sieve"),
        (json!({"flash": {"files": ["a"]}}), "bytes_each"),
        (
            json!({"flash": {"devices": ["a"], "add_engines": [{}]}}),
            "percent",
        ),
        (
            json!({"flash": {"devices": ["a"], "write_budget": {}}}),
            "bytes_per_day",
        ),
        (json!({"memory_monitor": {}}), "resident"),
    ] {
        let error = from_value::<Builder>(settings).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
