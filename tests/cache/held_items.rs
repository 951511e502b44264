//! Items that the program holds keep only their own memory from the cache.

use slabtier::{Blocking, Cache, ErrorKind, Item, MIB};

use crate::support::*;

const DRAM_BYTES: usize = 64 << 20;

/// A cache that is full of values of `bytes`, and `count` of those, from all over its memory.
fn full_with_held(bytes: usize, count: usize) -> (Blocking, Vec<(usize, Item)>) {
    let cache = dram_only()
        .dram(DRAM_BYTES as u64)
        .open()
        .unwrap()
        .blocking();
    let inserted = DRAM_BYTES / bytes;
    (cache.insert_many((0..inserted).map(|id| (key(id), value(id, bytes))))).unwrap();
    let step = cache.stats().dram_items as usize / count;
    let ids = (0..inserted).rev().step_by(step);
    let items = ids.filter_map(|id| Some((id, cache.get(key(id)).unwrap()?)));
    let held: Vec<(usize, Item)> = items.take(count).collect();
    assert!(held.len() > count * 9 / 10);
    (cache, held)
}

fn assert_unchanged(held: &[(usize, Item)]) {
    assert!((held.iter()).all(|(id, item)| **item == *value(*id, item.len())));
}

#[test]
fn other_sizes_get_the_memory_around_held_items() {
    for (held_bytes, count) in [(200, 8000), (200, 30_000), (2000, 700), (20_000, 300)] {
        let (cache, held) = full_with_held(held_bytes, count);
        for bytes in [400, 100_000, 3_000_000] {
            let (value, inserts) = (vec![1; bytes], DRAM_BYTES / bytes * 3 / 2);
            let keys = || (0..inserts).map(|id| format!("{bytes}:{id}"));
            cache.insert_many(keys().map(|key| (key, &value))).unwrap();
            let kept = keys()
                .filter(|key| cache.contains_key(key).unwrap())
                .count();
            assert!(
                kept * bytes > DRAM_BYTES * 6 / 10,
                "{kept} of {bytes} bytes beside {count} of {held_bytes}"
            );
        }
        assert_unchanged(&held);
    }
}

#[test]
fn the_cache_shrinks_around_held_items_and_further_when_they_go() {
    let (cache, held) = full_with_held(200, 700);
    cache.resize_dram(16 * MIB).unwrap();
    assert!(cache.stats().dram_bytes <= 16 * MIB);
    cache.insert("large", vec![1; 1_000_000]).unwrap();
    cache.clear().unwrap();
    assert!(cache.stats().dram_items == 0 && cache.stats().dram_bytes > 2 * MIB);
    assert_unchanged(&held);
    drop(held);
    eventually(|| cache.stats().dram_bytes < MIB);
}

#[test]
fn drafts_all_over_memory_leave_room_and_can_be_published_and_cleared() {
    let cache = dram_only().open().unwrap().blocking();
    let mut drafts = Vec::new();
    for id in 0..16_000 {
        match id % 40 {
            0 => drafts.push((id, cache.allocate(key(id), 800).unwrap())),
            _ => cache.insert(key(id), [0; 800]).unwrap(),
        }
    }
    (0..1000).for_each(|id| cache.insert(format!("large:{id}"), [0; 20_000]).unwrap());
    for (id, mut draft) in drafts {
        draft.copy_from_slice(&value(id, 800));
        cache.publish(draft).unwrap();
        assert_eq!(*cache.get(key(id)).unwrap().unwrap(), value(id, 800));
    }
    cache.clear().unwrap();
    assert!((0..16_000).all(|id| cache.get(key(id)).unwrap().is_none()));
}

#[test]
fn writes_fail_only_when_held_items_fill_the_pool() {
    for bytes in [200, 3000, 17_000, 100_000, 700_000] {
        let cache = Cache::builder().dram(16 * MIB).open().unwrap().blocking();
        let (mut held, mut ids) = (Vec::new(), 0..);
        let error = loop {
            // Items that nobody holds, of another size, come in between.
            let id = ids.next().unwrap();
            let inserted = (cache.insert(format!("other:{id}"), vec![0; bytes / 2]))
                .and_then(|()| cache.insert(key(id), vec![1; bytes]));
            match inserted {
                Ok(()) => held.extend(cache.get(key(id)).unwrap()),
                error => break error,
            }
            assert!(id < 1_000_000, "no write fails");
        };
        assert_fails(error, ErrorKind::Pinned, &["held"]);
        let percent = held.len() * (bytes + 40) * 100 / (16 << 20);
        assert!(percent >= 75, "{percent}% in items of {bytes} bytes");
    }
}
