//! A cache starts warm after a close. Where that would be unsafe, it starts cold and reports why.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use slabtier::{Blocking, Builder, Cache, ColdReason, ErrorKind, Flash, GIB, MIB, Policy, Pool};

use crate::support::*;

const ITEMS: usize = 600;

fn item(id: usize, round: usize) -> Vec<u8> {
    value(id + round * ITEMS, SIZES[id % 2])
}

pub fn open(builder: Builder) -> Blocking {
    builder.open().unwrap().blocking()
}

/// Runs a cache that writes every key's item for `round`, and closes it.
pub fn write_round(builder: Builder, round: usize) {
    let cache = open(builder);
    cache
        .insert_many((0..ITEMS).map(|id| (key(id), item(id, round))))
        .unwrap();
    cache.close().unwrap();
}

/// Counts the hits, and checks that each has its value of `round`.
pub fn hits(cache: &Blocking, round: usize) -> usize {
    let found = cache.get_many((0..ITEMS).map(key)).unwrap();
    let found = (0..).zip(found).filter_map(|(id, got)| Some((id, got?)));
    found
        .inspect(|(id, got)| assert!(**got == *item(*id, round), "key {id} is stale or wrong"))
        .count()
}

pub fn cold_reasons(cache: &Blocking) -> (Option<ColdReason>, Option<ColdReason>) {
    let recovery = cache.recovery();
    (
        recovery.dram.cold,
        recovery.flash.and_then(|flash| flash.cold),
    )
}

fn contents(cache: &Blocking) -> BTreeMap<Vec<u8>, Vec<u8>> {
    cache
        .iter()
        .map(|entry| entry.map(|(key, item)| (key, item.to_vec())).unwrap())
        .collect()
}

fn space_taken(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).unwrap();
    files
        .map(|file| file.unwrap().metadata().unwrap().blocks() * 512)
        .sum()
}

#[test]
fn closing_or_dropping_leaves_every_item_on_flash_and_opening_reads_none() {
    for closes in [true, false] {
        let scratch = Scratch::new();
        let cache = open(scratch.hybrid());
        assert_eq!(
            cold_reasons(&cache),
            (Some(ColdReason::NotKept), Some(ColdReason::New))
        );
        for round in 0..2 {
            (0..=ITEMS).for_each(|id| cache.insert(key(id), item(id, round)).unwrap());
        }
        cache.remove(key(ITEMS)).unwrap();
        closes.then(|| cache.close().unwrap());
        drop(cache);

        let cache = open(scratch.hybrid());
        assert_eq!(cold_reasons(&cache), (Some(ColdReason::NotKept), None));
        assert!(
            cache.recovery().flash.unwrap().items >= ITEMS as u64 && cache.stats().flash_reads == 0
        );
        assert_eq!(
            (hits(&cache, 1), cache.get(key(ITEMS)).unwrap().is_none()),
            (ITEMS, true)
        );
    }
}

#[test]
fn when_flash_is_smaller_than_dram_closing_keeps_the_hottest() {
    let scratch = Scratch::new();
    let builder = || {
        dram_only()
            .dram(32 * MIB)
            .policy(Policy::Lru)
            .flash(Flash::file(scratch.file(), 8 * MIB))
    };
    let cache = open(builder());
    (0..ITEMS).for_each(|id| cache.insert(key(id), item(id, 0)).unwrap());
    cache
        .insert_many((ITEMS..8000).map(|id| (key(id), item(id, 0))))
        .unwrap();
    assert_eq!(hits(&cache, 0), ITEMS);
    drop(cache);
    assert_eq!(hits(&open(builder()), 0), ITEMS);
}

#[test]
fn closing_does_not_notify_the_listener_and_bypasses_admission() {
    let scratch = Scratch::new();
    let flash = || {
        scratch
            .flash()
            .admission(slabtier::Admission::reject_first())
    };
    let builder = dram_only()
        .flash(flash())
        .on_removal(|removal| std::process::exit(removal.cause() as i32 + 1));
    write_round(builder.clone(), 0);
    assert_eq!(hits(&open(builder), 0), ITEMS);
}

