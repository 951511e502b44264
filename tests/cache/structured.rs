//! Arrays, records and maps are checked against the standard library's collections, as they grow
//! past a slab and move to flash and back.

use std::collections::{BTreeMap, HashMap};

use fastrand::Rng;
use slabtier::{Blocking, Cache, ErrorKind, Flash, MIB, Result};

use crate::support::*;

fn owned<B: Into<Vec<u8>>>(entry: Result<(B, B)>) -> (Vec<u8>, Vec<u8>) {
    let (field, value) = entry.unwrap();
    (field.into(), value.into())
}

/// Runs `test` with a step that pushes the structure, pieces and all, out of DRAM.
fn with_flash(test: impl FnOnce(&Blocking, &dyn Fn())) {
    let scratch = Scratch::new();
    let flash = Flash::file(scratch.file(), 256 * MIB).wait_when_busy(true);
    let builder = Cache::builder()
        .hash_seed(1)
        .dram(6 * MIB)
        .shards(1)
        .policy(slabtier::Policy::Lru);
    let blocking = builder.flash(flash).open().unwrap().blocking();
    test(&blocking, &|| {
        for key in ["one", "other"] {
            blocking
                .insert(key, vec![0; blocking.max_item_bytes() - 10])
                .unwrap();
        }
        blocking.remove_many(["one", "other"]).unwrap();
        blocking.flush().unwrap();
    });
    assert!(blocking.stats().flash_reads > 10);
}

#[test]
fn an_array_is_a_vec_with_no_overhead() {
    with_flash(|blocking, demote| {
        let (mut rng, mut model) = (Rng::with_seed(1), Vec::<[u32; 3]>::new());
        for step in 0..1000 {
            let more: Vec<[u32; 3]> = (0..rng.u32(..40)).map(|n| [step, n, rng.u32(..)]).collect();
            model.extend(&more);
            assert_eq!(blocking.array_extend("k", &more).unwrap(), model.len());
            let index = rng.usize(..model.len() + 5);
            assert_eq!(
                blocking.array_get("k", index).unwrap().as_ref(),
                model.get(index)
            );
            let is_set = model
                .get_mut(index)
                .map(|element| *element = [step; 3])
                .is_some();
            assert_eq!(blocking.array_set("k", index, &[step; 3]).unwrap(), is_set);
            if step % 250 == 249 {
                demote();
            }
        }
        let item = blocking.get("k").unwrap().unwrap();
        assert!(item.len() == model.len() * 12 && *item.array::<[u32; 3]>().unwrap() == model);
        assert_fails(
            blocking.array_extend("k", &[[0u8; 100_003]]),
            ErrorKind::WrongType,
            &[],
        );
    });
}

#[test]
fn records_come_back_in_order_at_four_bytes_each() {
    with_flash(|blocking, demote| {
        let model: Vec<Vec<u8>> = (0..1000).map(|nth| value(nth, nth % 700)).collect();
        for (nth, record) in model.iter().enumerate() {
            blocking.records_push("k", record).unwrap();
            if nth % 250 == 249 {
                demote();
            }
        }
        let item = blocking.get("k").unwrap().unwrap();
        assert!(
            item.records()
                .unwrap()
                .map(|record| record.unwrap().into_owned())
                .eq(model.iter().cloned())
        );
        assert!(item.len() <= model.concat().len() + 4 * model.len() + 16);
    });
}

#[test]
fn a_map_is_a_hash_map() {
    with_flash(|blocking, demote| {
        let (mut rng, mut model) = (Rng::with_seed(1), HashMap::new());
        for step in 0..6000 {
            let field = key(rng.usize(..2000)).into_bytes();
            match rng.u8(..4) {
                0 => assert_eq!(
                    blocking.map_remove("k", &field).unwrap(),
                    model.remove(&field).is_some()
                ),
                1 => assert_eq!(
                    blocking.map_get("k", &field).unwrap().as_ref(),
                    model.get(&field)
                ),
                _ => {
                    let value = value(
                        step,
                        if step % 500 == 0 {
                            20_000
                        } else {
                            rng.usize(..200)
                        },
                    );
                    assert_eq!(
                        blocking.map_insert("k", &field, &value).unwrap(),
                        model.insert(field, value).is_none()
                    );
                }
            }
            if step % 1500 == 1499 {
                demote();
            }
        }
        let item = blocking.get("k").unwrap().unwrap();
        blocking.map_insert("k", "later", "v").unwrap();
        let map = item.map().unwrap();
        assert_eq!((map.len(), map.get("later").unwrap()), (model.len(), None));
        assert!(
            item.pieces().count() > 4 && map.iter().map(owned).collect::<HashMap<_, _>>() == model
        );
    });
}

#[test]
fn an_ordered_map_is_a_btree_map() {
    with_flash(|blocking, demote| {
        let (mut rng, mut model) = (Rng::with_seed(2), BTreeMap::new());
        for step in 0..6000 {
            let [field, other] = [0, 1].map(|_| rng.u16(..3000).to_be_bytes().to_vec());
            match rng.u8(..20) {
                0 if field <= other => {
                    let limit = [0, 5, usize::MAX][step % 3];
                    let expected = model.range(field.clone()..=other.clone()).take(limit);
                    let found = blocking.ordered_range("k", field..=other, limit).unwrap();
                    assert!(
                        found
                            .iter()
                            .map(|(field, value)| (field, value))
                            .eq(expected)
                    );
                }
                0..4 => assert_eq!(
                    blocking.ordered_remove("k", &field).unwrap(),
                    model.remove(&field).is_some()
                ),
                4..8 => assert_eq!(
                    blocking.ordered_get("k", &field).unwrap().as_ref(),
                    model.get(&field)
                ),
                _ => {
                    let value = value(step, rng.usize(..100));
                    assert_eq!(
                        blocking.ordered_insert("k", &field, &value).unwrap(),
                        model.insert(field, value).is_none()
                    );
                }
            }
            if step % 1500 == 1499 {
                demote();
            }
        }
        let item = blocking.get("k").unwrap().unwrap();
        assert!(item.ordered_map().unwrap().iter().map(owned).eq(model));
    });
}

#[test]
fn a_value_of_another_type_is_an_error_and_is_left_unchanged() {
    let blocking = dram_only().open().unwrap().blocking();
    blocking
        .insert("text", "just some bytes that are no structure")
        .unwrap();
    blocking.map_insert("map", "f", "v").unwrap();
    assert_fails(
        blocking.map_insert("text", "f", "v"),
        ErrorKind::WrongType,
        &[],
    );
    assert_fails(blocking.records_push("map", "r"), ErrorKind::WrongType, &[]);
    assert_fails(blocking.ordered_get("map", "f"), ErrorKind::WrongType, &[]);
    assert_fails(
        blocking.map_insert("map", [0; 256], "v"),
        ErrorKind::InvalidInput,
        &["255"],
    );
    assert_fails(
        blocking.get("text").unwrap().unwrap().map(),
        ErrorKind::WrongType,
        &[],
    );
    assert_eq!(blocking.map_get("map", "f").unwrap(), Some(b"v".into()));
    assert_eq!(
        (
            blocking.map_get("absent", "f").unwrap(),
            blocking.stats().dram_items
        ),
        (None, 2)
    );
}
