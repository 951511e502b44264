//! Items larger than a slab.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use slabtier::{Cache, ErrorKind, Flash, GIB, MIB, Update};

use crate::support::*;

#[test]
fn a_256_mib_value_goes_to_flash_and_comes_back_whole() {
    const LEN: usize = 256 << 20;
    let scratch = Scratch::new();
    let flash = Flash::file(scratch.file(), 2 * GIB);
    let cache = Cache::builder()
        .hash_seed(1)
        .dram(420 * MIB)
        .shards(1)
        .flash(flash)
        .open()
        .unwrap();
    let blocking = cache.blocking();
    let bytes = value(1, LEN + 1);
    blocking.insert("first", &bytes[..LEN]).unwrap();
    blocking.insert("second", &bytes[1..]).unwrap();
    blocking.insert("third", &bytes[1..]).unwrap();
    blocking.flush().unwrap();

    let item = blocking.get("first").unwrap().unwrap();
    let mut rest = &bytes[..LEN];
    assert!(
        item.pieces()
            .all(|piece| rest.split_off(..piece.len()) == Some(piece))
            && rest.is_empty()
    );
    let stats = cache.stats();
    assert!(
        stats.flash_bytes_read > LEN as u64 / 2 && stats.flash_hits == 1,
        "{stats:?}"
    );
}

#[test]
fn pieces_are_read_in_place_and_dereferencing_copies_once() {
    let blocking = dram_only().open().unwrap().blocking();
    blocking.insert("k", value(1, 1_000_000)).unwrap();
    let [one, other] = [0, 1].map(|_| blocking.get("k").unwrap().unwrap());
    assert!(
        one.pieces().count() > 1
            && one
                .pieces()
                .map(<[u8]>::as_ptr)
                .eq(other.pieces().map(<[u8]>::as_ptr))
    );
    assert_eq!(
        one.pieces().collect::<Vec<_>>().concat(),
        value(1, 1_000_000)
    );
    assert!(*one == value(1, 1_000_000) && one.as_ptr() == one.clone().as_ptr());
    assert_eq!(
        blocking.get_many(["k"]).unwrap()[0].as_ref().unwrap().len(),
        1_000_000
    );
    assert_eq!(blocking.stats().dram_items, 1);
}

#[test]
fn an_item_grows_by_appends_of_any_size_up_to_the_limit() {
    let blocking = dram_only().open().unwrap().blocking();
    let mut expected = Vec::new();
    blocking.insert("k", "").unwrap();
    for len in [1, 0, 5000, 20_000, 1, 70_000, 1_200_000, 3] {
        assert!(blocking.append("k", value(len, len)).unwrap());
        expected.extend(value(len, len));
        assert!(*blocking.get("k").unwrap().unwrap() == expected);
    }
    let error = (0..)
        .map(|_| blocking.append("k", [0; 100_000]))
        .find(|result| !matches!(result, Ok(true)));
    assert_fails(error.unwrap(), ErrorKind::TooLarge, &[]);
    assert!(blocking.get("k").unwrap().is_none());
}

#[test]
fn removing_or_replacing_a_chain_frees_its_pieces() {
    let blocking = dram_only().open().unwrap().blocking();
    for round in 0..20 {
        blocking.insert("k", value(round, 2_000_000)).unwrap();
        eventually(|| blocking.stats().dram_item_bytes < 2_100_000);
    }
    blocking.remove("k").unwrap();
    eventually(|| blocking.stats().dram_item_bytes == 0);
    assert_eq!(blocking.stats().dram_evictions, 0);
}

#[test]
fn a_chain_that_has_lost_a_piece_is_a_miss() {
    let blocking = dram_only().shards(1).open().unwrap().blocking();
    let len = blocking.max_item_bytes() * 3 / 4;
    blocking.insert("first", value(1, len)).unwrap();
    blocking.insert("second", value(2, len)).unwrap();
    assert!(blocking.get("first").unwrap().is_none());
    assert!(*blocking.get("second").unwrap().unwrap() == value(2, len));
}

#[test]
fn a_reader_of_a_chain_never_sees_half_a_write() {
    let blocking = dram_only().open().unwrap().blocking();
    blocking.insert("k", vec![0; 400_000]).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            (1..=200)
                .for_each(|fill| assert!(blocking.write_at("k", 0, vec![fill; 400_000]).unwrap()))
        });
        while !writer.is_finished() {
            let item = blocking.get("k").unwrap().unwrap();
            assert!(*item == vec![item[0]; 400_000]);
        }
    });
}

#[test]
fn a_large_write_whose_condition_fails_evicts_nothing() {
    let blocking = dram_only().shards(1).open().unwrap().blocking();
    let len = blocking.max_item_bytes() - 10;
    blocking.insert("k", value(1, len)).unwrap();
    assert!(!blocking.insert_if_absent("k", value(2, len)).unwrap());
    assert!(!blocking.replace("absent", value(2, len)).unwrap());
    assert!(*blocking.get("k").unwrap().unwrap() == value(1, len));
}

/// Runs `tasks` copies of `task` at once, on a runtime with several threads.
fn run_together<F: Future<Output = ()> + Send + 'static>(tasks: usize, task: impl Fn(usize) -> F) {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(4)
        .build()
        .unwrap();
    let handles: Vec<_> = (0..tasks).map(|nth| runtime.spawn(task(nth))).collect();
    (handles.into_iter()).for_each(|handle| runtime.block_on(handle).unwrap());
}

