//! The settings of the flash engines, what they cost, and what their stats say.

mod space;

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use slabtier::{
    Advice, Cache, Engines, ErrorKind, Flash, KIB, MIB, PairStats, Reclaim, Reinsertion,
};

use crate::support::*;

/// One shard that drops nothing, with DRAM for ten items.
fn open(scratch: &Scratch, bytes: u64, adjust: impl FnOnce(Flash) -> Flash) -> Cache {
    let flash = adjust(Flash::file(scratch.file(), bytes).wait_when_busy(true));
    dram_only()
        .shards(1)
        .max_items(10)
        .flash(flash)
        .open()
        .unwrap()
}

fn long_key(id: usize) -> String {
    format!("{id:024}")
}

fn fill(cache: &Cache, ids: Range<usize>, len: usize) {
    let task = cache.spawn_on(0, move |local| async move {
        for id in ids {
            local.insert(long_key(id), value(id, len)).await.unwrap();
        }
        local.flush().await.unwrap();
    });
    block_on(task).unwrap();
}

/// How many of `ids` are there, each with the value that [`fill`] gave it.
fn count_hits(cache: &Cache, ids: Range<usize>, len: usize) -> usize {
    let items = cache
        .blocking()
        .get_many(ids.clone().map(long_key))
        .unwrap();
    let found = ids.zip(items).filter_map(|(id, item)| Some((id, item?)));
    found
        .inspect(|(id, item)| assert_eq!(**item, value(*id, len)))
        .count()
}

fn first_pair(cache: &Cache) -> PairStats {
    cache.stats().flash_pairs.remove(0)
}

#[test]
fn small_items_cost_few_writes_little_dram_and_one_read() {
    const FILL: usize = 130_000;
    let scratch = Scratch::new();
    let cache = open(&scratch, 32 * MIB, |flash| flash);
    fill(&cache, 0..2 * FILL, 100);
    let before = first_pair(&cache).small;
    fill(&cache, 2 * FILL..3 * FILL, 100);
    let full = first_pair(&cache).small;
    assert_eq!(full.items_admitted - before.items_admitted, FILL as u64);
    assert!(
        full.bytes_written - before.bytes_written <= 6 * 124 * FILL as u64,
        "{full:?}"
    );
    assert!(full.index_bytes <= 2 * full.items, "{full:?}");

    // These are on flash alone: some in the log, and some in their buckets.
    let hits = count_hits(&cache, 3 * FILL - 30_000..3 * FILL - 20_000, 100)
        + count_hits(&cache, 3 * FILL - 11_000..3 * FILL - 1000, 100);
    let read = first_pair(&cache).small;
    assert!(
        hits == 20_000 && read.key_reads <= 20_020,
        "{hits} hits, {read:?}"
    );
    assert_eq!(read.read_micros.count(), read.key_reads);

    cache.blocking().flush().unwrap();
    let before = cache.stats();
    assert_eq!(count_hits(&cache, 4 * FILL..4 * FILL + 10_000, 100), 0);
    cache
        .blocking()
        .remove_many((5 * FILL..5 * FILL + 10_000).map(long_key))
        .unwrap();
    cache.blocking().flush().unwrap();
    let after = cache.stats();
    let transfers =
        after.flash_reads + after.flash_writes - before.flash_reads - before.flash_writes;
    assert!(transfers <= 20_000 * 7 / 100, "{transfers}");
    assert!(after.flash_pairs[0].small.false_positives > read.false_positives + 100);
}

#[test]
fn a_walk_lists_each_item_once_and_reads_little_more_than_the_items() {
    let scratch = Scratch::new();
    let cache = open(&scratch, 16 * MIB, |flash| flash);
    fill(&cache, 0..20_000, 100);
    let (before, blocking) = (cache.stats(), cache.blocking());
    let mut keys: Vec<Vec<u8>> = blocking.iter().map(|entry| entry.unwrap().0).collect();
    keys.sort();
    assert!(
        keys.into_iter()
            .eq((0..20_000).map(|id| long_key(id).into_bytes()))
    );
    let reads = cache.stats().flash_reads - before.flash_reads;
    assert!(
        before.flash_pairs[0].small.items_merged < 19_000 && reads < 30_000,
        "{reads}"
    );
}

#[test]
fn large_items_cost_their_own_size_and_little_dram() {
    for len in [8000, 8192] {
        let scratch = Scratch::new();
        let cache = open(&scratch, 32 * MIB, |flash| {
            flash.engines(Engines::new().small_percent(0))
        });
        fill(&cache, 0..9000, len);
        let large = first_pair(&cache).large;
        assert!(
            (1.0..=1.1).contains(&large.write_amplification()),
            "{large:?}"
        );
        assert!(large.index_bytes <= 16 * large.items, "{large:?}");
        assert_eq!(
            large.items + large.lost_reclaimed + large.lost_index,
            large.items_admitted
        );
        assert!((len as u64..=len as u64 * 5 / 4).contains(&large.item_bytes.percentile(50.0)));
        assert!(
            large.write_micros.count() > 0
                && large.bytes_written == cache.stats().flash_bytes_written
        );
    }
}

