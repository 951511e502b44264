//! With default settings, flash fills with items of any size, keeps what is live and hot, and survives a resize.

use std::ops::Range;

use slabtier::{
    AesXts, Builder, Cache, ColdReason, Engines, Flash, MIB, Policy, Reclaim, Reinsertion,
};

use super::{count_hits, fill, first_pair, long_key, open};
use crate::support::*;

const FLASH_BYTES: u64 = 16 * MIB;
const KEY_BYTES: usize = 24;

/// How many items with values of `len` add up to `percent` of flash.
fn items_in(percent: usize, len: usize) -> usize {
    FLASH_BYTES as usize * percent / 100 / (KEY_BYTES + len)
}

/// The percentage of `ids` that are there, estimated from some of them without promoting any.
fn percent_found(cache: &Cache, ids: Range<usize>, len: usize) -> usize {
    let (cache, sample) = (
        cache.blocking(),
        ids.clone().step_by(ids.len().div_ceil(1000)),
    );
    let found = sample.clone().filter(|&id| {
        let item = cache.peek(long_key(id)).unwrap();
        item.inspect(|item| assert_eq!(**item, value(id, len)))
            .is_some()
    });
    found.count() * 100 / sample.count()
}

/// Writes three times the size of flash from `first` on, and returns how full those items then make it.
fn percent_filled(cache: &Cache, first: usize, len: usize) -> usize {
    let ids = first..first + items_in(300, len);
    fill(cache, ids.clone(), len);
    percent_found(cache, ids, len) * 3
}

#[test]
fn items_of_any_one_size_fill_flash() {
    for len in [300, 1400, 16_000] {
        let scratch = Scratch::new();
        let percent = percent_filled(&open(&scratch, FLASH_BYTES, |flash| flash), 0, len);
        assert!(percent >= 75, "{percent}% with values of {len}");
    }
}

#[test]
fn space_and_index_memory_follow_a_change_of_size() {
    let scratch = Scratch::new();
    let cache = open(&scratch, FLASH_BYTES, |flash| flash);
    let mut index_bytes = Vec::new();
    for (nth, len) in [600, 300, 30_000].into_iter().enumerate() {
        let percent = percent_filled(&cache, nth * 1_000_000, len);
        assert!(
            percent >= 70,
            "{percent}% with values of {len}: {:?}",
            first_pair(&cache)
        );
        let pair = first_pair(&cache);
        index_bytes.push((pair.small.index_bytes, pair.large.index_bytes));
        assert_eq!(pair.advice(), []);
    }
    let [
        (small_before, large_before),
        (small_full, _),
        (small_after, large_after),
    ] = index_bytes[..]
    else {
        unreachable!()
    };
    assert!(
        small_full > 2 * small_before.max(small_after),
        "{index_bytes:?}"
    );
    assert!(large_before > 4 * large_after, "{index_bytes:?}");
}

#[test]
fn the_index_can_still_grow_after_many_small_steps() {
    let scratch = Scratch::new();
    let cache = open(&scratch, FLASH_BYTES, |flash| flash);
    let lengths = std::iter::successors(Some(30_000), |len| Some(len * 3 / 4));
    for (nth, len) in lengths.take(14).enumerate() {
        let percent = percent_filled(&cache, nth * 1_000_000, len);
        assert!(percent >= 70, "{percent}% with values of {len}");
    }
}

#[test]
fn a_fixed_split_and_an_expected_size_stay_as_they_were_set() {
    let scratch = Scratch::new();
    let cache = open(&scratch, FLASH_BYTES, |flash| {
        flash.engines(Engines::new().small_percent(75))
    });
    assert!((20..=27).contains(&percent_filled(&cache, 0, 16_000)));
    drop(cache);

    let cache = open(&scratch, FLASH_BYTES, |flash| {
        flash.expected_item_bytes(30_000)
    });
    let before = first_pair(&cache).large.index_items;
    fill(&cache, 0..items_in(50, 3000), 3000);
    let large = first_pair(&cache).large;
    assert!(
        large.index_items == before && large.lost_index > 0,
        "{large:?}"
    );
}

