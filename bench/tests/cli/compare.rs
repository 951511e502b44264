//! `compare` at a tiny scale: which figures it gives, and that each row does what it says.

use serde_json::Value;

use crate::support::{Sandbox, number};

const TINY: &str = "compare --items 5000 --seconds 0.02";

fn results(report: &Value) -> &[Value] {
    report["results"].as_array().unwrap()
}

#[test]
fn every_row_is_measured_on_every_cache_that_has_it() {
    let sandbox = Sandbox::new();
    let report = sandbox.report(&format!("{TINY} --rounds 1"));
    assert_eq!(
        results(&report).len(),
        if cfg!(feature = "peers") {
            7 * 4 + 2 * 2
        } else {
            9
        }
    );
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
        assert_eq!(
            figure("hit_ratio") > Some(0.95),
            row.contains("get"),
            "{result}"
        );
        assert_eq!(
            figure("flash_share") > Some(0.0),
            row.starts_with("flash"),
            "{result}"
        );
    }
    assert_eq!(sandbox.file_count(), 0);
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
        "slabtier or foyer"
    } else {
        "--features peers"
    };
    Sandbox::new().assert_fails("compare --rows flash-get-small --caches moka", &[cause]);
}
