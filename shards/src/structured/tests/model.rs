//! The structures answer as the standard library's collections do,
//! whatever the sizes of their keys and values.

use std::collections::{BTreeMap, HashMap};
use std::ops::{Bound, RangeBounds};

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

#[derive(Clone, Debug)]
enum Operation {
    Insert(Vec<u8>, u8, usize),
    Remove(Vec<u8>),
    Range(Bound<Vec<u8>>, Bound<Vec<u8>>, usize),
}

fn key() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![vec(0..4u8, 0..4), any::<u8>().prop_map(long_key)]
}

fn operation() -> impl Strategy<Value = Operation> {
    let size = prop_oneof![
        Just(16),
        Just(1500),
        0..40usize,
        230..520usize,
        0..5000usize
    ];
    let bound = || {
        prop_oneof![
            Just(Unbounded),
            key().prop_map(Bound::Included),
            key().prop_map(Excluded)
        ]
    };
    prop_oneof![
        6 => (key(), any::<u8>(), size).prop_map(|(key, seed, size)| Operation::Insert(key, seed, size)),
        3 => key().prop_map(Operation::Remove),
        1 => (bound(), bound(), 0..40usize).prop_map(|(from, to, limit)| Operation::Range(from, to, limit)),
    ]
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn maps_agree_with_a_btree_map(
        kind in prop_oneof![Just(MapKind::Map), Just(MapKind::OrderedMap)],
        operations in vec(operation(), 0..1000),
    ) {
        let (map, mut model) = (&mut Memory::default(), BTreeMap::new());
        for operation in operations {
            apply(map, kind, &mut model, operation);
        }
        let mut entries = Vec::from_iter(model);
        assert_eq!(map.entries(kind).as_ref(), Ok(&entries));
        entries.sort_by_key(|(key, _)| scatter(key.last().copied().unwrap_or(0).into()));
        for (key, value) in entries {
            assert_eq!(tree::get(map, kind, &key), Ok(Some(value)));
            assert_eq!(tree::remove(map, kind, &key), Ok(true));
        }
        assert_eq!(tree::len(map, kind), Ok(0));
        assert_eq!(free_pages(&map.bytes), map.size().saturating_sub(1) / 1024);
    }

    #[test]
    fn records_agree_with_a_vec(model in vec(vec(any::<u8>(), 0..100), 0..50)) {
        let (buffer, mut cursor) = (&mut Memory::default(), records::Cursor::default());
        for record in &model {
            assert_eq!(records::next(buffer, &mut cursor), Ok(None));
            records::push(buffer, record).unwrap();
            let place = records::next(buffer, &mut cursor).unwrap().unwrap();
            assert_eq!(&buffer.bytes[place], record);
        }
        assert_eq!(records::len(buffer), Ok(model.len()));
        assert_eq!(buffer.records(), Ok(model));
    }
}

fn apply(
    map: &mut Memory,
    kind: MapKind,
    model: &mut BTreeMap<Vec<u8>, Vec<u8>>,
    operation: Operation,
) {
    match operation {
        Operation::Insert(key, seed, size) => {
            let value = pattern(seed, size);
            let new = tree::insert(map, kind, &key, &value);
            assert_eq!(new, Ok(model.insert(key, value).is_none()));
        }
        Operation::Remove(key) => {
            assert_eq!(tree::get(map, kind, &key), Ok(model.get(&key).cloned()));
            assert_eq!(
                tree::remove(map, kind, &key),
                Ok(model.remove(&key).is_some())
            );
        }
        Operation::Range(from, to, limit) => {
            let [from, to] = [&from, &to].map(|bound| bound.as_ref().map(Vec::as_slice));
            let inside = model
                .iter()
                .filter(|(key, _)| (from, to).contains(&key.as_slice()));
            let expected = inside
                .take(limit)
                .map(|(key, value)| (key.clone(), value.clone()));
            assert_eq!(
                tree::range(map, kind, from, to, limit),
                Ok(expected.collect())
            );
        }
    }
    assert_eq!(tree::len(map, kind), Ok(model.len()));
}

/// The length of the free list, read as the format describes it.
fn free_pages(bytes: &[u8]) -> usize {
    let link = |offset: usize| {
        let number = u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?);
        (number != 0).then_some(number as usize)
    };
    let pages = std::iter::successors(link(8), |page| link(page * 1024));
    pages.take(bytes.len()).count()
}

#[test]
fn a_map_of_many_small_entries_agrees_with_a_hash_map() {
    let (map, mut model) = (&mut Memory::default(), HashMap::new());
    for step in 0..60_000 {
        let random = scatter(step) >> 16;
        let key = (random % 10_000).to_string().into_bytes();
        // It grows for the first half and shrinks for the second.
        if (random >> 32).is_multiple_of(8) == (step < 30_000) {
            assert_eq!(
                tree::remove(map, MapKind::Map, &key),
                Ok(model.remove(&key).is_some())
            );
        } else {
            let value = pattern(step as u8, step as usize % 50);
            let new = tree::insert(map, MapKind::Map, &key, &value);
            assert_eq!(new, Ok(model.insert(key, value).is_none()));
        }
    }
    assert_eq!(
        HashMap::from_iter(map.entries(MapKind::Map).unwrap()),
        model
    );
}

#[test]
fn values_of_every_size_come_back_whole() {
    for key in [vec![], long_key(0)] {
        let map = &mut Memory::default();
        for size in (0..2600).chain([1 << 20, 3 << 20]) {
            for seed in [1, 2] {
                let value = pattern(seed, size);
                tree::insert(map, MapKind::Map, &key, &value).unwrap();
                assert!(
                    tree::get(map, MapKind::Map, &key) == Ok(Some(value)),
                    "{size} bytes"
                );
            }
        }
    }
}

#[test]
fn a_key_past_the_limit_is_refused_and_never_found() {
    let (map, key) = (&mut Memory::default(), [b'k'; tree::MAX_KEY_BYTES + 1]);
    tree::insert(map, MapKind::Map, &key[1..], b"").unwrap();
    assert_eq!(
        tree::insert(map, MapKind::Map, &key, b""),
        Err(Invalid::KeyTooLong)
    );
    assert_eq!(tree::get(map, MapKind::Map, &key), Ok(None));
    assert_eq!(tree::remove(map, MapKind::Map, &key), Ok(false));
}
