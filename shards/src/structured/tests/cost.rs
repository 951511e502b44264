//! What a map costs: the bytes that a change touches, the space for each entry,
//! and the growth under churn. Keys have 8 bytes and values 16 unless a test says otherwise.

use super::*;

fn insert(map: &mut Memory, key: u64, value: &[u8]) {
    tree::insert(map, MapKind::Map, &key.to_be_bytes(), value).unwrap();
}

fn remove(map: &mut Memory, key: u64) {
    assert_eq!(
        tree::remove(map, MapKind::Map, &key.to_be_bytes()),
        Ok(true)
    );
}

fn filled(entries: u64, key: fn(u64) -> u64) -> Memory {
    let mut map = Memory::default();
    (0..entries).for_each(|number| insert(&mut map, key(number), &[0; 16]));
    map
}

const ASCENDING: fn(u64) -> u64 = |number| number;

/// The mean bytes that `change` reads and writes, over entries all through the map.
fn touched(map: &mut Memory, change: impl Fn(&mut Memory, u64)) -> [usize; 2] {
    let entries = tree::len(map, MapKind::Map).unwrap() as u64;
    (map.read_bytes, map.written_bytes) = (0, 0);
    (0..1000).for_each(|sample| change(map, sample * entries / 1000));
    [map.read_bytes / 1000, map.written_bytes / 1000]
}

#[test]
fn a_hundred_times_the_entries_cost_one_more_page_read() {
    for key in [ASCENDING, scatter] {
        let [small, large] = [1000, 100_000].map(|entries| {
            let map = &mut filled(entries, key);
            let overwrite = touched(map, |map, number| insert(map, key(number), &[1; 16]));
            let reinsert = touched(map, |map, number| {
                remove(map, key(number));
                insert(map, key(number), &[2; 16]);
            });
            (overwrite, reinsert)
        });
        assert_eq!((small.0, large.0), ([2032, 16], [3044, 16]));
        for [read, written] in [small.1, large.1] {
            assert!(read < 7000 && written < 2100, "{small:?} {large:?}");
        }
    }
}

#[test]
fn overwriting_a_long_value_writes_only_the_value() {
    let map = &mut Memory::default();
    insert(map, 0, &pattern(1, 100_000));
    map.written_bytes = 0;
    insert(map, 0, &pattern(2, 100_000));
    assert_eq!(map.written_bytes, 100_000);
}

#[test]
fn entries_take_little_more_than_their_bytes() {
    assert_eq!(filled(3, scatter).size(), 15 + 3 * 28);
    for (key, most_bytes) in [(ASCENDING, 30), (scatter, 44)] {
        let size = filled(20_000, key).size();
        assert!(size <= 20_000 * most_bytes, "{size}");
    }
}

#[test]
fn a_sliding_window_stops_growing() {
    let value = |number: u64| vec![0; if number.is_multiple_of(100) { 3000 } else { 16 }];
    for (key, slack_percent) in [(ASCENDING, 2), (scatter, 10)] {
        let map = &mut Memory::default();
        let mut settled = 0;
        for number in 0..60_000 {
            insert(map, key(number), &value(number));
            if let Some(oldest) = number.checked_sub(3000) {
                remove(map, key(oldest));
            }
            if number == 12_000 {
                settled = map.size();
            }
        }
        assert!(
            map.size() * 100 <= settled * (100 + slack_percent),
            "{settled} to {}",
            map.size()
        );
    }
}

#[test]
fn thinned_leaves_give_their_pages_to_other_keys() {
    let map = &mut filled(10_000, ASCENDING);
    let size = map.size();
    (0..10_000)
        .filter(|key| key % 10 != 0)
        .for_each(|key| remove(map, key));
    (10_000..17_000).for_each(|key| insert(map, key, &[0; 16]));
    assert_eq!(map.size(), size);
}
