//! The requests that a config generates, against the distributions that it states.

use std::collections::{HashMap, HashSet};
use std::fs;

use serde_json::json;

use super::*;
use crate::driver::Pace;
use crate::request::{Op, Request};
use crate::scenario::spec::WorkloadSpec;
use crate::stats::assert_follows;
use crate::workload::{MixWorkload, Workload};

const DRAWS: usize = 100_000;

/// Reads a basic config with the settings of `test` and `cache` added. `files` are written to the
/// config's folder.
fn scenario(test: Value, cache: Value, files: &[(&str, Value)], scale: f64) -> Scenario {
    let mut config = json!({
        "cache_config": {"cacheSizeMB": 1000},
        "test_config": {
            "numOps": 100_000, "numThreads": 4, "numKeys": 1_000_000_000, "getRatio": 1,
            "keySizeRange": [8, 9], "keySizeRangeProbability": [1],
            "valSizeRange": [10], "valSizeRangeProbability": [1],
        },
    });
    for (part, settings) in [("test_config", test), ("cache_config", cache)] {
        let part = config[part].as_object_mut().unwrap();
        part.extend(settings.as_object().unwrap().clone());
    }
    let folder = tempfile::tempdir().unwrap();
    for (name, json) in files.iter().chain([&("config.json", config)]) {
        fs::write(folder.path().join(name), json.to_string()).unwrap();
    }
    load(&folder.path().join("config.json"), scale)
        .unwrap()
        .remove(0)
}

/// The keys and requests of two streams of `scenario`.
fn draw(scenario: &Scenario) -> Vec<(Vec<u8>, Request)> {
    let WorkloadSpec::Mix { mix, .. } = &scenario.workload else {
        panic!("expected a generated workload")
    };
    let mut streams = [0, 1].map(|stream| MixWorkload::new(mix.clone(), 7 + stream, stream, 2));
    let next = |at: usize| {
        let next = streams[at % 2].next_request().unwrap().unwrap();
        (next.key.to_vec(), next.request)
    };
    (0..DRAWS).map(next).collect()
}

fn requests(test: Value, files: &[(&str, Value)]) -> Vec<(Vec<u8>, Request)> {
    draw(&scenario(test, json!({}), files, 1.0))
}

/// Checks that `values` fall between successive `bounds` as often as `weights` say, and never
/// outside them.
#[track_caller]
fn assert_spread(values: impl Iterator<Item = u64>, bounds: &[u64], weights: &[f64]) {
    let mut counts = vec![0; weights.len()];
    for value in values {
        assert!(
            (bounds[0]..bounds[weights.len()]).contains(&value),
            "{value}"
        );
        counts[bounds.partition_point(|bound| *bound <= value) - 1] += 1;
    }
    assert_follows(&counts, weights);
}

#[test]
fn sizes_are_uniform_within_weighted_ranges() {
    let test = json!({
        "keySizeRange": [8, 10, 64], "keySizeRangeProbability": [0.3, 0.7],
        "valSizeRange": [1, 101, 1000, 5000], "valSizeRangeProbability": [2, 0, 6],
    });
    let requests = requests(test, &[]);
    let keys = requests.iter().map(|(key, _)| key.len() as u64);
    assert_spread(keys, &[8, 9, 10, 37, 64], &[0.15, 0.15, 0.35, 0.35]);
    let values = requests
        .iter()
        .map(|(_, request)| request.value_bytes.into());
    assert_spread(
        values,
        &[1, 2, 101, 1000, 2000, 5000],
        &[0.02, 1.98, 0.0, 1.5, 4.5],
    );
}

#[test]
fn a_file_of_sizes_is_discrete() {
    let sizes = json!({"valSizeRange": [31, 500, 63], "valSizeRangeProbability": [900, 10, 90]});
    let requests = requests(json!({"valSizeDistFile": "s.json"}), &[("s.json", sizes)]);
    let values = requests
        .iter()
        .map(|(_, request)| request.value_bytes.into());
    assert_spread(
        values,
        &[31, 32, 63, 64, 500, 501],
        &[900.0, 0.0, 90.0, 0.0, 10.0],
    );
}

#[test]
fn a_chain_is_so_many_items_of_their_own_sizes() {
    let test = json!({
        "addChainedRatio": 1,
        "chainedItemLengthRange": [1, 2, 3], "chainedItemLengthRangeProbability": [3, 1],
        "chainedItemValSizeRange": [10, 100], "chainedItemValSizeRangeProbability": [1, 1],
    });
    let tails = requests(test, &[])
        .into_iter()
        .map(|(_, request)| request.tail_bytes.into());
    assert_spread(
        tails,
        &[10, 20, 100, 110, 200, 201],
        &[6.0, 1.0, 6.0, 2.0, 1.0],
    );
}

#[test]
fn a_key_keeps_its_sizes_and_is_like_no_other() {
    let test = json!({
        "numKeys": 3000, "loneGetRatio": 0.1,
        "keySizeRange": [1, 12], "valSizeRange": [1, 1000],
    });
    let (mut by_id, mut by_key) = (HashMap::new(), HashMap::new());
    for (key, request) in requests(test, &[]) {
        let sizes = (key.len(), request.value_bytes);
        assert_eq!(*by_id.entry(request.id).or_insert(sizes), sizes);
        assert_eq!(*by_key.entry(key).or_insert(request.id), request.id);
    }
    assert_eq!(by_id.len(), by_key.len());
}

