//! Properties of the allocator, the queues and the index, each against a plain model, and of
//! the three together.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use proptest::collection::vec;
use proptest::prelude::*;

use super::alloc::allocator::SlabAllocator;
use super::alloc::layout::SlabLayout;
use super::alloc::sizes::{ChunkSizes, ClassId};
use super::alloc::slab::ClassSlabs;
use super::alloc::space::{Ceiling, ReturnFor};
use super::fixture::{Evicted, dram_with, insert, new_dram, try_insert};
use super::index::{Index, SEGMENT_LINES};
use super::policy::queues::Queues;
use super::{DramConfig, NoRoom, Policy};
use crate::item::record::{Meta, Record};
use crate::raw::{Arena, ChunkRef, PageSizes, QUEUES};
use crate::testing::seeded;
use crate::{KeyHash, KeyHasher, PoolId};

const SLAB_BYTES: usize = 4096;

fn base_pages() -> PageSizes {
    PageSizes::of_host().huge_if(false)
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn every_size_has_the_smallest_class_that_holds_it(
        slab_shift in 14..=22u32,
        slots in 1..5000usize,
        granule_shift in 3..=9u32,
        share in 0.0..=1.0f64,
    ) {
        let (slab_bytes, granule_bytes) = (1usize << slab_shift, 1usize << granule_shift);
        let layout = SlabLayout { granule_bytes, ..SlabLayout::new(slab_bytes, [slab_bytes, 4096], 1, false) };
        let classes = ChunkSizes::standard(layout, slots);
        let all: Vec<usize> = classes.all().collect();
        let bytes = ((slab_bytes as f64).powf(share) as usize).next_multiple_of(8);
        let class = classes.fitting(bytes).unwrap();
        let chunk_bytes = all[class];
        prop_assert!(bytes <= chunk_bytes && chunk_bytes.is_multiple_of(granule_bytes));
        prop_assert!(class == 0 || all[class - 1] < bytes);
        // Rounding costs at most a quarter, apart from the slab's tail, which nothing could use.
        let most_bytes = (bytes.max(24) * 5 / 4 + granule_bytes).min(slab_bytes);
        prop_assert!(slab_bytes / chunk_bytes >= slab_bytes / most_bytes);
        prop_assert_eq!(classes.fitting(slab_bytes + 8), None);
        // With the tail, it costs at most a seventh in the pools of caches of 64 MiB and more.
        if slab_bytes >= 128 << 10 && slots >= 300 && granule_bytes == 8 && bytes >= 1024 {
            prop_assert!(layout.full_length(chunk_bytes) / (slab_bytes / chunk_bytes) <= bytes * 8 / 7);
        }
    }

    #[test]
    fn chunks_never_overlap_and_empty_slabs_change_class(ops in vec((0..3u8, any::<usize>()), 0..400)) {
        const SLOT_BYTES: usize = 64 << 10;
        const MOST_BYTES: usize = 4 * SLOT_BYTES;
        let layout = SlabLayout::new(MOST_BYTES, [SLOT_BYTES, base_pages().base_bytes], 3, false);
        let arena = Arena::new(layout.arena_bytes(), 8, base_pages(), None).unwrap();
        let mut allocator = SlabAllocator::new(arena, None, layout);
        let ceiling = Ceiling { most_bytes: MOST_BYTES, target_bytes: MOST_BYTES };
        let mut taken: BTreeMap<usize, (ChunkRef, usize)> = BTreeMap::new();
        let mut classes = [24, 1000, 9000, 33_000].map(|bytes| ClassSlabs::new(bytes, layout));
        for (op, number) in ops {
            if op == 0 && !taken.is_empty() {
                let offset = *taken.keys().nth(number % taken.len()).unwrap();
                let chunk = taken.remove(&offset).unwrap().0;
                allocator.free(&mut classes[allocator.class_of(chunk).number()], chunk);
                if number % 4 == 0 {
                    allocator.return_spare(ReturnFor::Limit);
                }
                continue;
            }
            let used_bytes: usize = classes.iter().map(ClassSlabs::bytes).sum();
            let (class, owned) = (ClassId::new(0, number % 4), &mut classes[number % 4]);
            if !owned.has_free_chunk() && !allocator.grow(owned, class, PoolId::DEFAULT, ceiling) {
                prop_assert!(used_bytes + owned.growth_bytes() > MOST_BYTES, "it refused with memory to spare");
                continue;
            }
            let chunk = allocator.allocate(owned).unwrap();
            let start = allocator.arena().offset_of(chunk);
            let end = start + owned.chunk_bytes();
            prop_assert!(start % SLOT_BYTES + owned.chunk_bytes() <= allocator.bytes_of(allocator.slab_of(chunk)));
            prop_assert!(allocator.resident_bytes() <= MOST_BYTES);
            prop_assert!(taken.range(..end).next_back().is_none_or(|(_, other)| other.1 <= start));
            allocator.arena_mut().write(chunk, &Record { pool: PoolId::DEFAULT, key: b"k", value: b"", meta: Meta::default() });
            taken.insert(start, (chunk, end));
        }
        let classes = classes.iter().enumerate().map(|(at, owned)| (ClassId::new(0, at), owned));
        prop_assert!(allocator.validate(classes).0.into_iter().eq(taken.values().map(|chunk| chunk.0)));
    }

    #[test]
    fn queues_keep_the_order_of_a_deque(ops in vec((1..30usize, 0..QUEUES), 0..300)) {
        let arena = Arena::new(SLAB_BYTES, 8, base_pages(), None).unwrap();
        let mut queues = Queues::default();
        let mut model: [VecDeque<ChunkRef>; QUEUES] = Default::default();
        for (chunk, queue) in ops {
            let chunk = arena.chunk_at(chunk * 24);
            match model.iter_mut().find(|queue| queue.contains(&chunk)) {
                Some(expected) => {
                    expected.retain(|&other| other != chunk);
                    queues.remove(&arena, chunk);
                }
                None => {
                    model[queue].push_back(chunk);
                    queues.push(&arena, queue, chunk, 0);
                }
            }
            for (queue, expected) in model.iter().enumerate() {
                prop_assert_eq!(expected, &queues.validate(&arena, queue));
            }
        }
    }

    #[test]
    fn the_index_finds_what_a_set_holds_while_it_grows_and_shrinks(
        seed in any::<u64>(),
        distinct in prop_oneof![Just(0u64), 1..300u64],
        toggles in 0..8000u32,
    ) {
        let hasher = KeyHasher::colliding(seed, distinct);
        let hash_of = |chunk: ChunkRef| hasher.key(&chunk.bits().to_le_bytes()).hash;
        let mut index = Index::new(8 * SEGMENT_LINES, base_pages()).unwrap();
        let mut model = BTreeSet::new();
        for toggle in 0..toggles {
            let bits = KeyHasher::new(seed).key(&toggle.to_le_bytes()).hash.0 % 12_000 + 1;
            let chunk = ChunkRef::from_bits(bits as u32).unwrap();
            let found = index.find(hash_of(chunk), |other| other == chunk);
            prop_assert_eq!(found.is_some(), model.remove(&chunk));
            if found.is_some() {
                index.remove(hash_of(chunk), chunk);
            } else if index.obstacle(hash_of(chunk)).is_none() {
                index.insert(hash_of(chunk), chunk);
                model.insert(chunk);
            } else {
                prop_assert!(distinct != 0, "only collisions fill a segment");
            }
            if index.wants_split() {
                index.split(|_| (), hash_of);
            }
        }
        while !model.is_empty() {
            prop_assert_eq!(&index.validate(hash_of).into_iter().collect::<BTreeSet<_>>(), &model);
            (0..1000).map_while(|_| model.pop_first()).for_each(|chunk| index.remove(hash_of(chunk), chunk));
            while index.wants_merge() && index.merge(|_| (), hash_of) {
                prop_assert!(!index.wants_split());
            }
        }
        prop_assert_eq!(index.used_lines(), SEGMENT_LINES);
    }

    #[test]
    fn dram_holds_all_that_was_not_evicted_and_held_values_never_change(
        policy in proptest::sample::select(Policy::ALL),
        scale in prop_oneof![Just(1usize), Just(8)],
        ops in vec((0..8u8, 0..60u8, prop_oneof![0..100usize, 0..4000usize]), 0..400),
    ) {
        let mut dram = new_dram(scale * (40 << 10), scale * SLAB_BYTES, policy);
        let (mut model, mut held) = (BTreeMap::new(), Vec::new());
        for (nth, (op, key, len)) in ops.into_iter().enumerate() {
            let (key, mut evicted) = (vec![key], Evicted::default());
            let routed = dram.cx.hasher.key(&key);
            let found = dram.find(routed);
            prop_assert_eq!(found.map(|chunk| dram.arena().value(chunk)), model.get(&key).map(Vec::as_slice));
            match (op, found) {
                (0, Some(chunk)) => {
                    dram.take(chunk, routed.hash);
                    model.remove(&key);
                }
                (1 | 2, Some(chunk)) => {
                    dram.count_get(chunk, routed.hash);
                    held.push((dram.arena().pin(chunk).into_shared(), model[&key].clone()));
                }
                (3, _) if !held.is_empty() => drop(held.swap_remove(len % held.len())),
                _ => {
                    let value = vec![nth as u8; scale * len];
                    let result = insert(&mut dram, &key, &value, &mut evicted);
                    prop_assert!(evicted.0.iter().all(|key| model.remove(key).is_some()));
                    match result {
                        Ok(()) => drop(model.insert(key, value)),
                        Err(error) => prop_assert!(error == NoRoom::Pinned && !held.is_empty()),
                    }
                }
            }
            dram.validate();
            prop_assert!(held.iter().all(|(value, expected)| **value == **expected));
        }
    }
}

