//! Conditional calls, drafts, typed values, batches, walks and compact caches.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::Duration;

use slabtier::{Cache, Cursor, ErrorKind, MIB, Update};

use crate::support::*;

/// The same checks for every handle. `$wait` is `await` or nothing.
macro_rules! check_every_call {
    ($handle:ident $(, $wait:tt)?) => {{
        assert!($handle.insert_if_absent("k", "1")$(.$wait)?.unwrap());
        assert!($handle.replace("k", "2")$(.$wait)?.unwrap());
        let (_, version) = $handle.get_with_version("k")$(.$wait)?.unwrap().unwrap();
        assert!($handle.compare_and_swap("k", version, "3")$(.$wait)?.unwrap());
        $handle.update("k", |old| Update::Set([old.unwrap(), b"4"].concat()))$(.$wait)?.unwrap();
        assert!($handle.append("k", "5")$(.$wait)?.unwrap());
        assert!($handle.write_at("k", 0, "6")$(.$wait)?.unwrap());
        assert!($handle.set_ttl("k", HOUR)$(.$wait)?.unwrap());
        assert!($handle.ttl("k")$(.$wait)?.unwrap() <= Some(HOUR));
        assert!($handle.could_exist("k")$(.$wait)?.unwrap());
        assert_eq!(&*$handle.peek("k")$(.$wait)?.unwrap().unwrap(), b"645");

        let mut draft = $handle.allocate("drafted", 3)$(.$wait)?.unwrap();
        draft.copy_from_slice(b"abc");
        $handle.publish(draft)$(.$wait)?.unwrap();
        $handle.insert_many([("a", "1"), ("b", "2")])$(.$wait)?.unwrap();
        $handle.remove_many(["a", "k"])$(.$wait)?.unwrap();
        $handle.insert_typed("typed", &7u32)$(.$wait)?.unwrap();
        assert_eq!($handle.array_extend("typed", &[8u32])$(.$wait)?.unwrap(), 2);
        assert!($handle.map_insert("map", "f", "v")$(.$wait)?.unwrap());
        assert!($handle.ordered_insert("ordered", "f", "v")$(.$wait)?.unwrap());
        assert_eq!($handle.ordered_range("ordered", "a".."z", 9)$(.$wait)?.unwrap().len(), 1);
        $handle.records_push("records", "r")$(.$wait)?.unwrap();
        let pairs = $handle.compact::<u32, u8>("pairs").unwrap();
        for key in 0..20 {
            $handle.compact_insert(&pairs, &key, &9)$(.$wait)?.unwrap();
            assert_eq!($handle.compact_get(&pairs, &key)$(.$wait)?.unwrap(), Some(9));
        }

        let (mut cursor, mut keys) = (Cursor::default(), Vec::new());
        while let Some((key, _)) = $handle.next_item(&mut cursor)$(.$wait)?.unwrap() {
            keys.push(String::from_utf8(key).unwrap());
        }
        keys.sort();
        assert_eq!(keys, ["b", "drafted", "map", "ordered", "records", "typed"]);
        $handle.clear()$(.$wait)?.unwrap();
        assert_eq!($handle.stats().dram_items, 0);
        for key in 0..20 {
            assert_eq!($handle.compact_get(&pairs, &key)$(.$wait)?.unwrap(), None);
        }
    }};
}

#[tokio::test(flavor = "multi_thread")]
async fn every_item_call_works_on_every_handle() {
    let cache = dram_only()
        .versions(true)
        .compact::<u32, u8>("pairs", MIB)
        .open()
        .unwrap();
    let blocking = cache.blocking();
    std::thread::spawn(move || check_every_call!(blocking))
        .join()
        .unwrap();
    cache
        .spawn_on(0, |local| async move { check_every_call!(local, await) })
        .await
        .unwrap();
    tokio::spawn(async move { check_every_call!(cache, await) })
        .await
        .unwrap();
}