#[test]
fn popularity_is_a_cut_off_bell_over_14_billion_keys() {
    let requests = requests(json!({"numKeys": 14_000_000_000u64}), &[]);
    let bounds: Vec<u64> = (0..=8).map(|eighth| eighth * 1_750_000_000).collect();
    // The standard normal distribution, in steps of half a deviation.
    let weights = [
        0.04406, 0.09185, 0.14988, 0.19146, 0.19146, 0.14988, 0.09185, 0.04406,
    ];
    assert_spread(
        requests.iter().map(|(_, request)| request.id),
        &bounds,
        &weights,
    );
}

#[test]
fn groups_of_a_popularity_file_are_scaled_to_the_keys() {
    let groups = json!({"popularityBuckets": [1, 9, 90], "popularityWeights": [50, 20, 30]});
    let test = json!({"numKeys": 2000, "popDistFile": "p.json"});
    let ids = |scale: f64| {
        let scenario = scenario(
            test.clone(),
            json!({}),
            &[("p.json", groups.clone())],
            scale,
        );
        draw(&scenario).into_iter().map(|(_, request)| request.id)
    };
    assert_spread(
        ids(1.0),
        &[0, 10, 20, 200, 1100, 2000],
        &[25.0, 25.0, 20.0, 15.0, 15.0],
    );
    assert_spread(ids(0.005), &[0, 1, 10], &[70.0, 30.0]);
}

#[test]
fn ratios_are_weights_and_lone_keys_come_once() {
    let test = json!({
        "enableLookaside": true, "onlySetIfMiss": true,
        "getRatio": 8, "setRatio": 4, "delRatio": 2, "addChainedRatio": 1, "updateRatio": 0.5,
        "couldExistRatio": 0.25, "loneGetRatio": 3, "loneSetRatio": 0.1,
        "chainedItemLengthRange": [1], "chainedItemLengthRangeProbability": [1],
        "chainedItemValSizeRange": [1], "chainedItemValSizeRangeProbability": [1],
    });
    let (get, set) = (Op::GetOrInsert, Op::InsertIfAbsent);
    let known = [
        get,
        set,
        Op::Remove,
        Op::AppendTail,
        Op::Replace,
        Op::CouldExist,
    ];
    let (mut counts, mut lone_keys) = ([0; 8], HashSet::new());
    for (key, request) in requests(test, &[]) {
        let is_lone = request.id >= 1_000_000_000;
        assert!(!is_lone || lone_keys.insert(key));
        counts
            [known.iter().position(|op| *op == request.op).unwrap() + 6 * usize::from(is_lone)] +=
            1;
    }
    assert_follows(&counts, &[8.0, 4.0, 2.0, 1.0, 0.5, 0.25, 3.0, 0.1]);
}

#[test]
fn each_pool_has_its_own_keys_requests_and_distribution() {
    let pool = |ratio: &str, value_bytes: u32| {
        json!({
            ratio: 1, "keySizeRange": [8], "keySizeRangeProbability": [1],
            "valSizeRange": [value_bytes], "valSizeRangeProbability": [1],
        })
    };
    let test = json!({
        "numKeys": 100, "keyPoolDistribution": [0.4, 0.6], "opPoolDistribution": [0.9, 0.1],
        "poolDistributions": [pool("getRatio", 5), pool("setRatio", 7)],
    });
    let scenario = scenario(
        test,
        json!({"numPools": 2, "poolSizes": [0.3, 0.7]}),
        &[],
        1.0,
    );
    assert_eq!(scenario.cache.pool_shares, [0.3, 0.7]);
    let requests = draw(&scenario);
    for (_, request) in &requests {
        let expected = if request.id < 40 {
            (0, Op::Get, 5)
        } else {
            (1, Op::Insert, 7)
        };
        assert_eq!((request.pool, request.op, request.value_bytes), expected);
    }
    assert_spread(
        requests.iter().map(|(_, request)| request.id),
        &[0, 40, 100],
        &[0.9, 0.1],
    );
}

#[test]
fn a_scale_shrinks_memory_flash_keys_and_operations_together() {
    let cache = json!({"nvmCacheSizeMB": 4000, "nvmCachePaths": ["a", "b"]});
    let sizes = |scale: f64| {
        let scenario = scenario(json!({"checkConsistency": true}), cache.clone(), &[], scale);
        let (dram, flash) = (
            scenario.cache.dram_bytes.unwrap(),
            scenario.cache.flash.bytes,
        );
        [
            dram >> 20,
            flash >> 20,
            scenario.history_keys(),
            scenario.load.max_requests.unwrap(),
        ]
    };
    assert_eq!(sizes(1.0), [1000, 8000, 1_000_000_000, 400_000]);
    assert_eq!(sizes(0.1), [100, 800, 100_000_000, 40_000]);
    assert_eq!(sizes(1e-12), [8, 16, 1, 1000]);
}

#[test]
fn the_lower_of_the_two_rate_limits_holds() {
    let limit = |test: Value| match scenario(test, json!({}), &[], 1.0).load.pace {
        Pace::Limited(rate) => Some(rate),
        Pace::Closed | Pace::Open(_) => None,
    };
    assert_eq!(limit(json!({"opDelayNs": 1_000_000})), None);
    let mut test = json!({"opDelayNs": 1_000_000, "opDelayBatch": 3, "opRatePerSec": 50_000});
    assert_eq!(limit(test.clone()), Some(12_000.0));
    test["opRatePerSec"] = 500.into();
    assert_eq!(limit(test), Some(500.0));
}