#[test]
fn moving_a_slab_to_another_class_takes_many_small_steps() {
    let mut dram = new_dram(4 << 20, 256 << 10, Policy::S3Fifo);
    let mut evicted = Evicted::default();
    for key in 0..200_000u32 {
        insert(&mut dram, &key.to_le_bytes(), b"", &mut evicted).unwrap();
    }
    let mut steps = Vec::new();
    while dram.find(dram.cx.hasher.key(b"big")).is_none() {
        let mut evicted = Evicted::default();
        let _ = try_insert(&mut dram, b"big", &[0; 250_000], &mut evicted);
        steps.push(evicted.0.len());
    }
    assert!(steps.iter().all(|&evictions| evictions <= 257), "{steps:?}");
    assert!(
        (10_000..12_000).contains(&steps.iter().sum::<usize>()),
        "one slab's items went: {steps:?}"
    );
    dram.validate();
}

#[test]
fn the_index_takes_memory_from_slabs_when_items_shrink() {
    let mut dram = new_dram(4 << 20, 32 << 10, Policy::Lru);
    let mut evicted = Evicted::default();
    for key in 0..400_000u32 {
        let value = &[0; 8000][..if key < 1000 { 8000 } else { 0 }];
        insert(&mut dram, &key.to_le_bytes(), value, &mut evicted).unwrap();
        assert!(dram.is_within_budget());
    }
    assert!(dram.pools[0].index().used_lines() > SEGMENT_LINES);
    dram.validate();
}

