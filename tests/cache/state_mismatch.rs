//! Saved state never gives an old value, even if it is damaged, or if the flash file and the state
//! directory come from different runs.

use std::fs;
use std::path::Path;

use slabtier::{Builder, ColdReason, Flash, MIB};

use crate::restart::{cold_reasons, hits, open, write_round};
use crate::support::*;

fn flash_only(scratch: &Scratch) -> Builder {
    scratch
        .hybrid()
        .flash(Flash::file(scratch.file(), 8 * MIB).wait_when_busy(true))
}

fn both(scratch: &Scratch) -> Builder {
    flash_only(scratch).state_dir(scratch.state())
}

fn state_only(scratch: &Scratch) -> Builder {
    dram_only().state_dir(scratch.state())
}

fn assert_mismatch_is_noticed(builder: Builder, round: usize) {
    let cache = open(builder);
    let (dram, flash) = cold_reasons(&cache);
    assert_eq!(
        (flash.or(dram), hits(&cache, round)),
        (Some(ColdReason::Mismatched), 0)
    );
}

#[test]
fn a_deleted_flash_file_gives_a_cold_start() {
    let scratch = Scratch::new();
    write_round(both(&scratch), 0);
    fs::remove_file(scratch.file()).unwrap();
    assert_mismatch_is_noticed(both(&scratch), 0);
}

#[test]
fn flash_stays_warm_if_the_state_directory_is_emptied_after_a_close_and_only_then() {
    let (scratch, killed) = (Scratch::new(), Scratch::new());
    for round in 0..3 {
        write_round(both(&scratch), round);
        let cache = open(both(&scratch));
        let before = cache.stats();
        cache.close().unwrap();
        match round {
            0 => fs::remove_file(scratch.state().join("run")).unwrap(),
            _ => fs::remove_dir_all(scratch.state()).unwrap(),
        }
        let cache = open(both(&scratch));
        assert_eq!(cold_reasons(&cache), (Some(ColdReason::New), None));
        let after = cache.stats();
        assert_eq!(
            (after.dram_items, after.flash_items),
            (0, before.flash_items)
        );
        assert_eq!(hits(&cache, round) as u64, 600 - before.dram_items);
        copy(&scratch.file(), &killed.file());
    }
    assert_mismatch_is_noticed(both(&killed), 3);
}

#[test]
fn an_older_flash_file_or_state_directory_gives_a_cold_start() {
    for half in [Scratch::file, Scratch::state] {
        let (scratch, backup) = (Scratch::new(), Scratch::new());
        write_round(both(&scratch), 0);
        copy(&half(&scratch), &half(&backup));
        write_round(both(&scratch), 1);
        copy(&half(&backup), &half(&scratch));
        assert_mismatch_is_noticed(both(&scratch), 1);
    }
}

#[test]
fn an_older_or_truncated_slab_file_is_reported_as_damaged() {
    let (scratch, backup) = (Scratch::new(), Scratch::new());
    let slabs = scratch.state().join("shard-0.slabs");
    write_round(state_only(&scratch), 0);
    copy(&slabs, &backup.file());
    let cut = || {
        fs::File::options()
            .write(true)
            .open(&slabs)
            .unwrap()
            .set_len(4096)
            .unwrap()
    };
    for corrupt in [&(|| copy(&backup.file(), &slabs)) as &dyn Fn(), &cut] {
        write_round(state_only(&scratch), 1);
        corrupt();
        let cache = open(state_only(&scratch));
        assert!(cold_reasons(&cache).0 == Some(ColdReason::Damaged) && hits(&cache, 1) > 0);
    }
}

#[test]
fn state_copied_from_a_running_cache_gives_a_cold_start() {
    let (scratch, backup) = (Scratch::new(), Scratch::new());
    write_round(both(&scratch), 0);
    let cache = open(both(&scratch));
    copy(&scratch.state(), &backup.state());
    copy(&scratch.file(), &backup.file());
    cache.clear().unwrap();
    drop(cache);
    copy(&backup.state(), &scratch.state());
    assert_mismatch_is_noticed(both(&scratch), 1);
    let cache = open(both(&backup));
    assert_eq!(
        (cold_reasons(&cache).0, hits(&cache, 1)),
        (Some(ColdReason::Crashed), 0)
    );
}

