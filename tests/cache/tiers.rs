//! Items moving between DRAM and a real flash file.

use slabtier::{Cache, Engines, ErrorKind, Flash, MIB};

use crate::support::*;

#[test]
fn evicted_items_come_back_from_both_engines_on_every_handle() {
    for (len, log_percent) in [(SIZES[0], 0), (SIZES[0], 15), (SIZES[1], 0)] {
        let scratch = Scratch::new();
        let flash = scratch
            .flash()
            .wait_when_busy(true)
            .engines(Engines::new().log_percent(log_percent));
        let cache = scratch.hybrid().flash(flash).open().unwrap();
        let blocking = cache.blocking();
        let keys: Vec<String> = (0..2000).map(key).collect();
        (0..2000).for_each(|id| blocking.insert(key(id), value(id, len)).unwrap());
        push_to_flash(&cache);
        let before = cache.stats();

        (0..2000)
            .for_each(|id| assert_eq!(*blocking.get(key(id)).unwrap().unwrap(), value(id, len)));
        let right = block_on(cache.spawn_on(0, move |local| async move {
            let items = local.get_many(&keys).await.unwrap();
            let items = items.into_iter().flatten().enumerate();
            items.filter(|(id, item)| **item == value(*id, len)).count()
        }));
        assert_eq!(right.unwrap(), 2000);

        blocking.flush().unwrap();
        let stats = cache.stats();
        assert!(
            stats.flash_hits > 3800 && stats.flash_reads > 3800,
            "{stats:?}"
        );
        assert_eq!(
            (stats.misses, stats.flash_errors, stats.lost_flash_busy),
            (0, 0, 0)
        );
        // Only the hundred fillers that DRAM still held were written since.
        let [admitted_before, admitted] = [&before, &stats].map(|stats| {
            let pair = &stats.flash_pairs[0];
            pair.small.items_admitted + pair.large.items_admitted
        });
        assert!(
            admitted - admitted_before <= 100,
            "clean items are not rewritten"
        );
        // With a log, those fillers can trigger a merge of older items.
        assert!(
            log_percent > 0 || stats.flash_bytes_written - before.flash_bytes_written <= 100 * 4096
        );
    }
}

#[test]
fn more_gets_at_once_than_flash_can_queue_all_hit() {
    let scratch = Scratch::new();
    let cache = scratch.hybrid().open().unwrap();
    (0..3000).for_each(|id| cache.blocking().insert(key(id), value(id, 5000)).unwrap());
    push_to_flash(&cache);
    with_timeout(move || {
        let gets = (0..3000).map(|id| {
            let get = cache.clone();
            async move {
                get.get(key(id))
                    .await
                    .unwrap()
                    .is_some_and(|item| *item == value(id, 5000))
            }
        });
        assert!(
            block_on(futures_util::future::join_all(gets))
                .into_iter()
                .all(|is_right| is_right)
        );
    });
}

#[test]
fn removed_overwritten_and_failed_keys_do_not_return_from_flash() {
    for (old_len, new_len) in [(300, 300), (300, 5000), (5000, 300), (5000, 5000)] {
        let scratch = Scratch::new();
        let cache = scratch.hybrid().open().unwrap();
        let blocking = cache.blocking();
        (0..300).for_each(|id| blocking.insert(key(id), value(id, old_len)).unwrap());
        push_to_flash(&cache);
        let too_large = vec![0; cache.max_item_bytes()];
        for id in 0..100 {
            blocking.remove(key(id)).unwrap();
            blocking.insert(key(100 + id), value(id, new_len)).unwrap();
            assert_fails(
                blocking.insert(key(200 + id), &too_large),
                ErrorKind::TooLarge,
                &[],
            );
        }
        push_to_flash(&cache);
        for (id, item) in blocking
            .get_many((0..300).map(key))
            .unwrap()
            .into_iter()
            .enumerate()
        {
            let expected = (100..200).contains(&id).then(|| value(id - 100, new_len));
            assert_eq!(item.as_deref(), expected.as_deref());
        }
    }
}

#[test]
fn full_flash_reclaims_its_oldest_items() {
    let scratch = Scratch::new();
    let flash = Flash::file(scratch.file(), 8 * MIB).wait_when_busy(true);
    let blocking = dram_only()
        .max_items(10)
        .flash(flash)
        .open()
        .unwrap()
        .blocking();
    (0..4000).for_each(|id| blocking.insert(key(id), value(id, 5000)).unwrap());
    let items = blocking.get_many((0..4000).map(key)).unwrap();
    assert!(items[..2000].iter().filter(|item| item.is_some()).count() <= 10);
    assert!((3700..4000).all(|id| items[id].as_deref() == Some(&value(id, 5000)[..])));
    assert!(blocking.stats().lost_flash_reclaimed > 2000);
    assert_eq!(std::fs::metadata(scratch.file()).unwrap().len(), 8 * MIB);
}

#[test]
fn a_flood_is_dropped_and_counted_and_never_leaves_an_older_value() {
    let scratch = Scratch::new();
    // One shard, so that every insert is in place, and far faster than the log can be written.
    let builder = Cache::builder()
        .hash_seed(1)
        .shards(1)
        .dram(4 * MIB)
        .max_items(10)
        .flash(scratch.flash());
    let cache = builder.open().unwrap();
    let flood = cache.spawn_on(0, |local| async move {
        for round in 0..3 {
            for id in 0..5000 {
                local
                    .insert(key(id), value(id + round, 1000))
                    .await
                    .unwrap();
            }
            local.flush().await.unwrap();
        }
    });
    block_on(flood).unwrap();
    let items = cache.blocking().get_many((0..5000).map(key)).unwrap();
    let found = items
        .iter()
        .enumerate()
        .filter_map(|(id, item)| Some((id, item.as_ref()?)));
    let found = found
        .inspect(|(id, item)| assert_eq!(***item, value(id + 2, 1000)))
        .count();
    let lost = cache.stats().lost_flash_busy as usize;
    assert!(
        10 < found && found < 5000 && lost >= 5000 - found,
        "{found} found, {lost} lost"
    );
}