#[test]
fn a_small_item_takes_a_larger_chunk_when_handles_keep_every_slab() {
    let mut dram = new_dram(40 << 10, SLAB_BYTES, Policy::Lru);
    let mut evicted = Evicted::default();
    let mut held = Vec::new();
    for key in 0u8.. {
        insert(&mut dram, &[key], &[0; 900], &mut evicted).unwrap();
        if !evicted.0.is_empty() {
            break;
        }
        if key % 4 == 0 {
            held.push(
                dram.arena()
                    .pin(dram.find(dram.cx.hasher.key(&[key])).unwrap()),
            );
        }
    }
    assert_eq!(
        insert(&mut dram, b"large", &[0; 2000], &mut evicted),
        Err(NoRoom::Pinned)
    );
    assert_eq!(
        evicted.0.len(),
        1,
        "nothing is evicted for an insert that fails"
    );
    assert_eq!(insert(&mut dram, b"small", b"", &mut evicted), Ok(()));
    dram.validate();
}

#[test]
fn hashes_spread_evenly_over_shards() {
    let mut counts = [0; 7];
    for key in 0..70_000u32 {
        let hash: KeyHash = KeyHasher::new(1).key(&key.to_le_bytes()).hash;
        counts[hash.shard(counts.len())] += 1;
    }
    assert!(
        counts.iter().all(|count| (9600..10_400).contains(count)),
        "{counts:?}"
    );
}

