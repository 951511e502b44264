//! Listing keys without their values.

use std::collections::BTreeSet;

use slabtier::{Blocking, Flash, MIB};

use crate::restart::open;
use crate::support::*;

fn listed(cache: &Blocking) -> BTreeSet<String> {
    let (mut set, keys) = (BTreeSet::new(), cache.keys());
    for key in keys.map(|key| String::from_utf8(key.unwrap()).unwrap()) {
        assert!(set.insert(key), "a key is listed twice");
    }
    set
}

#[test]
fn a_walk_lists_the_keys_that_have_items_in_either_tier() {
    let scratch = Scratch::new();
    let (builder, clock) = TestClock::install(scratch.hybrid(), HOUR);
    let cache = open(builder);
    // Each key has had an older item on flash, whose TTL differs from the newer item's.
    for round in 0..2 {
        for id in 0..3000 {
            let ttl = if (id / 2 + round) % 2 == 0 {
                HOUR
            } else {
                3 * HOUR
            };
            cache
                .with_ttl(ttl)
                .insert(key(id), mixed_value(id))
                .unwrap();
        }
        cache.flush().unwrap();
    }
    cache.insert("chain", value(0, 500_000)).unwrap();
    cache.remove_many((0..3000).step_by(5).map(key)).unwrap();
    clock.advance(2 * HOUR);
    let ids = (0..3000).filter(|id| id / 2 % 2 == 0 && id % 5 != 0);
    assert_eq!(
        listed(&cache),
        ids.map(key).chain(["chain".into()]).collect()
    );
}

#[test]
fn a_walk_of_keys_reads_no_value_twice() {
    for (items, len, max_percent) in [(2000, 16_000, 30), (40_000, 100, 100)] {
        let scratch = Scratch::new();
        let flash = Flash::file(scratch.file(), 128 * MIB).wait_when_busy(true);
        let cache = open(scratch.hybrid().flash(flash));
        cache
            .insert_many((0..items).map(|id| (key(id), value(id, len))))
            .unwrap();
        cache.flush().unwrap();
        let before = cache.stats();
        assert_eq!(listed(&cache).len(), items);
        let read_bytes = cache.stats().flash_bytes_read - before.flash_bytes_read;
        assert!(
            read_bytes <= before.flash_bytes_written * max_percent / 100,
            "{read_bytes} bytes for values of {len}"
        );
    }
}