#[test]
fn every_engine_layout_returns_all_items_that_fit() {
    let layouts = [
        Engines::new().log_percent(0),
        Engines::new().log_percent(50).filter_bytes(1),
        Engines::new().log_percent(1).expected_small_bytes(1),
        Engines::new()
            .bucket_bytes(32 << 10)
            .large_item_bytes(30_000)
            .expected_small_bytes(9000),
        Engines::new()
            .large_item_bytes(0)
            .expected_large_bytes(200)
            .small_percent(0),
        Engines::new()
            .region_bytes(MIB as usize)
            .reclaim(Reclaim::Lru),
        Engines::new()
            .reinsertion(Reinsertion::Percent(50))
            .clean_regions(4),
    ];
    for engines in layouts {
        let scratch = Scratch::new();
        let cache = open(&scratch, 64 * MIB, |flash| flash.engines(engines.clone()));
        let batches = [(0..1500, 10), (1500..1600, 5000), (1600..1602, 300_000)];
        batches
            .iter()
            .for_each(|(ids, len)| fill(&cache, ids.clone(), *len));
        for (ids, len) in batches {
            assert_eq!(
                count_hits(&cache, ids.clone(), len),
                ids.len(),
                "{engines:?}"
            );
        }
    }
}

#[test]
fn a_flood_of_one_pair_leaves_the_items_of_another() {
    static UNEXPECTED_KEYS: AtomicUsize = AtomicUsize::new(0);
    let scratch = Scratch::new();
    let cache = open(&scratch, 16 * MIB, |flash| {
        let select = |pool: &str, key: &[u8]| {
            let id: Option<usize> = String::from_utf8_lossy(key).parse().ok();
            UNEXPECTED_KEYS.fetch_add(id.is_none().into(), Relaxed);
            (pool == "default" && id? >= 1000).then_some(0)
        };
        flash
            .add_engines(75, Engines::new().pool("default"))
            .select_engines(select)
    });
    let kept = [(0..300, 100), (300..400, 5000), (400..402, 300_000)];
    kept.iter()
        .for_each(|(ids, len)| fill(&cache, ids.clone(), *len));
    fill(&cache, 1000..11_000, 450);
    fill(&cache, 11_000..13_000, 5000);
    for (ids, len) in kept {
        assert_eq!(count_hits(&cache, ids.clone(), len), ids.len());
    }
    let lost = |pair: &PairStats| [pair.small.lost_reclaimed > 0, pair.large.lost_reclaimed > 0];
    let lost: Vec<[bool; 2]> = cache.stats().flash_pairs.iter().map(lost).collect();
    assert_eq!(lost, [[true, true], [false, false]]);
    assert_eq!(UNEXPECTED_KEYS.load(Relaxed), 0, "the selector saw a piece");
}

#[test]
fn a_selector_that_changes_its_mind_or_panics_brings_no_old_value_back() {
    static PAIR: AtomicUsize = AtomicUsize::new(0);
    let scratch = Scratch::new();
    let cache = open(&scratch, 16 * MIB, |flash| {
        let select = |_: &str, _: &[u8]| Some([0, 1, 99][PAIR.load(Relaxed)]);
        flash.add_engines(50, Engines::new()).select_engines(select)
    });
    for (len, last_pair) in [(100, 2), (5000, 3)] {
        PAIR.store(0, Relaxed);
        fill(&cache, 0..30, len);
        PAIR.store(1, Relaxed);
        fill(&cache, 0..30, len + 1);
        assert_eq!(count_hits(&cache, 0..30, len + 1), 30);
        PAIR.store(last_pair, Relaxed);
        assert!(count_hits(&cache, 0..30, len + 1) <= 10);
    }
}

#[test]
fn advice_names_better_settings_and_is_empty_once_they_are_applied() {
    let advice = |engines: Engines, count: usize, len: usize| {
        let scratch = Scratch::new();
        let cache = open(&scratch, 8 * MIB, |flash| flash.engines(engines));
        fill(&cache, 0..100, len);
        assert_eq!(first_pair(&cache).advice(), [], "nothing has filled");
        fill(&cache, 100..count, len);
        first_pair(&cache).advice()
    };
    let halves = || Engines::new().small_percent(50);
    let for_small = advice(halves(), 90_000, 26);
    assert_eq!(
        for_small,
        [Advice::SmallPercent(98), Advice::ExpectedSmallBytes(50)]
    );
    assert!(for_small[0].to_string().contains("small_percent(98)"));
    assert_eq!(
        advice(
            Engines::new().small_percent(98).expected_small_bytes(50),
            180_000,
            26
        ),
        []
    );

    let for_large = advice(halves(), 4000, 2476);
    assert_eq!(
        for_large,
        [Advice::SmallPercent(2), Advice::ExpectedLargeBytes(2500)]
    );
    assert_eq!(
        advice(
            Engines::new().small_percent(2).expected_large_bytes(2500),
            4000,
            2476
        ),
        []
    );
}

