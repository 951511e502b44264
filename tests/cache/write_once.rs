//! Write-once pools come back from checkpoints after a run that did not close, and no other pool does. A copy
//! of a running cache's flash file stands for what a kill leaves. `killing.rs` has real kills.

use std::ops::Range;
use std::time::Duration;

use slabtier::{Blocking, Builder, ColdReason, Engines, ErrorKind, Flash, MIB, Pool};

use crate::restart::{cold_reasons, open};
use crate::support::*;

fn builder(flash: Flash) -> Builder {
    let blocks = Pool::new("blocks", 8 * MIB)
        .write_once(true)
        .write_through(true);
    dram_only()
        .dram(24 * MIB)
        .flash(flash.wait_when_busy(true))
        .pool(blocks)
}

/// The flash file of `scratch` as a kill would leave it now.
fn killed(scratch: &Scratch) -> Scratch {
    let left = Scratch::new();
    copy(&scratch.file(), &left.file());
    left
}

/// Mostly small and large items, with a few chains.
fn item(id: usize) -> Vec<u8> {
    value(
        id,
        if id % 500 == 7 {
            300_000
        } else {
            [30, 300, 5000][id % 3]
        },
    )
}

fn write(pool: &Blocking, ids: Range<usize>) {
    pool.insert_many(ids.map(|id| (key(id), item(id)))).unwrap();
    pool.flush().unwrap();
}

/// Checks each hit, and promotes nothing.
fn hits(pool: &Blocking, ids: Range<usize>) -> usize {
    let found = ids.filter_map(|id| Some((id, pool.peek(key(id)).unwrap()?)));
    found
        .inspect(|(id, got)| assert!(**got == *item(*id), "key {id}"))
        .count()
}

fn blocks(cache: &Blocking) -> Blocking {
    cache.pool("blocks").unwrap()
}

#[test]
fn only_write_once_items_come_back_in_every_layout() {
    let layouts: [fn(Flash) -> Flash; _] = [
        |flash| flash,
        |flash| flash.engines(Engines::new().small_percent(10).expected_large_bytes(500)),
        |flash| flash.add_engines(60, Engines::new().pool("blocks")),
        #[cfg(feature = "aes")]
        |flash| flash.encryption(crate::encryption::cipher(1)),
    ];
    for layout in layouts {
        let scratch = Scratch::new();
        let cache = open(builder(layout(scratch.flash())));
        for first in (0..4000).step_by(500) {
            write(&cache.with_write_through(true), first..first + 500);
            write(&blocks(&cache), first..first + 500);
        }
        let left = killed(&scratch);
        let cache = open(builder(layout(left.flash())));
        let recovery = cache.recovery();
        assert!(recovery.was_killed && recovery.flash.unwrap().items >= 4000);
        assert_eq!(cold_reasons(&cache).1, Some(ColdReason::NotClosed));
        assert_eq!(
            [&blocks(&cache), &cache].map(|pool| hits(pool, 0..4000)),
            [4000, 0]
        );
        assert_eq!(
            [&blocks(&cache), &cache].map(|pool| pool.keys().count()),
            [4000, 0]
        );
        assert_eq!(cache.stats().flash_errors, 0);
    }
}

#[test]
fn items_outlast_any_series_of_kills_and_closes_while_flash_wraps() {
    let mut scratch = Scratch::new();
    let flash = |scratch: &Scratch| Flash::file(scratch.file(), 32 * MIB);
    let mut had = 0;
    for (round, is_killed) in [true, true, false, true, false, false, true, true]
        .into_iter()
        .enumerate()
    {
        let (cache, first) = (open(builder(flash(&scratch))), round * 4000);
        assert!(
            hits(&blocks(&cache), 0..first) >= had * 9 / 10,
            "round {round}"
        );
        // The other pool overwrites regions without overwriting their summaries.
        (0..100).for_each(|id| {
            cache
                .with_write_through(true)
                .insert(key(id), value(id, 50_000))
                .unwrap()
        });
        write(&blocks(&cache), first..first + 4000);
        had = hits(&blocks(&cache), 0..first + 4000);
        assert!(
            had >= 4000 && cache.stats().flash_errors == 0,
            "round {round}"
        );
        if is_killed {
            let left = killed(&scratch);
            drop(cache);
            scratch = left;
        }
    }
    assert!(had < 16_000, "flash has not wrapped");
}