#[test]
fn large_inserts_that_do_not_fit_together_wait_for_each_other() {
    for (dram_mibs, shards, len) in [(512, 16, 16 << 20), (16, 1, 11 << 20), (32, 2, 3 << 20)] {
        let cache = dram_only()
            .dram(dram_mibs * MIB)
            .shards(shards)
            .open()
            .unwrap();
        let bytes: Arc<[u8]> = value(1, len).into();
        run_together(8, |task| {
            let (cache, bytes) = (cache.clone(), bytes.clone());
            async move {
                for nth in 0..4 {
                    cache.insert(key(task * 4 + nth), &bytes).await.unwrap();
                    cache
                        .insert(format!("small:{task}:{nth}"), "v")
                        .await
                        .unwrap();
                }
            }
        });
        assert_eq!(cache.stats().failed_inserts, 0);
    }
}

#[test]
fn a_write_that_is_no_longer_polled_delays_others_only_for_a_while() {
    let (builder, clock) = TestClock::install(dram_only().shards(1), Duration::ZERO);
    let cache = builder.open().unwrap();
    let large = vec![1; 7 << 20];
    let mut stalled = Box::pin(cache.insert("stalled", &large));
    while cache.stats().dram_bytes < MIB {
        assert!(poll_now(&mut stalled).is_pending());
    }
    std::thread::scope(|scope| {
        let next = scope.spawn(|| cache.blocking().insert("next", &large));
        eventually(|| {
            clock.advance(Duration::from_secs(1));
            next.is_finished()
        });
        next.join().unwrap().unwrap();
    });
}

#[test]
fn concurrent_updates_of_a_large_value_all_apply_one_at_a_time() {
    for (dram_mibs, len, is_full) in [
        (64, 1_000_000, false),
        (64, 1_000_000, true),
        (64, 100_000, false),
        (16, 5_000_000, false),
    ] {
        let cache = dram_only().dram(dram_mibs * MIB).open().unwrap();
        let fillers = (0..if is_full { 70_000 } else { 0 }).map(|id| (key(id), [0; 1000]));
        cache.blocking().insert_many(fillers).unwrap();
        cache.blocking().insert("k", vec![0; len]).unwrap();
        let runs = Arc::new(AtomicUsize::new(0));
        run_together(60, |_| {
            let (cache, runs) = (cache.clone(), runs.clone());
            let add_one = move |old: Option<&[u8]>| {
                runs.fetch_add(1, Relaxed);
                Update::Set(vec![old.expect("the item is there")[0] + 1; len])
            };
            async move { cache.update("k", add_one).await.unwrap() }
        });
        assert!(*cache.blocking().get("k").unwrap().unwrap() == vec![60; len]);
        assert_eq!(runs.load(Relaxed), 60, "with {len} bytes");
    }
}

#[test]
fn concurrent_conditional_writes_of_a_large_value_do_not_evict_it() {
    let cache = dram_only().dram(64 * MIB).open().unwrap();
    cache.blocking().insert("k", vec![0; 1_000_000]).unwrap();
    run_together(60, |nth| {
        let cache = cache.clone();
        async move {
            assert!(
                cache
                    .replace("k", vec![nth as u8; 1_000_000])
                    .await
                    .unwrap()
            )
        }
    });
    assert_eq!(cache.stats().dram_evictions, 0);
}

#[test]
fn the_error_for_a_value_that_is_too_large_names_a_setting_that_makes_it_fit() {
    for (dram_bytes, shards, len) in [(GIB, 32, 32 << 20), (256 * MIB, 8, 100 << 20)] {
        let open = |shards: usize| dram_only().dram(dram_bytes).shards(shards).open().unwrap();
        let large = vec![1; len];
        let error = open(shards).blocking().insert("k", &large).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooLarge);
        let message = error.to_string();
        let (_, advice) = message.split_once("`shards(").expect(&message);
        let fewer = advice.split_once(')').unwrap().0.parse().unwrap();
        open(fewer).blocking().insert("k", &large).unwrap();
    }
    let blocking = dram_only().open().unwrap().blocking();
    assert_fails(
        blocking.insert("k", vec![1; 20 << 20]),
        ErrorKind::TooLarge,
        &["`dram`"],
    );
}

#[test]
fn dram_items_counts_only_the_chains_that_can_be_read() {
    for (len, inserts) in [(150_000, 1536), (1_000_000, 200), (70_000, 1000)] {
        let blocking = dram_only().dram(32 * MIB).open().unwrap().blocking();
        let bytes = value(1, len);
        (0..inserts).for_each(|id| blocking.insert(key(id), &bytes).unwrap());
        let counted = blocking.stats().dram_items;
        let readable = (0..inserts).filter(|&id| blocking.peek(key(id)).unwrap().is_some());
        assert_eq!(counted, readable.count() as u64);
        assert!(counted as usize * len > 24 << 20);
    }
}

#[test]
fn a_new_size_costs_a_cache_of_chains_only_the_memory_that_it_takes() {
    let blocking = dram_only().shards(1).open().unwrap().blocking();
    (0..200).for_each(|id| blocking.insert(key(id), vec![1; 200_000]).unwrap());
    let before = blocking.stats().dram_items;
    for bytes in [30, 300, 3000, 30_000, 50_000] {
        blocking.insert(bytes.to_string(), vec![1; bytes]).unwrap();
    }
    blocking.resize_dram(15 * MIB).unwrap();
    let kept = (0..200).filter(|&id| blocking.peek(key(id)).unwrap().is_some());
    assert!(kept.count() as u64 > before * 8 / 10);
}