#[test]
fn overwrites_push_nothing_out_of_flash_that_is_a_third_full() {
    for (kept_len, overwritten_len) in [(5000, 5000), (5000, 300), (300, 5000)] {
        let scratch = Scratch::new();
        let cache = open(&scratch, FLASH_BYTES, |flash| flash);
        let (kept, overwritten) = (items_in(28, kept_len), items_in(5, overwritten_len));
        // The two sets are written in turn, so that they share regions.
        for round in 0..50 {
            fill(&cache, kept * round / 50..kept * (round + 1) / 50, kept_len);
            fill(&cache, 1_000_000..1_000_000 + overwritten, overwritten_len);
        }
        let hits = count_hits(&cache, 0..kept, kept_len);
        assert!(
            hits * 100 >= kept * 99,
            "{hits} of {kept} with values of {kept_len} and {overwritten_len}"
        );
    }
}

#[test]
fn reading_alone_loses_no_item_and_soon_writes_nothing() {
    for len in SIZES {
        let scratch = Scratch::new();
        let cache = open(&scratch, FLASH_BYTES, |flash| flash);
        let ids = 0..items_in(33, len);
        fill(&cache, ids.clone(), len);
        let hits = count_hits(&cache, ids.clone(), len);
        let before = cache.stats().flash_bytes_written;
        for _ in 0..2 {
            assert_eq!(count_hits(&cache, ids.clone(), len), hits);
        }
        assert!(hits * 1000 >= ids.len() * 998, "{hits} of {ids:?}");
        assert!(cache.stats().flash_bytes_written - before <= FLASH_BYTES / 100);
    }
}

/// The percentage of reads of a hot set that hit, while cold writes fill flash four times.
fn percent_of_hot_reads_that_hit(cache: &Cache, hot_len: usize, cold_len: usize) -> usize {
    const ROUNDS: usize = 16;
    let (hot, cold) = (items_in(5, hot_len), items_in(400 / ROUNDS, cold_len));
    fill(cache, 0..hot, hot_len);
    let hits = (1..=ROUNDS).map(|round| {
        fill(cache, round * 1_000_000..round * 1_000_000 + cold, cold_len);
        count_hits(cache, 0..hot, hot_len)
    });
    hits.sum::<usize>() * 100 / (hot * ROUNDS)
}

#[test]
fn hot_items_outlast_cold_writes_unless_the_settings_forbid_it() {
    for (hot_len, cold_len) in [(5000, 5000), (300, 300), (300, 5000), (5000, 300)] {
        let scratch = Scratch::new();
        let cache = open(&scratch, FLASH_BYTES, |flash| flash);
        let percent = percent_of_hot_reads_that_hit(&cache, hot_len, cold_len);
        assert!(
            percent >= 97,
            "{percent}% with values of {hot_len} among {cold_len}"
        );
        let large = first_pair(&cache).large;
        assert!(
            large.bytes_written <= large.bytes_admitted * 2 + FLASH_BYTES / 2,
            "{large:?}"
        );
    }
    let scratch = Scratch::new();
    let engines = Engines::new()
        .reclaim(Reclaim::Fifo)
        .reinsertion(Reinsertion::Off);
    let cache = open(&scratch, FLASH_BYTES, |flash| flash.engines(engines));
    assert!(percent_of_hot_reads_that_hit(&cache, 5000, 5000) < 30);
}

#[test]
fn items_that_are_never_read_are_written_once_and_no_region_is_read() {
    let scratch = Scratch::new();
    let cache = open(&scratch, FLASH_BYTES, |flash| flash);
    fill(&cache, 0..items_in(300, 8000), 8000);
    let large = first_pair(&cache).large;
    assert!(
        large.write_amplification() <= 1.1 && large.bytes_read == 0,
        "{large:?}"
    );
}

/// Each way to keep flash across a restart, as a function of the size of flash.
fn ways_to_restart(scratch: &Scratch) -> [Box<dyn Fn(u64) -> Builder + '_>; 4] {
    let with = |flash: Flash| dram_only().max_items(100).flash(flash.wait_when_busy(true));
    let file = |name: &str, bytes: u64| Flash::file(scratch.folder().join(name), bytes);
    let members = || ["a", "b"].map(|name| scratch.folder().join(name));
    [
        Box::new(move |bytes| with(file("plain", bytes))),
        Box::new(move |bytes| {
            with(file("state", bytes)).state_dir(scratch.folder().join("directory"))
        }),
        Box::new(move |bytes| {
            with(file("secret", bytes).encryption(AesXts::new(b"a key of exactly thirty-two byte")))
        }),
        Box::new(move |bytes| {
            with(Flash::striped_files(members(), bytes / 2).stripe_bytes(64 << 10))
        }),
    ]
}

