//! The order of reclaim, reinsertion, and the reserve of clean regions.

use slabtier_io::Direction;
use slabtier_io::sim::HoldAt;
use slabtier_shards::{KeyHasher, Reclaim, RegionsConfig, Reinsertion};

use super::{Change, on_benches, races};
use crate::fixture::{Fixture, Size};

/// Eight regions, each for four values that are flushed one by one.
fn bench_with(adjust: impl FnOnce(&mut RegionsConfig)) -> Fixture {
    Fixture::with(KeyHasher::new(1), |flash| {
        let large = &mut flash.pairs[0].large;
        (large.regions, large.index_lines) = (8, 32);
        adjust(large);
    })
}

/// Whether an item outlasts three laps of other writes, if it is read after each `writes`.
fn outlasts(fixture: &mut Fixture, writes: usize) -> bool {
    fixture.store_on_flash("k", &Size::Large.value(1));
    (1..=96).all(|nth| {
        fixture.push_filler(Size::Large);
        // The read promotes it, so it is evicted again before its copy can be lost.
        let is_there = nth % writes != 0 || fixture.get("k") == Some(Size::Large.value(1));
        fixture.evict();
        is_there
    })
}

#[test]
fn lru_keeps_a_region_that_is_read_and_fifo_does_not() {
    for reclaim in [Reclaim::Lru, Reclaim::Fifo] {
        let mut fixture = bench_with(|large| large.reclaim = reclaim);
        assert_eq!(outlasts(&mut fixture, 8), reclaim == Reclaim::Lru);
    }
}

#[test]
fn lru_brings_back_no_dead_entry_while_a_few_regions_take_all_writes() {
    let mut fixture = bench_with(|large| (large.regions, large.reclaim) = (16, Reclaim::Lru));
    for round in 0..1000 {
        fixture.store_on_flash(&round.to_string(), &Size::Large.value(1));
        // One item in each of the first 13 regions is kept hot. The bench checks the index.
        (0..round.min(52))
            .step_by(4)
            .for_each(|key| _ = fixture.get(&key.to_string()));
    }
    assert!(fixture.stats().lost_flash_reclaimed > 900 && fixture.stats().flash_errors == 0);
}

#[test]
fn an_item_is_reinserted_only_if_it_has_had_enough_hits() {
    for (hits, writes, is_kept) in [(1, 8, true), (2, 8, true), (2, 24, false)] {
        let mut fixture = bench_with(|large| large.reinsertion = Reinsertion::Hits(hits));
        assert_eq!(outlasts(&mut fixture, writes), is_kept);
        let reinserted = fixture.stats().flash_pairs[0].large.items_reinserted;
        assert!((2..=4).contains(&reinserted) == is_kept, "{reinserted}");
    }
}

#[test]
fn about_the_given_share_of_items_is_reinserted() {
    let mut fixture = bench_with(|large| large.reinsertion = Reinsertion::Percent(30));
    (0..1000).for_each(|_| fixture.push_filler(Size::Large));
    let large = &fixture.stats().flash_pairs[0].large;
    let percent = 100 * large.items_reinserted / (large.items_reinserted + large.lost_reclaimed);
    assert!((25..=35).contains(&percent), "{large:?}");
}

#[test]
fn clean_regions_take_writes_while_reclaim_is_held_up() {
    let writes_until_a_drop = |clean_regions: usize| {
        let mut fixture = bench_with(|large| {
            (large.reinsertion, large.clean_regions) = (Reinsertion::Hits(1), clean_regions);
        });
        (0..41).for_each(|_| fixture.push_filler(Size::Large));
        let _hold = fixture
            .machine
            .disk
            .hold_next(Direction::Read, HoldAt::Start);
        (0..100).position(|_| {
            fixture.push_filler(Size::Large);
            fixture.stats().lost_flash_busy > 0
        })
    };
    let [few, many] = [1, 3].map(|count| writes_until_a_drop(count).unwrap());
    assert_eq!(many, few + 2 * 4);
}

/// The change lands while the key's region is being read, to have the key written again.
fn during_reinsertion(change: Change) {
    let benches = || {
        [(
            bench_with(|large| large.reinsertion = Reinsertion::Hits(1)),
            Size::Large,
        )]
    };
    on_benches(benches, |fixture, size, at| {
        fixture.flush();
        assert!(fixture.get("k").is_some());
        let hold = fixture.machine.disk.hold_next(Direction::Read, at);
        while !hold.has_caught() {
            fixture.push_filler(size);
        }
        let expected = change.land(fixture, size);
        drop(hold);
        fixture.run();
        assert_eq!(fixture.stats().flash_pairs[0].large.items_reinserted, 0);
        expected
    });
}

races! {
    remove_during_reinsertion_stays_removed: during_reinsertion(Remove),
    overwrite_during_reinsertion_wins: during_reinsertion(Overwrite),
    expiry_during_reinsertion_is_a_miss: during_reinsertion(Expiry),
}
