//! `run` with CacheBench's configs: what they do, what they may not do, and how they are refused.

use std::fs;

use serde_json::Value;

use crate::support::{Sandbox, number, utf16};

/// A config with more settings for each part. A repeated key takes its last value.
pub fn config(cache: &str, test: &str) -> String {
    format!(
        r#"// A small cache, "with comments".
        {{
          "cache_config": {{ "cacheSizeMB": 16, {cache} }},
          "test_config": {{
            "numOps": 500, "numThreads": 4, "numKeys": 100, // each thread's
            "keySizeRange": [1, 8, 64], "keySizeRangeProbability": [0.3, 0.7],
            "valSizeRange": [1, 1000], "valSizeRangeProbability": [1],
            "getRatio": 0.6, "setRatio": 0.3, "delRatio": 0.05, {test}
          }}
        }}"#
    )
}

#[test]
fn consistency_holds_through_chains_pools_encryption_and_reclaim() {
    let sandbox = Sandbox::new();
    let cache =
        r#""numPools": 2, "poolSizes": [0.4, 0.6], "nvmCacheSizeMB": 16, "navyEncryption": true"#;
    let test = r#""checkConsistency": true, "numOps": 6000, "numKeys": 6000,
        "valSizeRange": [1, 1000, 12000], "valSizeRangeProbability": [1, 3],
        "addChainedRatio": 0.1, "updateRatio": 0.05, "couldExistRatio": 0.01,
        "chainedItemLengthRange": [1, 4], "chainedItemLengthRangeProbability": [1],
        "chainedItemValSizeRange": [1, 5000], "chainedItemValSizeRangeProbability": [1],
        "keyPoolDistribution": [0.5, 0.5], "opPoolDistribution": [0.5, 0.5]"#;
    sandbox.write("config.json", config(cache, test));
    for (flags, driver) in [("", "threads"), ("--driver local --shards 2", "local")] {
        let report = sandbox.report(&format!("run config.json --dram 10M {flags}"));
        assert!(
            report["check"] == "history"
                && report["driver"] == driver
                && report["flash_options"]["encrypt"] == true
        );
        assert_eq!(number(&report, "requests"), 24_000);
        for field in [
            "flash_hits",
            "lost_flash_reclaimed",
            "appends",
            "removes",
            "probes",
        ] {
            assert!(number(&report, field) > 0, "{field}: {report}");
        }
    }
}

#[test]
fn a_path_in_a_config_is_never_written_to() {
    let sandbox = Sandbox::new();
    sandbox.write("disk", "a database");
    let cache = r#""nvmCacheSizeMB": 16, "nvmCachePaths": ["disk", "new"], "cacheDir": "state""#;
    sandbox.write("config.json", config(cache, ""));
    assert_eq!(
        number(&sandbox.report("run config.json"), "flash_bytes"),
        32 << 20
    );
    assert_eq!(
        fs::read(sandbox.path().join("disk")).unwrap(),
        b"a database"
    );
    assert_eq!(sandbox.file_count(), 2);

    sandbox.report("run config.json --flash-path one --flash-path two");
    for name in ["one", "two"] {
        assert_eq!(
            fs::metadata(sandbox.path().join(name)).unwrap().len(),
            16 << 20
        );
    }
}

#[test]
fn settings_without_effect_are_listed_in_one_warning() {
    let sandbox = Sandbox::new();
    let one = config(
        r#""htLockPower": 9, "navyEncryption": true"#,
        r#""\u001b[2Jodd": 1"#,
    );
    sandbox.write("config.json", format!("[{one}, {one}]"));
    let output = sandbox.command("run config.json").output().unwrap();
    let messages = String::from_utf8(output.stderr).unwrap();
    let warnings: Vec<&str> = messages
        .lines()
        .filter(|line| line.contains("warning"))
        .collect();
    let names = "\u{fffd}[2Jodd, htLockPower, navyEncryption";
    assert_eq!(
        warnings,
        [format!(
            "warning: config.json: these settings have no effect here: {names}"
        )]
    );
}

