//! Items larger than a slab.

use slabtier::{Cache, ErrorKind, Flash, GIB, MIB};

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