#[test]
fn growing_keeps_every_item_and_shrinking_keeps_what_fits() {
    let scratch = Scratch::new();
    for builder in ways_to_restart(&scratch) {
        let reopen = |mib: u64| builder(mib * MIB).open().unwrap();
        let count =
            |cache: &Cache| count_hits(cache, 0..3000, 300) + count_hits(cache, 3000..3300, 5000);
        let cache = reopen(32);
        fill(&cache, 0..3000, 300);
        fill(&cache, 3000..3300, 5000);
        drop(cache);
        for mib in [33, 100, 24] {
            let cache = reopen(mib);
            assert_eq!(count(&cache), 3300, "{mib} MiB: {}", cache.recovery());
            let pair = first_pair(&cache);
            let capacity_bytes = pair.small.capacity_bytes + pair.large.capacity_bytes;
            assert!(
                (mib * MIB * 9 / 10..mib * MIB).contains(&capacity_bytes),
                "{pair:?}"
            );
        }
    }
}

#[test]
fn a_full_flash_that_is_halved_keeps_nearly_half_and_goes_on_working() {
    for len in SIZES {
        let scratch = Scratch::new();
        let (ids, reopen) = (0..items_in(120, len), |bytes| {
            open(&scratch, bytes, |flash| flash)
        });
        let cache = reopen(FLASH_BYTES);
        fill(&cache, ids.clone(), len);
        let before = percent_found(&cache, ids.clone(), len);
        drop(cache);
        let cache = reopen(FLASH_BYTES / 2);
        let after = percent_found(&cache, ids, len);
        assert!(
            after * 100 >= before * 35,
            "{before}% and then {after}% with values of {len}"
        );
        assert!(percent_filled(&cache, 1_000_000, len) >= 33);
        assert_eq!(cache.stats().flash_errors, 0);
    }
}

#[test]
fn flash_that_outgrows_its_tables_starts_empty_and_uses_all_its_space() {
    let scratch = Scratch::new();
    fill(&open(&scratch, 8 * MIB, |flash| flash), 0..100, 5000);
    let cache = open(&scratch, 128 * MIB, |flash| flash);
    assert_eq!(
        cache.recovery().flash.unwrap().cold,
        Some(ColdReason::Changed)
    );
    assert!(first_pair(&cache).large.capacity_bytes > 120 * MIB);
}

#[test]
fn closing_writes_small_items_once_and_they_all_come_back() {
    const ITEMS: usize = 30_000;
    let scratch = Scratch::new();
    let builder = || dram_only().shards(1).flash(scratch.flash());
    let cache = builder().open().unwrap();
    fill(&cache, 0..ITEMS, 100);
    cache.blocking().close().unwrap();
    let written_bytes = cache.stats().flash_bytes_written as usize;
    assert!(written_bytes <= ITEMS * 124 * 5 / 4, "{written_bytes}");

    let cache = builder().max_items(10).open().unwrap();
    // Among this many keys, a few share a tag.
    assert!(count_hits(&cache, 0..ITEMS, 100) >= ITEMS - 3);
    fill(&cache, 0..1000, 101);
    cache
        .blocking()
        .remove_many((1000..2000).map(long_key))
        .unwrap();
    assert_eq!(count_hits(&cache, 0..2000, 101), 1000);
}

#[test]
fn closing_a_full_cache_keeps_the_hot_items_whose_copies_are_oldest() {
    for len in SIZES {
        let scratch = Scratch::new();
        let flash = || Flash::file(scratch.file(), FLASH_BYTES).wait_when_busy(true);
        let builder = || {
            dram_only()
                .dram(8 * MIB)
                .shards(1)
                .policy(Policy::Lru)
                .flash(flash())
        };
        let (cache, hot) = (builder().open().unwrap(), 0..items_in(3, len));
        fill(&cache, 0..items_in(90, len), len);
        let hits = count_hits(&cache, hot.clone(), len);
        drop(cache);
        assert!(
            hits > hot.len() / 4
                && count_hits(&builder().open().unwrap(), hot, len) >= hits * 99 / 100
        );
    }
}

#[test]
fn a_walk_reads_each_value_once_whatever_the_length_of_its_key() {
    let scratch = Scratch::new();
    let cache = open(&scratch, FLASH_BYTES, |flash| flash);
    fill(&cache, 0..200, 40_000);
    cache
        .blocking()
        .insert([b'k'; 4096], value(0, 40_000))
        .unwrap();
    fill(&cache, 200..220, 40_000);
    let before = cache.stats().flash_bytes_read;
    assert_eq!(cache.blocking().iter().count(), 221);
    let read_bytes = cache.stats().flash_bytes_read - before;
    assert!(read_bytes <= 221 * 40_000 * 14 / 10, "{read_bytes}");
}
