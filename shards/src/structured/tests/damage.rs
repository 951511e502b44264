//! A user can store any bytes where a structure is expected. Every operation then ends, stays
//! inside the value, and yields no more than the value holds.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::testing::seeded;

const KIND: MapKind = MapKind::OrderedMap;

/// A tree with several levels, some overflow pages and a free list.
fn deep_tree() -> Memory {
    let mut map = Memory::default();
    for number in 0..40 {
        let value = vec![number; [0, 100, 200, 1100][usize::from(number % 4)]];
        tree::insert(&mut map, KIND, &long_key(number), &value).unwrap();
    }
    for number in [3, 7, 20] {
        tree::remove(&mut map, KIND, &long_key(number)).unwrap();
    }
    map
}

/// Keeps going after an error, so that each operation also meets the others' half-done work.
fn exercise(value: &mut Memory) {
    if let Ok(found) = value.records() {
        assert!(found.concat().len() <= value.size());
    }
    if records::push(value, b"record").is_ok() {
        assert!(value.bytes.ends_with(b"record"));
    }
    if let Ok(entries) = value.entries(KIND) {
        assert!(entries.is_sorted_by(|left, right| left.0 < right.0));
    }
    for number in 0..40 {
        if let Ok(Some(found)) = tree::get(value, KIND, &long_key(number)) {
            assert!(found.len() <= value.size());
        }
        let size = [0, 240, 3000, 1100, 100][usize::from(number % 5)];
        let _ = tree::insert(value, KIND, &long_key(number), &vec![0; size]);
    }
    for number in 0..40 {
        let _ = tree::remove(value, KIND, &long_key(number));
    }
    assert!(tree::len(value, KIND).unwrap_or(0) <= value.size());
}

fn byte() -> impl Strategy<Value = u8> {
    prop_oneof![Just(0), 0..8u8, any::<u8>()]
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_damaged_tree_does_no_harm(
        // The slots and links are near the start of a page.
        changes in vec((any::<Index>(), prop_oneof![3 => 0..36usize, 1 => 0..1024usize], byte()), 1..12),
        cut in proptest::option::weighted(0.1, any::<Index>()),
    ) {
        let mut map = deep_tree();
        let size = map.size();
        for (page, offset, byte) in changes {
            map.bytes[page.index(size / 1024) * 1024 + offset] = byte;
        }
        map.bytes.truncate(cut.map_or(size, |cut| cut.index(size)));
        exercise(&mut map);
    }

    #[test]
    fn random_bytes_do_no_harm(body in vec(byte(), 0..80)) {
        let tree = b"\xF5S\x03\x01\x01\0\0\0\0\0\0\0\0\x02\0";
        for start in [&[][..], b"\xF5S\x01\x01\x01\0\0\0", &tree[..8], tree] {
            exercise(&mut Memory::holding(&[start, &body].concat()));
        }
    }
}

#[test]
fn a_branch_that_is_its_own_child_is_refused() {
    let mut map = Memory::default();
    let branch = |level| [level, 1, 0, 4, 0, 0, 0, 1, 0, 0, 0];
    tree::insert(&mut map, KIND, b"", &[0; 1000]).unwrap();
    map.write(12, &branch(2)).unwrap();
    map.write(1024, &branch(1)).unwrap();
    assert_eq!(
        tree::get(&mut map, KIND, b""),
        Err(Invalid::NotThisStructure)
    );
}

#[test]
fn overflow_pages_cannot_yield_more_than_is_stored() {
    let map = &mut Memory::default();
    tree::insert(map, KIND, b"a", &[0; 10_200]).unwrap();
    tree::insert(map, KIND, b"b", &[0; 1020]).unwrap();
    let (first_reference, second_reference) = (24, 33);
    map.bytes
        .copy_within(first_reference..first_reference + 8, second_reference);
    assert_eq!(tree::get(map, KIND, b"b"), Ok(Some(vec![0; 10_200])));
    assert_eq!(map.entries(KIND), Err(Invalid::NotThisStructure));
    map.write(first_reference, &[0xFF; 4]).unwrap();
    assert_eq!(tree::get(map, KIND, b"a"), Err(Invalid::NotThisStructure));
}