#[test]
fn conditions_see_the_item_in_either_tier() {
    in_both_tiers(
        |builder| builder.versions(true),
        |cache, demote| {
            let blocking = cache.blocking();
            for len in SIZES {
                blocking.remove("k").unwrap();
                assert!(
                    !blocking.replace("k", "v").unwrap() && !blocking.append("k", "v").unwrap()
                );
                assert!(blocking.insert_if_absent("k", value(1, len)).unwrap());
                let (_, first) = blocking.get_with_version("k").unwrap().unwrap();
                demote();
                assert!(!blocking.insert_if_absent("k", "v").unwrap());
                assert_eq!(blocking.get_with_version("k").unwrap().unwrap().1, first);
                demote();
                assert!(
                    blocking
                        .compare_and_swap("k", first, value(2, len))
                        .unwrap()
                );
                demote();
                assert!(!blocking.compare_and_swap("k", first, "v").unwrap());
                assert!(blocking.replace("k", value(1, len)).unwrap());
                demote();
                assert!(
                    !blocking.compare_and_swap("k", first, "v").unwrap(),
                    "the same bytes have a new version"
                );
                assert!(blocking.write_at("k", len - 1, "xy").unwrap());
                demote();
                assert_eq!(
                    *blocking.get("k").unwrap().unwrap(),
                    [&value(1, len)[..len - 1], b"xy"].concat()
                );
                assert_fails(
                    blocking.write_at("k", len + 2, "z"),
                    ErrorKind::InvalidInput,
                    &["past the end"],
                );
                demote();
                blocking
                    .update("k", |old| old.map_or(Update::Keep, |_| Update::Remove))
                    .unwrap();
                assert!(blocking.get("k").unwrap().is_none());
            }
        },
    );
    let blocking = dram_only().open().unwrap().blocking();
    assert_fails(
        blocking.get_with_version("k"),
        ErrorKind::Config,
        &["versions(true)"],
    );
}

#[test]
fn a_ttl_can_be_read_and_changed_in_either_tier_and_survives_edits() {
    in_both_tiers(
        |builder| builder,
        |cache, demote| {
            let blocking = cache.blocking();
            assert_eq!(
                (
                    blocking.ttl("k").unwrap(),
                    blocking.set_ttl("k", HOUR).unwrap()
                ),
                (None, false)
            );
            blocking.insert("k", "v").unwrap();
            for ttl in [Duration::MAX, HOUR, Duration::MAX, 2 * HOUR] {
                demote();
                assert!(blocking.set_ttl("k", ttl).unwrap() && blocking.append("k", "v").unwrap());
                blocking.update("k", |_| Update::Set(b"v".into())).unwrap();
                demote();
                assert!((ttl - HOUR / 2..=ttl).contains(&blocking.ttl("k").unwrap().unwrap()));
            }
            assert!(blocking.set_ttl("k", Duration::ZERO).unwrap());
            demote();
            assert!(blocking.get("k").unwrap().is_none());
            assert!(blocking.with_ttl(HOUR).insert_if_absent("k", "v").unwrap());
            assert!(blocking.ttl("k").unwrap() <= Some(HOUR));
        },
    );
}

#[test]
fn peek_promotes_nothing_and_could_exist_reads_nothing() {
    let scratch = Scratch::new();
    let cache = scratch.hybrid().open().unwrap();
    let blocking = cache.blocking();
    blocking.insert("k", value(1, 5000)).unwrap();
    push_to_flash(&cache);
    let before = cache.stats();
    assert!(blocking.could_exist("k").unwrap());
    assert!(
        (0..100)
            .filter(|&id| blocking.could_exist(key(id)).unwrap())
            .count()
            < 10
    );
    assert_eq!(cache.stats(), before);
    (0..3).for_each(|_| assert_eq!(*blocking.peek("k").unwrap().unwrap(), value(1, 5000)));
    assert_eq!(
        (cache.stats().flash_reads, cache.stats().gets),
        (before.flash_reads + 3, before.gets)
    );
}

#[test]
fn a_change_never_shows_in_an_item_that_is_held() {
    let blocking = dram_only().open().unwrap().blocking();
    for len in [500, 300_000] {
        blocking.insert("k", vec![1; len]).unwrap();
        let held = blocking.get("k").unwrap().unwrap();
        assert!(
            blocking.write_at("k", 400, [2; 50]).unwrap() && blocking.append("k", [3]).unwrap()
        );
        assert_eq!(*held, vec![1; len]);
        let now = blocking.get("k").unwrap().unwrap();
        assert_eq!(
            (now.len(), now[399], now[400], now[len]),
            (len + 1, 1, 2, 3)
        );
    }
}

