//! Damage to the flash file while the cache is running costs hits, and never gives a wrong value.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::Path;

use slabtier::{AesXts, ErrorKind, Flash, MIB};

use crate::devices::{assert_flash_round_trips, open};
use crate::support::*;

fn assert_damage_gives_misses(damage: impl Fn(&File, usize)) {
    for len in SIZES {
        let scratch = Scratch::new();
        let cache = scratch.hybrid().open().unwrap();
        let blocking = cache.blocking();
        (0..1000).for_each(|id| blocking.insert(key(id), value(id, len)).unwrap());
        push_to_flash(&cache);

        let file = OpenOptions::new().write(true).open(scratch.file()).unwrap();
        damage(&file, file.metadata().unwrap().len() as usize);
        file.sync_all().unwrap();

        assert!(
            blocking
                .get_many((0..1000).map(key))
                .unwrap()
                .iter()
                .all(Option::is_none)
        );
        let stats = cache.stats();
        assert!(
            stats.flash_errors > 0 && stats.lost_flash_error >= 1000,
            "{stats:?}"
        );
        for id in 0..1000 {
            blocking.insert(key(id), value(id + 1, len)).unwrap();
            assert_eq!(*blocking.get(key(id)).unwrap().unwrap(), value(id + 1, len));
        }
        for (id, item) in blocking
            .get_many((0..1000).map(key))
            .unwrap()
            .into_iter()
            .enumerate()
        {
            assert!(item.is_none_or(|item| *item == value(id + 1, len)));
        }
        blocking.close().unwrap();
    }
}

#[test]
fn flash_overwritten_with_noise_gives_misses() {
    assert_damage_gives_misses(|file, len| file.write_all_at(&value(1, len), 0).unwrap());
}

#[test]
fn flash_zeroed_gives_misses() {
    assert_damage_gives_misses(|file, len| file.write_all_at(&vec![0; len], 0).unwrap());
}

#[test]
fn flash_truncated_gives_misses() {
    assert_damage_gives_misses(|file, _| file.set_len(0).unwrap());
}

#[test]
fn flash_rolled_back_to_an_older_copy_gives_misses() {
    for len in SIZES {
        let scratch = Scratch::new();
        let cache = scratch.hybrid().open().unwrap();
        let store = |round: usize| {
            (0..300).for_each(|id| {
                cache
                    .blocking()
                    .insert(key(id), value(id + round, len))
                    .unwrap()
            });
            push_to_flash(&cache);
        };
        store(0);
        let older = std::fs::read(scratch.file()).unwrap();
        store(1);
        let file = OpenOptions::new().write(true).open(scratch.file()).unwrap();
        file.write_all_at(&older, 0).unwrap();
        file.sync_all().unwrap();
        assert!(
            cache
                .blocking()
                .get_many((0..300).map(key))
                .unwrap()
                .iter()
                .all(Option::is_none)
        );
    }
}

/// Opens a cache on `flash`, truncates `path` to `len` while it is in use, and closes it.
fn truncate_in_use(flash: &Flash, path: &Path, len: u64, writes_after: usize) {
    let cache = open(flash.clone()).unwrap();
    let store = |items: usize| {
        let items = (0..items).map(|id| (key(id), mixed_value(id)));
        cache.blocking().insert_many(items).unwrap();
    };
    store(300);
    push_to_flash(&cache);
    let file = OpenOptions::new().write(true).open(path).unwrap();
    file.set_len(len).unwrap();
    store(writes_after);
    cache.blocking().close().unwrap();
}

#[test]
fn flash_truncated_in_use_opens_again_and_works() {
    for (nth, len) in [0, 0, 5, 100, 4096, 5000, MIB, 30 * MIB]
        .into_iter()
        .enumerate()
    {
        let scratch = Scratch::new();
        truncate_in_use(&scratch.flash(), &scratch.file(), len, nth % 2 * 300);
        let cache = open(scratch.flash()).unwrap_or_else(|error| panic!("at {len}: {error}"));
        let recovery = cache.recovery().flash.unwrap();
        assert!(
            recovery.cold.is_some() && recovery.items == 0,
            "at {len}: {recovery:?}"
        );
        assert_flash_round_trips(&cache);
    }
}

#[test]
fn an_encrypted_stripe_with_any_member_truncated_in_use_opens_empty() {
    for member in ["a", "b"] {
        let scratch = Scratch::new();
        let paths = ["a", "b"].map(|name| scratch.folder().join(name));
        let flash = Flash::striped_files(paths, 24 * MIB).encryption(AesXts::new(&[1; 32]));
        truncate_in_use(&flash, &scratch.folder().join(member), 0, 300);
        let cache = open(flash).unwrap();
        assert_eq!(cache.recovery().flash.unwrap().items, 0);
        assert_flash_round_trips(&cache);
    }
}

#[test]
fn a_file_that_another_program_took_over_while_it_was_in_use_stays_foreign() {
    let late_signature = [vec![0; 1024], b"signature".to_vec()].concat();
    for contents in [b"x".to_vec(), late_signature, value(1, 10_000)] {
        let scratch = Scratch::new();
        let cache = scratch.hybrid().open().unwrap();
        std::fs::write(scratch.file(), &contents).unwrap();
        cache.blocking().close().unwrap();
        assert_fails(scratch.hybrid().open(), ErrorKind::Foreign, &["overwrite"]);
    }
}