#[test]
fn an_idle_cache_makes_a_checkpoint_by_itself() {
    let scratch = Scratch::new();
    let cache = open(builder(scratch.flash()).shards(1));
    blocks(&cache).insert(key(1), item(1)).unwrap();
    eventually(|| cache.stats().flash_writes == 2);
    let left = killed(&scratch);
    assert_eq!(
        hits(&blocks(&open(builder(left.flash()).shards(1))), 0..2),
        1
    );
}

#[test]
fn a_checkpoint_keeps_removals_clears_and_ttls() {
    let (scratch, builder) = (Scratch::new(), |scratch: &Scratch| {
        let builder = dram_only()
            .flash(scratch.flash())
            .write_once(true)
            .write_through(true);
        TestClock::install(builder, HOUR)
    });
    let cache = open(builder(&scratch).0);
    write(&cache, 0..1000);
    cache.clear().unwrap();
    cache.flush().unwrap();
    assert_eq!(
        open(builder(&killed(&scratch)).0)
            .recovery()
            .flash
            .unwrap()
            .items,
        0
    );

    write(&cache, 1000..1900);
    write(&cache.with_ttl(Duration::from_secs(60)), 1900..2000);
    cache.remove_many((1000..1100).map(key)).unwrap();
    cache.flush().unwrap();
    let left = killed(&scratch);
    let (builder, clock) = builder(&left);
    let cache = open(builder);
    assert_eq!([0..1100, 1100..2000].map(|ids| hits(&cache, ids)), [0, 900]);
    clock.advance(HOUR);
    assert_eq!(hits(&cache, 0..2000), 800);
}

#[test]
fn items_come_back_only_if_their_pool_has_been_write_once_ever_since() {
    for runs in [
        [true, true, false],
        [false, true, true],
        [true, false, true],
    ] {
        let scratch = Scratch::new();
        let builder =
            |scratch: &Scratch, run: usize| builder(scratch.flash()).write_once(runs[run]);
        let cache = open(builder(&scratch, 0));
        write(&cache.with_write_through(true), 0..100);
        cache.close().unwrap();
        let cache = open(builder(&scratch, 1));
        assert_eq!(hits(&cache, 0..100), 100);
        cache
            .insert_many((0..100).map(|id| (key(id), "changed")))
            .unwrap();
        let left = killed(&scratch);
        let cache = open(builder(&left, 2));
        assert_eq!(hits(&cache, 0..100), 0, "{runs:?}");
        // The old summaries are still on flash, and the next restart must not take them either.
        assert_eq!(
            hits(&open(builder(&killed(&left), 2)), 0..100),
            0,
            "{runs:?}"
        );
    }
}

#[test]
fn a_pool_that_was_added_while_running_comes_back_and_one_that_was_removed_does_not() {
    let scratch = Scratch::new();
    let builder = |scratch: &Scratch| dram_only().flash(scratch.flash());
    let pool = |name: &str| {
        Pool::new(name, 4 * MIB)
            .write_once(true)
            .write_through(true)
    };
    let cache = open(builder(&scratch));
    for name in ["kept", "removed"] {
        cache.add_pool(pool(name)).unwrap();
        write(&cache.pool(name).unwrap(), 100..400);
    }
    cache.remove_pool("removed").unwrap();
    let left = killed(&scratch);
    let cache = open(builder(&left));
    for (name, expected) in [("kept", 300), ("removed", 0)] {
        cache.add_pool(pool(name)).unwrap();
        assert_eq!(hits(&cache.pool(name).unwrap(), 100..400), expected);
    }
}

