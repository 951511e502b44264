//! `compare` at a tiny scale: which figures it gives, and that each row does what it says.

use serde_json::Value;

use crate::support::{Sandbox, number, succeeds_or_skip};

const TINY: &str = "compare --items 5000 --seconds 0.02";

fn results(report: &Value) -> &[Value] {
    report["results"].as_array().unwrap()
}

#[test]
fn every_row_is_measured_on_every_cache_that_has_it() {
    let sandbox = Sandbox::new();
    let report = sandbox.report(&format!("{TINY} --rounds 1"));
    let rows_of = |cache: &str| {
        results(&report)
            .iter()
            .filter(|result| result["cache"] == cache)
            .count()
    };
    let peers = usize::from(cfg!(feature = "peers"));
    assert_eq!(
        ["slabtier", "quick_cache", "moka", "foyer"].map(rows_of),
        [36, 25 * peers, 7 * peers, 25 * peers]
    );
    let has_fio = succeeds_or_skip(std::process::Command::new("fio").arg("--version"));
    assert_eq!(rows_of("fio"), 3 * usize::from(has_fio));
    assert_eq!(results(&report)[0]["row"], "tokio-2");
    assert!(number(&report, "dram_hits") > 0 && number(&report, "flash_hits") > 0);
    for result in results(&report) {
        let (row, figure) = (result["row"].as_str().unwrap(), |name: &str| {
            result[name].as_f64()
        });
        assert!(figure("median") > Some(0.0), "{result}");
        assert_eq!(
            figure("slabtier_ratio").is_some(),
            result["cache"] != "slabtier"
        );
        let has_gets = result["cache"] != "fio"
            && ["get", "latency", "two", "tail", "tokio", "threads"]
                .iter()
                .any(|word| row.contains(word));
        // foyer has no pools, so items read from flash evict those that the tail rows ask for.
        let is_pushed_out = row.contains("busy") && result["cache"] == "foyer";
        let least = if is_pushed_out || row == "tokio-evict" {
            0.0
        } else {
            0.95
        };
        assert_eq!(figure("hit_ratio") > Some(least), has_gets, "{result}");
        assert_eq!(
            figure("flash_share") > Some(0.0),
            has_gets && row.contains("flash"),
            "{result}"
        );
        assert_eq!(
            figure("baseline_ratio").is_some(),
            result["baseline"].is_string(),
            "{result}"
        );
    }
    assert_eq!(sandbox.file_count(), 0);
}

#[test]
fn a_cache_with_room_for_a_quarter_evicts_and_is_set_against_the_best_peer() {
    let report =
        Sandbox::new().report("compare --items 40k --seconds 0.02 --rounds 1 --rows tokio-evict");
    for result in results(&report) {
        assert!(
            (5000..15_000).contains(&number(result, "items_held")),
            "{result}"
        );
        assert!(result["hit_ratio"].as_f64() < Some(0.95), "{result}");
    }
    let (ours, peers) = results(&report).split_first().unwrap();
    let least_ratio = peers
        .iter()
        .filter_map(|peer| peer["slabtier_ratio"].as_f64())
        .reduce(f64::min);
    assert_eq!(ours["best_peer_ratio"].as_f64(), least_ratio);
    assert_eq!(ours["best_peer"].is_string(), cfg!(feature = "peers"));
}

#[test]
fn flags_select_rows_and_caches() {
    let sandbox = Sandbox::new();
    let args = format!("{TINY} --rounds 3 --rows memory,get-many --caches slabtier");
    let report = sandbox.report(&args);
    let [batched, memory] = results(&report) else {
        panic!("expected two results in {report}")
    };
    assert_eq!(
        (batched["row"].as_str(), number(batched, "rounds")),
        (Some("get-many"), 3)
    );
    assert_eq!(
        (memory["row"].as_str(), number(memory, "rounds")),
        (Some("memory"), 1)
    );
    assert!(sandbox.text(&args).contains("get-many: Batches of 64"));
}

#[test]
fn a_selection_with_nothing_to_measure_says_why() {
    let cause = if cfg!(feature = "peers") {
        "slabtier has them all"
    } else {
        "--features peers"
    };
    Sandbox::new().assert_fails("compare --rows flash-get-small --caches moka", &[cause]);
}