#[test]
fn a_draft_is_zeroed_invisible_until_published_and_freed_if_dropped() {
    let blocking = Cache::builder().dram(MIB).open().unwrap().blocking();
    blocking.insert("k", "old").unwrap();
    for len in [0, 9000, 100_000] {
        // Far more than the cache holds.
        for _ in 0..200 {
            let mut draft = blocking.allocate("k", len).unwrap();
            assert!(
                draft
                    .pieces_mut()
                    .flatten()
                    .all(|byte| std::mem::replace(byte, 7) == 0)
            );
        }
        assert_eq!(&*blocking.get("k").unwrap().unwrap(), b"old");

        let mut draft = blocking.with_ttl(HOUR).allocate("k", len).unwrap();
        let address = draft.pieces_mut().next().unwrap().as_ptr();
        let draft = std::thread::spawn(move || {
            draft.copy_from_slice(&value(1, len));
            draft
        });
        blocking.publish(draft.join().unwrap()).unwrap();
        let item = blocking.get("k").unwrap().unwrap();
        assert!(
            *item == value(1, len)
                && item
                    .pieces()
                    .next()
                    .is_none_or(|first| first.as_ptr() == address)
        );
        assert!(blocking.ttl("k").unwrap() <= Some(HOUR));
        blocking.insert("k", "old").unwrap();
    }
    let other = dram_only().open().unwrap().blocking();
    assert_fails(
        other.publish(blocking.allocate("k", 1).unwrap()),
        ErrorKind::InvalidInput,
        &["another cache"],
    );
    assert_fails(blocking.allocate("k", usize::MAX), ErrorKind::TooLarge, &[]);
}

#[test]
fn typed_values_are_aligned_and_a_wrong_size_is_an_error() {
    #[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
    #[repr(C, align(64))]
    struct Wide([u64; 24]);
    in_both_tiers(
        |builder| builder,
        |cache, demote| {
            let blocking = cache.blocking();
            for key in ["k", "ke", "key", "a longer key"] {
                blocking.insert_typed(key, &Wide([7; 24])).unwrap();
                demote();
                let item = blocking.get(key).unwrap().unwrap();
                let (wide, words) = (
                    item.typed::<Wide>().unwrap(),
                    item.typed::<[u64; 24]>().unwrap(),
                );
                assert!(*wide == Wide([7; 24]) && std::ptr::from_ref(&*wide).is_aligned());
                assert_eq!(words.as_ptr().cast(), item.as_ptr(), "it is borrowed");
                assert_fails(item.typed::<u64>(), ErrorKind::WrongType, &["192 bytes"]);
                assert_fails(item.array::<[u8; 5]>(), ErrorKind::WrongType, &[]);
            }
        },
    );
}

#[test]
fn a_batch_keeps_its_order_and_goes_on_past_a_failure() {
    let blocking = dram_only().open().unwrap().blocking();
    blocking.insert(key(7), "old").unwrap();
    let len_of = |nth: usize| match nth {
        507 => blocking.max_item_bytes(),
        _ if nth % 100 == 3 => 100_000,
        _ => nth,
    };
    let items = (0..1000).map(|nth| (key(nth % 500), value(nth, len_of(nth))));
    assert_fails(blocking.insert_many(items), ErrorKind::TooLarge, &[]);
    for id in 0..500 {
        let expected = (id != 7).then(|| value(500 + id, len_of(500 + id)));
        assert_eq!(
            blocking.get(key(id)).unwrap().as_deref(),
            expected.as_deref()
        );
    }
    assert_fails(
        blocking.remove_many((0..500).map(key).chain([String::new()])),
        ErrorKind::InvalidInput,
        &[],
    );
    assert_eq!(blocking.stats().dram_items, 0);
}

#[test]
fn clear_empties_both_tiers_and_the_cache_keeps_serving() {
    let scratch = Scratch::new();
    let cache = scratch.hybrid().open().unwrap();
    let blocking = cache.blocking();
    for round in 0..10 {
        blocking
            .insert_many((0..600).map(|id| (key(id), value(round, SIZES[id % 2]))))
            .unwrap();
        assert!(
            blocking
                .get_many((0..600).map(key))
                .unwrap()
                .iter()
                .all(Option::is_some)
        );
        blocking.clear().unwrap();
        assert!(
            blocking
                .get_many((0..600).map(key))
                .unwrap()
                .iter()
                .all(Option::is_none)
        );
        blocking.flush().unwrap();
        assert_eq!(
            (cache.stats().dram_items, cache.stats().flash_items),
            (0, 0)
        );
    }
}