#[test]
fn a_power_cut_that_takes_the_state_directory_keeps_write_once_items() {
    let scratch = Scratch::new();
    let builder = |scratch: &Scratch| builder(scratch.flash()).state_dir(scratch.state());
    let cache = open(builder(&scratch));
    write(&cache.with_write_through(true), 0..1000);
    write(&blocks(&cache), 0..1000);
    for (is_on_disk, reason) in [(false, ColdReason::Mismatched), (true, ColdReason::Crashed)] {
        let left = killed(&scratch);
        if is_on_disk {
            copy(&scratch.state(), &left.state());
        }
        let cache = open(builder(&left));
        assert_eq!(cold_reasons(&cache), (Some(reason), Some(reason)));
        assert_eq!(
            [&blocks(&cache), &cache].map(|pool| hits(pool, 0..1000)),
            [1000, 0]
        );
    }
}

#[test]
fn checkpoints_stand_in_for_a_damaged_saved_index_or_run_file() {
    let scratch = Scratch::new();
    let with_state = |scratch: &Scratch| builder(scratch.flash()).state_dir(scratch.state());
    let cache = open(with_state(&scratch));
    write(&cache.with_write_through(true), 0..1000);
    write(&blocks(&cache), 0..1000);
    cache.close().unwrap();
    for has_run_file in [false, true] {
        let left = killed(&scratch);
        let mut bytes = std::fs::read(left.file()).unwrap();
        bytes[60 * MIB as usize..].fill(0);
        std::fs::write(left.file(), bytes).unwrap();
        if has_run_file {
            copy(&scratch.state(), &left.state());
            std::fs::write(left.state().join("run"), "slabtier").unwrap();
        }
        let cache = open(with_state(&left));
        assert_eq!(cold_reasons(&cache).1, Some(ColdReason::Damaged));
        assert_eq!(
            [&blocks(&cache), &cache].map(|pool| hits(pool, 0..1000)),
            [1000, 0]
        );
    }
}

#[test]
fn pages_that_a_power_cut_has_lost_are_misses_and_leave_flash_on() {
    let scratch = Scratch::new();
    let cache = open(builder(scratch.flash()));
    write(&blocks(&cache), 0..12_000);
    let (left, mut rng) = (killed(&scratch), fastrand::Rng::with_seed(1));
    let mut bytes = std::fs::read(left.file()).unwrap();
    let pages = bytes[MIB as usize..].chunks_mut(4096);
    pages
        .filter(|_| rng.u8(..8) == 0)
        .for_each(|page| page.fill(0));
    std::fs::write(left.file(), bytes).unwrap();
    let cache = open(builder(left.flash()));
    assert!((4000..11_000).contains(&hits(&blocks(&cache), 0..12_000)));
    let stats = cache.stats();
    assert_eq!(stats.flash_shards_off + stats.flash_shards_restored, 0);
}

#[test]
fn a_part_of_a_value_cannot_be_changed() {
    let scratch = Scratch::new();
    let pool = blocks(&open(builder(scratch.flash())));
    pool.insert("key", [0; 8]).unwrap();
    for result in [
        pool.append("key", "!").map(drop),
        pool.write_at("key", 0, "!").map(drop),
        pool.array_set("key", 0, &1u64).map(drop),
        pool.array_extend("key", &[1u64]).map(drop),
        pool.records_push("key", "!"),
        pool.map_insert("key", "field", "!").map(drop),
        pool.ordered_remove("key", "field").map(drop),
    ] {
        assert_fails(
            result,
            ErrorKind::InvalidInput,
            &["\"blocks\" is write-once"],
        );
    }
    assert_eq!(pool.array_get("key", 0).unwrap(), Some(0u64));
}