#[test]
fn an_array_runs_each_config_and_flags_override_them() {
    let sandbox = Sandbox::new();
    let lone = r#""getRatio": 0, "setRatio": 0, "delRatio": 0, "loneGetRatio": 1, "enableLookaside": true"#;
    let configs = format!(
        "[{}, {}]",
        config("", ""),
        config(r#""allocator": "LRU2Q""#, lone)
    );
    sandbox.write(
        "config.json",
        utf16(&configs.replace('\n', "\r\n"), u16::to_be_bytes),
    );
    let report = sandbox.report("run config.json --ops 700 --dram 20M");
    let [first, second] = &report["runs"].as_array().unwrap()[..] else {
        panic!("expected two runs in {report}")
    };
    assert!(first["policy"] == "lru" && second["policy"] == "2q");
    assert_eq!(
        ["requests", "dram_bytes"].map(|field| number(first, field)),
        [700, 20 << 20]
    );
    assert_eq!(
        ["gets", "hits", "inserts"].map(|field| number(second, field)),
        [700, 0, 700]
    );
    assert_eq!(number(&report, "hits"), number(first, "hits"));
}

#[test]
fn settings_of_lru_and_classes_survive_a_scale_and_another_policy() {
    let sandbox = Sandbox::new();
    let cache = r#""cacheSizeMB": 9000, "lruIpSpec": 1, "lruRefreshSec": 60,
        "allocSizes": [64, 2000, 4194304], "poolRebalanceIntervalSec": 1, "rebalanceStrategy": "hits""#;
    sandbox.write("config.json", config(cache, ""));
    let report = sandbox.report("sweep config.json --scale 0.001 --policy lru,sieve");
    assert_eq!(number(&report["runs"][1], "dram_bytes"), 9 << 20);
}

#[test]
fn flash_settings_reach_the_engines_and_flags_override_them() {
    let sandbox = Sandbox::new();
    let cache = r#""nvmCacheSizeMB": 16, "navyBigHashSizePct": 25, "navyBigHashBucketSize": 8192,
        "navySmallItemMaxSize": 8192, "navyRegionSizeMB": 256, "navyCleanRegions": 64,
        "navySegmentedFifoSegmentRatio": [1], "navyProbabilityReinsertionThreshold": 100"#;
    let test = r#""numOps": 2500, "numKeys": 100000, "valSizeRange": [6000], "getRatio": 0"#;
    sandbox.write("config.json", config(cache, test));
    let engines =
        |flags: &str| sandbox.report(&format!("run config.json {flags}"))["flash_pairs"][0].take();
    let admitted = |engines: &Value| {
        ["small", "large"].map(|name| number(&engines[name], "items_admitted") > 0)
    };

    let plain = engines("");
    assert_eq!(admitted(&plain), [true, false]);
    assert!((3 << 20..5 << 20).contains(&number(&plain["small"], "capacity_bytes")));
    let changed = engines("--large-item-size 2k");
    assert_eq!(admitted(&changed), [false, true]);
    assert!(number(&changed["large"], "items_reinserted") > 0);
    let by_hits = engines("--large-item-size 2k --reinsert-hits 1 --reclaim lru");
    assert_eq!(number(&by_hits["large"], "items_reinserted"), 0);
}

#[test]
fn admission_and_the_write_budget_follow_a_traces_clock() {
    let sandbox = Sandbox::new();
    // 16 MB in 40 seconds, into 4 MiB of DRAM.
    let rows = (0..4000).map(|key| format!("{},{key},SET,4000,1000\n", key * 10));
    sandbox.write(
        "t.csv",
        format!("op_time,key,op,size,ttl\n{}", rows.collect::<String>()),
    );
    let written = |setting: &str, flags: &str| {
        let cache = format!(r#""cacheSizeMB": 4, "nvmCacheSizeMB": 64, {setting}"#);
        let test = r#""generator": "replay", "traceFileName": "t.csv", "numOps": 0"#;
        sandbox.write("config.json", config(&cache, test));
        let report = sandbox.report(&format!("run config.json {flags}"));
        let admitted = number(&report["flash_pairs"][0]["large"], "items_admitted");
        100 * admitted
            / (admitted + number(&report, "lost_rejected") + number(&report, "lost_over_budget"))
    };
    assert_eq!(
        written(r#""memoryOnlyTTL": 900, "navyAdmissionWriteRateMB": 2"#, ""),
        100
    );
    assert_eq!(written(r#""memoryOnlyTTL": 1001"#, ""), 0);
    assert_eq!(written("", "--reject-first --admit-learned 0.1"), 0);
    assert!(written(r#""nvmAdmissionRetentionTimeThreshold": 1"#, "") < 20);
    assert!((43..57).contains(&written("", "--admit-probability 0.5")));
    // 100 KB a second.
    assert!((20..45).contains(&written("", "--write-budget 8G")));
}

#[test]
fn a_config_replays_its_traces_in_turn() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path().join("in")).unwrap();
    sandbox.write(
        "in/1.csv",
        "op_time,key,op,size,ttl,op_count\n9000,a,SET,5,2,1\n10000,a,GET,5,0,3\n",
    );
    // Its clock starts earlier, and is taken to go on from the first file's.
    sandbox.write(
        "in/2.csv",
        "key,size,op,op_time\na,5,GET,0\na,5,GET,1000\nb,5,GET,1000\nb,5,GET,1000\n",
    );
    for (settings, expected) in [
        ("", [7, 4]),
        (r#""enableLookaside": true"#, [7, 5]),
        (r#""ignoreOpCount": true"#, [5, 2]),
        (r#""timestampFactor": 1"#, [7, 0]),
        (r#""replayGeneratorConfig": {"ampFactor": 3}"#, [21, 12]),
        (r#""repeatTraceReplay": true, "numOps": 4"#, [14, 8]),
    ] {
        let test =
            format!(r#""generator": "replay", "traceFileNames": ["1.csv", "2.csv"], {settings}"#);
        sandbox.write("in/config.json", config("", &test));
        let report = sandbox.report("run in/config.json");
        assert_eq!(
            ["gets", "hits"].map(|field| number(&report, field)),
            expected,
            "{settings}"
        );
    }
}

#[test]
fn a_config_too_large_for_the_machine_runs_at_the_scale_that_it_suggests() {
    let sandbox = Sandbox::new();
    let test = r#""numKeys": 14000000000, "numOps": 5e9"#;
    sandbox.write(
        "config.json",
        config(r#""cacheSizeMB": 900000000000"#, test),
    );
    let output = sandbox.command("run config.json").output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    let (_, flag) = message.split_once("; try ").expect(&message);
    assert_eq!(
        number(
            &sandbox.report(&format!("run config.json --ops 100 {flag}")),
            "requests"
        ),
        100
    );

    sandbox.write(
        "config.json",
        config(r#""nvmCacheSizeMB": 900000000000"#, ""),
    );
    sandbox.assert_fails("run config.json", &["of flash", "--scale 0.0"]);
}

#[test]
fn a_config_whose_meaning_cannot_be_kept_says_why() {
    let sandbox = Sandbox::new();
    for (cache, test, cause) in [
        ("", r#""name": "high_refcount""#, "C++"),
        ("", r#""generator": "piecewise-replay""#, "pieces"),
        ("", r#""generator": "replay""#, "traceFileName"),
        (r#""allocator": "RAM""#, "", "\"RAM\""),
        (
            r#""cacheSizeMB": "lots""#,
            "",
            "cache_config.cacheSizeMB is \"lots\"",
        ),
        (r#""numPools": 2"#, "", "poolSizes has 1"),
        (r#""poolSizes": [0.9, 0.9]"#, "", "add up to 1.8"),
        ("", r#""opPoolDistribution": [1, 1]"#, "numPools is 1"),
        ("", r#""numKeys": 0"#, "numKeys"),
        ("", r#""getRatio": -1"#, "getRatio"),
        (
            "",
            r#""getRatio": 0, "setRatio": 0, "delRatio": 0"#,
            "no weight",
        ),
        (
            "",
            r#""valSizeRange": [1, 2, 3]"#,
            "3 sizes do not go with 1 weights",
        ),
        ("", r#""valSizeRange": [9, 2]"#, "do not ascend"),
        ("", r#""keySizeRange": [1, 2, 5000]"#, "4096"),
        (
            "",
            r#""addChainedRatio": 1"#,
            "chainedItemLengthRange is missing",
        ),
        ("", r#""popDistFile": "gone.json""#, "gone.json"),
        ("", r#""popularityBuckets": [1]"#, "1 groups and 0 weights"),
        ("", "oops", "line 8"),
        ("", "/* no end", "line 8: a comment"),
        (
            &format!(r#""deep": {}"#, "[".repeat(100_000)),
            "",
            "line 3: arrays and objects are nested",
        ),
    ] {
        sandbox.write("my.json", config(cache, test));
        sandbox.assert_fails("run my.json", &["my.json", cause]);
    }
    sandbox.write("my.json", r#"{"valSizeRange": [1]}"#);
    sandbox.assert_fails("run my.json", &["no CacheBench config"]);
}