#[test]
fn impossible_layouts_are_refused_with_the_cure() {
    let scratch = Scratch::new();
    let (new, flash) = (Engines::new, || scratch.flash());
    let pairs = [
        (new().small_percent(101), "small_percent is 101"),
        (new().log_percent(51), "from 0 to 50"),
        (
            new().bucket_bytes(5000),
            "a power of two from 4096 to 32768",
        ),
        (new().bucket_bytes(0), "bucket_bytes is 0"),
        (new().large_item_bytes(4096), "raise bucket_bytes"),
        (new().filter_bytes(0), "from 1 to 512"),
        (
            new().expected_small_bytes(usize::MAX),
            "expected_small_bytes",
        ),
        (new().expected_large_bytes(0), "at least 1"),
        (
            new().region_bytes(64 * KIB as usize),
            "a power of two from 131072",
        ),
        (new().region_bytes(64 * MIB as usize), "at most 4 MiB"),
        (new().clean_regions(usize::MAX), "set it to at most 15"),
        (new().reinsertion(Reinsertion::Hits(0)), "from 1 to 255"),
        (new().reinsertion(Reinsertion::Percent(100)), "from 1 to 90"),
    ];
    let pool = |name: usize| new().pool(name.to_string());
    let tiers = [
        (
            flash()
                .add_engines(u32::MAX, pool(1))
                .add_engines(2, pool(2)),
            "at least 1% to pair 0",
        ),
        (flash().add_engines(0, pool(1)), "pair 1: its share is 0"),
        (flash().add_engines(1, pool(1)), "give it at least 201 MiB"),
        (flash().add_engines(10, new()), "nothing selects it"),
        (
            flash().engines(pool(1)).add_engines(10, pool(1)),
            "name it in only one",
        ),
        (
            (0..8).fold(flash(), |flash, nth| flash.add_engines(5, pool(nth))),
            "at most 8",
        ),
    ];
    let pairs = pairs.map(|(engines, cure)| (flash().engines(engines), cure));
    for (flash, cure) in pairs.into_iter().chain(tiers) {
        assert_fails(dram_only().flash(flash).open(), ErrorKind::Config, &[cure]);
    }
    assert!(!scratch.file().exists());
}

/// Checks each cell of the sizing table in the docs. With too little DRAM, `open` must report the
/// cell's index size. With the cell's budget, it must pass the size checks and fail only on the
/// missing file.
#[test]
fn the_sizing_table_is_what_open_asks_for() {
    let scratch = Scratch::new();
    let docs =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/flash.md")).unwrap();
    let table = docs.lines().skip_while(|line| !line.contains("| 100 GB |"));
    let rows: Vec<&str> = table.skip(2).take_while(|line| !line.is_empty()).collect();
    assert!(rows.len() > 4);
    let mut wrong_cells = Vec::new();
    for row in rows {
        let cells: Vec<&str> = row.split('|').map(str::trim).collect();
        let item_bytes: Option<usize> = cells[1].replace(',', "").parse().ok();
        let percent = item_bytes.map_or(50, |bytes| if bytes < 2048 { 100 } else { 0 });
        for (cell, gigabytes) in cells[2..5].iter().zip([100, 1000, 10_000]) {
            let flash = Flash::file(
                scratch.folder().join("absent/file"),
                gigabytes * 1_000_000_000,
            );
            let flash = item_bytes
                .into_iter()
                .fold(flash, Flash::expected_item_bytes);
            let builder = dram_only()
                .shards(4)
                .cores([cpus()[0]])
                .flash(flash.engines(Engines::new().small_percent(percent)));
            let (index, budget) = cell.split_once(" / ").unwrap();
            let refusal = builder
                .clone()
                .dram(2 * MIB)
                .open()
                .err()
                .unwrap()
                .to_string();
            if !refusal.contains(&format!("the index takes {index};")) {
                wrong_cells.push(format!("{cell}: {refusal}"));
            }

            let least = refusal.rsplit(' ').nth(1).unwrap().parse::<u64>().unwrap() * MIB;
            let (count, unit) = budget.split_once(' ').unwrap();
            let budget = count.parse::<f64>().unwrap() * if unit == "GiB" { 1024.0 } else { 1.0 };
            for bytes in [least, budget as u64 * MIB] {
                let error = builder.clone().dram(bytes).open().err().unwrap();
                if error.kind() == ErrorKind::Config {
                    wrong_cells.push(format!("{cell}: {error}"));
                }
            }
        }
    }
    assert!(wrong_cells.is_empty(), "{wrong_cells:#?}");
}

#[test]
fn an_index_for_very_large_values_has_room_for_their_pieces() {
    let scratch = Scratch::new();
    let flash = Flash::file(scratch.file(), 256 * MIB).expected_item_bytes(8 << 20);
    let cache = dram_only().flash(flash).open().unwrap();
    let large = cache.stats().flash_pairs.remove(0).large;
    assert!(
        large.index_items >= large.capacity_bytes / (64 << 10) * 99 / 100,
        "{large:?}"
    );
}