#[test]
fn a_state_directory_keeps_every_kind_of_item_in_both_tiers() {
    for has_flash in [false, true] {
        let scratch = Scratch::new();
        let builder = || {
            let builder = if has_flash {
                scratch.hybrid()
            } else {
                dram_only()
            };
            let builder = builder.versions(true).compact::<u64, u32>("counts", MIB);
            builder
                .pool(Pool::new("named", 3 * MIB))
                .state_dir(scratch.state())
        };
        let cache = open(builder());
        cache
            .add_pool(Pool::new("added", 3 * MIB).default_ttl(Duration::from_secs(3600)))
            .unwrap();
        let pools =
            |cache: &Blocking| ["default", "named", "added"].map(|name| cache.pool(name).unwrap());
        for (nth, pool) in pools(&cache).iter().enumerate() {
            (0..200).for_each(|id| pool.insert(key(id), item(id, nth)).unwrap());
            pool.insert("chain", value(nth, 200_000)).unwrap();
            (0..500u32).for_each(|field| {
                _ = pool
                    .map_insert("map", field.to_le_bytes(), [nth as u8; 40])
                    .unwrap()
            });
            pool.remove(key(0)).unwrap();
        }
        let counts = cache.compact::<u64, u32>("counts").unwrap();
        (0..100).for_each(|key| {
            cache
                .compact_insert(&counts, &key, &(key as u32 + 1))
                .unwrap()
        });
        let (_, version) = cache.get_with_version(key(1)).unwrap().unwrap();
        let before = pools(&cache).map(|pool| contents(&pool));
        cache.close().unwrap();
        let stats = cache.stats();

        let cache = open(builder());
        let recovery = cache.recovery();
        assert_eq!(
            (cold_reasons(&cache), recovery.was_killed),
            ((None, None), false)
        );
        assert_eq!(
            (
                recovery.dram.items,
                recovery.flash.map_or(0, |flash| flash.items)
            ),
            (stats.dram_items, stats.flash_items)
        );
        assert!(pools(&cache).map(|pool| contents(&pool)) == before && before[0].len() == 201);
        assert_eq!(
            cache.map_get("map", 7u32.to_le_bytes()).unwrap(),
            Some(vec![0; 40])
        );
        assert!(
            cache.pool("added").unwrap().ttl(key(1)).unwrap().unwrap() < Duration::from_secs(3600)
        );
        let counts = cache.compact::<u64, u32>("counts").unwrap();
        assert!(
            (0..100).all(|key| cache.compact_get(&counts, &key).unwrap() == Some(key as u32 + 1))
        );
        assert!(cache.compare_and_swap(key(1), version, "new").unwrap());
        assert!(u64::from(cache.get_with_version(key(1)).unwrap().unwrap().1) > u64::from(version));
    }
}

#[test]
fn each_policy_evicts_after_a_restart_as_it_would_have_without_one() {
    for policy in [Policy::Lru, Policy::S3Fifo, Policy::TwoQ, Policy::Sieve] {
        let survivors = |restarts: bool| {
            let scratch = Scratch::new();
            let builder = || {
                dram_only()
                    .shards(1)
                    .max_items(200)
                    .policy(policy)
                    .state_dir(scratch.state())
            };
            let mut cache = open(builder());
            (0..200).for_each(|id| cache.insert(key(id), "").unwrap());
            (0..200)
                .step_by(3)
                .for_each(|id| drop(cache.get(key(id)).unwrap()));
            (200..210).for_each(|id| cache.insert(key(id), "").unwrap());
            if restarts {
                drop(cache);
                cache = open(builder());
            }
            (210..300).for_each(|id| cache.insert(key(id), "").unwrap());
            (0..200)
                .filter(|&id| cache.could_exist(key(id)).unwrap())
                .collect::<Vec<_>>()
        };
        let (with, without) = (survivors(true), survivors(false));
        // A false positive among the ghosts, which depends on the random seed, changes one
        // eviction.
        let differences = with.iter().filter(|id| !without.contains(id)).count();
        let allowed = if matches!(policy, Policy::Lru | Policy::Sieve) {
            0
        } else {
            4
        };
        assert!(
            differences <= allowed && with.len() >= 100,
            "{policy}: {with:?} and {without:?}"
        );
    }
}

#[test]
fn ttls_run_while_the_cache_is_closed() {
    for uses_state_dir in [false, true] {
        let scratch = Scratch::new();
        let at = |seconds: u64| {
            let builder = scratch
                .hybrid()
                .clock(move || std::time::UNIX_EPOCH + Duration::from_secs(seconds));
            open(if uses_state_dir {
                builder.state_dir(scratch.state())
            } else {
                builder
            })
        };
        at(0)
            .insert_with_ttl("k", "v", Duration::from_secs(60))
            .unwrap();
        assert_eq!(at(45).ttl("k").unwrap(), Some(Duration::from_secs(15)));
        assert!(at(60).get("k").unwrap().is_none());
    }
}

#[test]
fn an_item_that_outlives_close_keeps_its_bytes_and_the_directory() {
    let scratch = Scratch::new();
    let builder = || dram_only().state_dir(scratch.state());
    let cache = open(builder());
    cache.insert("k", value(0, 5000)).unwrap();
    let held = cache.get("k").unwrap().unwrap();
    assert_fails(
        builder().open(),
        ErrorKind::InUse,
        &["state directory", "another cache"],
    );
    cache.close().unwrap();
    assert_fails(builder().open(), ErrorKind::InUse, &["still held"]);
    assert_eq!(*held, *value(0, 5000));
    drop(held);
    assert!(open(builder()).get("k").unwrap().is_some());
}

