//! The stored bytes are those of the examples in `docs/structured-format.md`,
//! and a header admits only its own kind and version.

use super::*;

const RECORDS: &[u8] = b"\xF5S\x01\x01\x02\0\0\0\x02\0\0\0hi\0\0\0\0";
const ORDERED_MAP: &[u8] =
    b"\xF5S\x03\x01\x02\0\0\0\0\0\0\0\0\x02\0\x04\0\x01\0\x07\0\x02\0aonebc2";

#[test]
fn records_have_the_documented_bytes() {
    let buffer = &mut Memory::default();
    records::push(buffer, b"hi").unwrap();
    records::push(buffer, b"").unwrap();
    assert_eq!(buffer.bytes, RECORDS);
}

#[test]
fn a_map_has_the_documented_bytes() {
    let map = &mut Memory::default();
    tree::insert(map, MapKind::OrderedMap, b"bc", b"2").unwrap();
    tree::insert(map, MapKind::OrderedMap, b"a", b"one").unwrap();
    assert_eq!(map.bytes, ORDERED_MAP);
}

#[test]
fn an_empty_value_is_every_structure_and_stays_empty() {
    let value = &mut Memory::default();
    assert_eq!(value.records(), Ok(vec![]));
    for kind in [MapKind::Map, MapKind::OrderedMap] {
        assert_eq!(value.entries(kind), Ok(vec![]));
        assert_eq!(tree::get(value, kind, b""), Ok(None));
        assert_eq!(tree::remove(value, kind, b""), Ok(false));
    }
    assert_eq!(value.size(), 0);
}

#[test]
fn another_kind_or_a_later_version_is_refused() {
    for bytes in [RECORDS, ORDERED_MAP, b"some text, not a map", b"\xF5"] {
        let refused = tree::insert(&mut Memory::holding(bytes), MapKind::Map, b"", b"");
        assert_eq!(refused, Err(Invalid::NotThisStructure));
    }
    let map = &mut Memory::holding(ORDERED_MAP);
    assert_eq!(map.records(), Err(Invalid::NotThisStructure));
    map.bytes[3] = 2;
    assert_eq!(
        tree::len(map, MapKind::OrderedMap),
        Err(Invalid::NewerFormat)
    );
}
