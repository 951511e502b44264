//! Damage to the flash file while the cache is running costs hits, and never gives a wrong value.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;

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