#[test]
fn dropped_remote_pins_do_not_pile_up_between_polls() {
    let mut dram = new_dram(40 << 10, SLAB_BYTES, Policy::Lru);
    insert(&mut dram, b"k", b"value", &mut Evicted::default()).unwrap();
    let chunk = dram.find(dram.cx.hasher.key(b"k")).unwrap();
    (0..10_000).for_each(|_| drop(dram.arena().pin(chunk).into_shared()));
    assert!(!dram.collect_dropped_handles() && !dram.arena().header(chunk).is_pinned());
}

#[test]
fn one_attempt_gets_past_a_slab_with_a_handle_in_it() {
    let mut dram = new_dram(40 << 10, SLAB_BYTES, Policy::S3Fifo);
    let mut evicted = Evicted::default();
    for key in 0u8.. {
        insert(&mut dram, &[key], &[0; 4000], &mut evicted).unwrap();
        if !evicted.0.is_empty() {
            break;
        }
    }
    let oldest = dram.find(dram.cx.hasher.key(&[1])).unwrap();
    let _held = dram.arena().pin(oldest);
    assert_eq!(try_insert(&mut dram, b"small", b"", &mut evicted), Ok(()));
    assert_eq!(evicted.0, [[0], [2]]);
}

#[test]
fn evicting_ahead_costs_overwrites_one_item_and_new_keys_none() {
    for max_items in [100, usize::MAX] {
        let [plain, ahead] = [usize::MAX, 0].map(|evict_ahead_from_items| {
            let config = DramConfig {
                max_items,
                evict_ahead_from_items,
                ..DramConfig::new(256 << 10, 16 << 10)
            };
            let (mut dram, mut evicted) = (dram_with(&config), Evicted::default());
            [
                (0..5000).collect(),
                vec![4999; 50],
                (5000..5050u32).collect(),
            ]
            .map(|keys: Vec<u32>| {
                keys.iter().for_each(|key| {
                    insert(&mut dram, &key.to_le_bytes(), &[0; 200], &mut evicted).unwrap()
                });
                dram.validate();
                evicted.0.len()
            })
        });
        assert!(
            plain[0] > 0 && ahead == [plain[0], plain[1] + 1, plain[2]],
            "{plain:?} {ahead:?}"
        );
    }
}

#[test]
fn evicting_ahead_never_takes_the_key_that_is_being_written() {
    let config = DramConfig {
        max_items: 100,
        evict_ahead_from_items: 0,
        ..DramConfig::new(256 << 10, 16 << 10)
    };
    let (mut dram, mut evicted) = (dram_with(&config), Evicted::default());
    for key in (0..100u32).chain(0..100) {
        insert(&mut dram, &key.to_le_bytes(), &[0; 200], &mut evicted).unwrap();
    }
    assert_eq!(evicted.0.len(), 0);
}