#[test]
fn no_sequence_of_runs_without_flash_or_state_brings_an_old_value_back() {
    let kinds = [both, flash_only, state_only];
    for runs in (0..27).map(|order: usize| [order % 3, order / 3 % 3, order / 9]) {
        let scratch = Scratch::new();
        for (round, kind) in runs.into_iter().enumerate() {
            write_round(kinds[kind](&scratch), round);
        }
        let is_warm = hits(&open(both(&scratch)), 2) > 0;
        assert_eq!(
            is_warm,
            runs[2] == 0 || runs == [1; 3] || runs == [2; 3],
            "{runs:?}"
        );
    }
}

#[test]
fn a_run_without_the_last_runs_flash_or_state_directory_starts_cold() {
    for kind in [flash_only, state_only] {
        let scratch = Scratch::new();
        write_round(both(&scratch), 0);
        assert_mismatch_is_noticed(kind(&scratch), 0);
    }
}

/// Flips one bit in the file at `path`, plus one for every `words_per_flip` nonzero words. With
/// `None`, truncates the file instead.
fn damage(path: &Path, words_per_flip: Option<usize>, rng: &mut fastrand::Rng) {
    let mut bytes = fs::read(path).unwrap();
    // A flash file whose label is not whole is refused rather than opened.
    let first = if path.ends_with("cache.bin") { 4096 } else { 0 };
    let is_used = |at: usize, len: usize| {
        bytes[at..bytes.len().min(at + len)] != [0; 4096][..len.min(bytes.len() - at)]
    };
    let pages = (first..bytes.len())
        .step_by(4096)
        .filter(|&at| is_used(at, 4096));
    let words = pages.flat_map(|at| (at..bytes.len().min(at + 4096)).step_by(8));
    let used: Vec<usize> = words.filter(|&at| is_used(at, 8)).collect();
    if let Some(words) = words_per_flip {
        for _ in 0..1 + used.len() / words {
            let at = (used[rng.usize(..used.len())] + rng.usize(..8)).min(bytes.len() - 1);
            bytes[at] ^= 1 << rng.u8(..8);
        }
    } else {
        bytes.truncate(used[rng.usize(..used.len())]);
    }
    fs::write(path, bytes).unwrap();
}

#[test]
fn flipped_bits_or_a_cut_in_any_file_give_misses_and_nothing_worse() {
    let mut rng = fastrand::Rng::with_seed(1);
    for kind in [both, flash_only] {
        let (original, mut warm_runs) = (Scratch::new(), 0);
        let builder = |scratch: &Scratch| kind(scratch).shards(1).compact::<u64, u64>("c", MIB);
        (0..2).for_each(|round| write_round(builder(&original), round));
        let cache = open(builder(&original));
        cache
            .compact_insert(&cache.compact("c").unwrap(), &7u64, &8u64)
            .unwrap();
        drop(cache);
        let state = fs::read_dir(original.state()).into_iter().flatten();
        let mut names: Vec<_> = state
            .map(|file| Path::new("state").join(file.unwrap().file_name()))
            .collect();
        names.sort();
        let kinds = [
            None,
            Some(50),
            Some(1000),
            Some(usize::MAX),
            Some(usize::MAX),
        ];
        for (name, words_per_flip) in names
            .iter()
            .map(|name| &**name)
            .chain([Path::new("cache.bin")])
            .flat_map(|name| kinds.map(|kind| (name, kind)))
        {
            let scratch = Scratch::new();
            copy(original.folder(), scratch.folder());
            damage(&scratch.folder().join(name), words_per_flip, &mut rng);
            let cache = open(builder(&scratch));
            warm_runs += usize::from(hits(&cache, 1) > 0);
            let found = cache
                .compact_get::<u64, u64>(&cache.compact("c").unwrap(), &7)
                .unwrap();
            assert!(matches!(found, None | Some(8)));
            drop(cache);
            write_round(builder(&scratch), 2);
            assert!(hits(&open(builder(&scratch)), 2) > 0, "{name:?}");
        }
        assert!(warm_runs > 0);
    }
}