#[test]
fn a_walk_finds_each_item_once_while_items_move_between_tiers() {
    let scratch = Scratch::new();
    let blocking = scratch.hybrid().open().unwrap().blocking();
    let len_of = |id: usize| {
        if id.is_multiple_of(200) {
            200_000
        } else {
            SIZES[id % 2]
        }
    };
    blocking
        .insert_many((0..1500).map(|id| (key(id), value(id, len_of(id)))))
        .unwrap();
    blocking.remove_many((1000..1500).map(key)).unwrap();
    let (is_done, mut seen) = (AtomicBool::new(false), BTreeMap::new());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for id in (0..1000)
                .cycle()
                .step_by(7)
                .take_while(|_| !is_done.load(Relaxed))
                .take(20_000)
            {
                blocking.get(key(id)).unwrap().unwrap();
            }
        });
        for entry in blocking.iter() {
            let (key, item) = entry.unwrap();
            *seen.entry((key, item.to_vec())).or_insert(0) += 1;
        }
        is_done.store(true, Relaxed);
    });
    assert!(
        seen == (0..1000)
            .map(|id| ((key(id).into_bytes(), value(id, len_of(id))), 1))
            .collect()
    );

    let mut walk = blocking.iter();
    walk.next().unwrap().unwrap();
    blocking.remove_many((0..1000).map(key)).unwrap();
    assert!(walk.next().is_none(), "it gave a removed item");
}

#[test]
fn a_pending_get_can_be_tested_awaited_blocked_on_sent_or_given_a_callback() {
    let scratch = Scratch::new();
    let cache = scratch.hybrid().open().unwrap();
    cache
        .blocking()
        .insert_many((0..5).map(|id| (key(id), value(id, 5000))))
        .unwrap();
    push_to_flash(&cache);
    let [tested, awaited, blocked, sent, called] =
        [0, 1, 2, 3, 4].map(|id| cache.start_get(key(id)));
    let (send, receive) = mpsc::channel();
    called.on_ready(move |got| send.send(got).unwrap());
    eventually(|| tested.is_ready());
    let sent = std::thread::spawn(|| sent.wait()).join().unwrap();
    let results = [
        tested.wait(),
        block_on(awaited),
        blocked.wait(),
        sent,
        receive.recv().unwrap(),
    ];
    for (id, got) in results.into_iter().enumerate() {
        assert_eq!(*got.unwrap().unwrap(), value(id, 5000));
    }

    block_on(cache.close()).unwrap();
    let (send, receive) = mpsc::channel();
    cache
        .start_get("k")
        .on_ready(move |got| send.send(got).unwrap());
    assert_fails(receive.recv().unwrap(), ErrorKind::Closed, &[]);
}

#[test]
fn a_compact_cache_fills_its_size_and_counts_toward_the_dram_budget() {
    let builder = dram_only()
        .compact::<u64, u64>("pairs", 64 << 10)
        .compact::<u32, ()>("absent", 4096);
    let blocking = builder.clone().open().unwrap().blocking();
    let (pairs, absent) = (
        blocking.compact("pairs").unwrap(),
        blocking.compact::<u32, ()>("absent").unwrap(),
    );
    (0..20_000u64).for_each(|key| blocking.compact_insert(&pairs, &key, &!key).unwrap());
    let held = (1..20_000)
        .filter(|key| blocking.compact_get(&pairs, key).unwrap() == Some(!key))
        .count();
    assert!((4080..=4096).contains(&held), "{held}");

    blocking.compact_insert(&absent, &5, &()).unwrap();
    assert_eq!(
        [5, 6].map(|key| blocking.compact_get(&absent, &key).unwrap()),
        [Some(()), None]
    );
    blocking.compact_remove(&absent, &5).unwrap();
    assert_eq!(blocking.compact_get(&absent, &5).unwrap(), None);

    assert_fails(
        blocking.compact::<u64, u8>("pairs"),
        ErrorKind::WrongType,
        &["values of 8"],
    );
    assert_fails(
        blocking.compact::<u64, u64>("other"),
        ErrorKind::InvalidInput,
        &["other"],
    );
    let other = builder.open().unwrap().blocking();
    assert_fails(
        other.compact_get(&pairs, &1),
        ErrorKind::InvalidInput,
        &["another cache"],
    );
    let with = |bytes: u64| dram_only().compact::<u64, u64>("c", bytes).open();
    assert!(with(8 * MIB).unwrap().max_item_bytes() < blocking.max_item_bytes() * 2 / 3);
    assert_fails(with(16 * MIB), ErrorKind::Config, &["paid from"]);
    assert_fails(with(1), ErrorKind::Config, &["at least"]);
    assert_fails(
        dram_only().compact::<(), u8>("c", MIB).open(),
        ErrorKind::Config,
        &["key"],
    );
}