#[test]
fn a_restart_is_warm_on_other_cores_and_cold_with_another_shard_count() {
    let scratch = Scratch::new();
    let builder = || {
        Cache::builder()
            .hash_seed(1)
            .dram(16 * MIB)
            .max_items(100)
            .flash(scratch.flash().wait_when_busy(true))
            .state_dir(scratch.state())
    };
    write_round(builder().shards(3), 0);
    for cpu in up_to_two_cpus() {
        let cache = open(builder().cores([cpu]));
        assert_eq!((cache.shard_count(), hits(&cache, 0)), (3, ITEMS));
    }
    let cache = open(builder().shards(1));
    assert_eq!(
        (cold_reasons(&cache), hits(&cache, 0)),
        ((Some(ColdReason::Changed), Some(ColdReason::Changed)), 0)
    );
    assert_eq!(
        fs::read_dir(scratch.state()).unwrap().count(),
        5,
        "the other shards' files are gone"
    );
}

#[test]
fn a_changed_size_or_layout_keeps_what_it_can() {
    let changed = Some(ColdReason::Changed);
    let after = |change: &dyn Fn(Builder, &Scratch) -> Builder| {
        let scratch = Scratch::new();
        let builder = || {
            scratch
                .hybrid()
                .dram(20 * MIB)
                .max_items(200)
                .state_dir(scratch.state())
        };
        write_round(builder(), 0);
        let cache = open(change(builder(), &scratch));
        let kept = cache.recovery().dram.items as usize;
        (cold_reasons(&cache), kept, hits(&cache, 0))
    };
    let other_dram = after(&|builder, _| {
        builder
            .dram(30 * MIB)
            .policy(Policy::TinyLfu)
            .classes([400, 6000])
    });
    assert_eq!(other_dram, ((None, None), 200, ITEMS));
    assert_eq!(
        after(&|builder, _| builder.max_items(150)),
        ((changed, None), 150, ITEMS - 50)
    );
    assert_eq!(
        after(&|builder, _| builder.dram(64 * MIB)),
        ((changed, None), 0, ITEMS - 200)
    );
    let larger_flash = after(&|builder, scratch| {
        builder.flash(Flash::file(scratch.file(), 80 * MIB).wait_when_busy(true))
    });
    assert_eq!(larger_flash, ((None, None), 200, ITEMS));
    let fixed_split = after(&|builder, scratch| {
        builder.flash(
            scratch
                .flash()
                .engines(slabtier::Engines::new().small_percent(30)),
        )
    });
    assert_eq!(fixed_split, ((None, changed), 200, 200));
    assert_eq!(
        after(&|builder, _| builder.versions(true)),
        ((changed, changed), 0, 0)
    );
}

#[test]
fn pools_left_out_of_a_restart_free_their_space_in_the_state_directory() {
    let scratch = Scratch::new();
    let builder = || dram_only().dram(30 * MIB).state_dir(scratch.state());
    let cache = open(
        builder()
            .pool(Pool::new("gone", 12 * MIB))
            .compact::<u64, u64>("gone", 4 * MIB),
    );
    for pool in [&cache.pool("gone").unwrap(), &cache] {
        pool.insert_many((0..20_000).map(|id| (key(id), [1; 1000])))
            .unwrap();
    }
    let kept = cache.pool_stats().unwrap().dram_items;
    drop(cache);
    assert!((24 * MIB..30 * MIB).contains(&space_taken(&scratch.state())));
    let recovery = open(builder()).recovery();
    assert_eq!(
        (recovery.dram.items, recovery.dram.cold),
        (kept, Some(ColdReason::Changed))
    );
    assert!(space_taken(&scratch.state()) < 14 * MIB);
    let cache = open(builder().pool(Pool::new("gone", 12 * MIB)));
    assert!(contents(&cache.pool("gone").unwrap()).is_empty());
}

#[test]
fn a_state_directory_takes_no_more_space_than_the_slabs_in_use() {
    // The larger one asks for huge pages.
    for dram in [16 * MIB, 96 * MIB] {
        let scratch = Scratch::new();
        let builder = || dram_only().dram(dram).state_dir(scratch.state());
        let check = |cache: &Blocking| {
            let (taken, used) = (space_taken(&scratch.state()), cache.stats().dram_bytes);
            assert!(taken <= used + MIB / 2, "{taken} for {used}, of {dram}");
        };
        let cache = open(builder());
        let items = |count: u64| (0..count as usize).map(|id| (key(id), [1; 1000]));
        cache.insert_many(items(dram / 3000)).unwrap();
        check(&cache);
        cache.insert_many(items(dram / 1000)).unwrap();
        cache.resize_dram(dram / 2).unwrap();
        check(&cache);
        drop(cache);
        check(&open(builder()));
    }
}

#[test]
fn a_program_that_adds_its_pool_at_each_start_finds_its_items() {
    let scratch = Scratch::new();
    let run = |pool: Pool| {
        let cache = open(scratch.hybrid());
        cache.add_pool(pool.clone()).unwrap();
        assert_fails(cache.add_pool(pool), ErrorKind::Config, &["exists already"]);
        !cache.pool("p").unwrap().insert_if_absent("k", "v").unwrap()
    };
    let pools = [
        Pool::new("p", 2 * MIB),
        Pool::new("p", 4 * MIB),
        Pool::new("p", 4 * MIB).policy(Policy::Lru),
    ];
    assert_eq!(pools.map(run), [false, true, false]);
}

#[test]
fn with_warm_restarts_off_nothing_is_recovered_or_saved() {
    let scratch = Scratch::new();
    write_round(scratch.hybrid(), 0);
    let cache = open(scratch.hybrid().warm_restart(false));
    assert_eq!(
        (cold_reasons(&cache).1, hits(&cache, 0)),
        (Some(ColdReason::NotKept), 0)
    );
    drop(cache);
    assert_eq!(
        cold_reasons(&open(scratch.hybrid())).1,
        Some(ColdReason::NotClosed)
    );
    let both = dram_only().warm_restart(false).state_dir(scratch.state());
    assert_fails(
        both.open(),
        ErrorKind::Config,
        &["state_dir", "warm_restart"],
    );
}

#[test]
fn only_the_owner_can_access_the_state_directory() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.state()).unwrap();
    fs::set_permissions(scratch.state(), fs::Permissions::from_mode(0o777)).unwrap();
    write_round(scratch.hybrid().state_dir(scratch.state()), 0);
    let files = fs::read_dir(scratch.state())
        .unwrap()
        .map(|file| file.unwrap().path());
    let modes: Vec<u32> = files
        .chain([scratch.state()])
        .map(|path| path.metadata().unwrap().mode() & 0o777)
        .collect();
    assert_eq!(modes, [[0o600; 9].as_slice(), &[0o700]].concat());
}

#[test]
fn a_directory_that_cannot_be_used_is_refused_and_left_as_it_was() {
    let scratch = Scratch::new();
    let with = |path: &Path| dram_only().state_dir(path);
    let too_large = with(&scratch.state()).shards(64).dram(60_000 * GIB);
    assert_fails(
        too_large.open(),
        ErrorKind::NoSpace,
        &["state directory", "has space for"],
    );
    assert!(!scratch.state().exists());
    assert_fails(
        with(&scratch.state().join("below")).open(),
        ErrorKind::Io,
        &["cannot be used"],
    );
    for name in ["notes.txt", "run"] {
        let path = scratch.folder().join(name);
        fs::write(&path, "mine").unwrap();
        assert_fails(with(&path).open(), ErrorKind::Io, &["not a folder"]);
        assert_fails(
            with(scratch.folder()).open(),
            ErrorKind::Foreign,
            &[name, "left as it is"],
        );
        assert_eq!(fs::read_dir(scratch.folder()).unwrap().count(), 1);
        fs::remove_file(path).unwrap();
    }
}

#[test]
fn state_that_others_could_reach_is_refused() {
    let scratch = Scratch::new();
    let open = || dram_only().state_dir(scratch.state()).open();
    drop(open().unwrap());
    let link = scratch.folder().join("link");
    fs::hard_link(scratch.state().join("shard-0.slabs"), &link).unwrap();
    assert_fails(open(), ErrorKind::Io, &["shard-0.slabs", "another link"]);
    fs::remove_file(link).unwrap();
    fs::set_permissions(scratch.state(), fs::Permissions::from_mode(0o1777)).unwrap();
    assert_fails(open(), ErrorKind::Foreign, &["shared with other users"]);
}

#[test]
fn a_cache_whose_directory_was_deleted_leaves_the_next_one_there_alone() {
    let scratch = Scratch::new();
    let open = || {
        dram_only()
            .state_dir(scratch.state())
            .open()
            .unwrap()
            .blocking()
    };
    let first = open();
    fs::remove_dir_all(scratch.state()).unwrap();
    open().insert("k", "second").unwrap();
    drop(first);
    assert_eq!(open().get("k").unwrap().as_deref(), Some(&b"second"[..]));
}
