//! Choosing a run's flash settings.

use std::cmp::Ordering;
use std::sync::Arc;

use fastrand::Rng;
use slabtier_shards::{
    ExtentsConfig, FlashConfig, IndexMemoryConfig, LogConfig, PairConfig, Reclaim, RegionsConfig,
    Reinsertion, Selector, SmallConfig,
};

use crate::machine::{tiny_config, tiny_pair};
use crate::scenario::pick;

const MIN_EXTENTS: usize = 6;
const MAX_EXTENTS: usize = 10;

pub fn choose(rng: &mut Rng, has_listener: bool) -> FlashConfig {
    let mut flash = tiny_config().flash.unwrap();
    flash.request.has_listener = has_listener;
    flash.request.sector_bytes = pick(rng, [512, 4096]);
    flash.request.wait_when_busy = rng.u8(..3) == 0;
    flash.reads = pick(rng, [1, 4, 16]);
    let pairs = pick(rng, [1, 1, 1, 2]);
    // Some answers are no pair's number. Those keys, and pieces, go to their pool's pair.
    let select = |_: &str, key: &[u8]| {
        let sum: usize = key.iter().copied().map(usize::from).sum();
        [Some(0), Some(1), Some(0), Some(1), Some(2), None][sum % 6]
    };
    flash.request.selector = Some(Selector(Arc::new(select)));
    flash.pairs = (0..pairs).map(|_| choose_pair(rng, pairs)).collect();
    flash.pairs[pairs - 1].pools.push("1".into());
    if flash.pairs.iter().any(|pair| pair.extents.is_some()) {
        // With the least of these, the tables are sometimes refused memory.
        let bytes = pairs * pick(rng, [28 << 10, 40 << 10, 256 << 10]);
        flash.index_memory = IndexMemoryConfig {
            reserved_bytes: bytes,
            headroom_bytes: 0,
            max_bytes: bytes * 8 / 9,
            max_recovered_bytes: usize::MAX,
        };
    }
    flash
}

/// Gives the last pair any number of extents, if it has a pool. Returns how its new size compares with its old.
pub fn resize(flash: &mut FlashConfig, rng: &mut Rng) -> Ordering {
    let pair = flash.pairs.last_mut().unwrap();
    let before = pair.large.regions;
    if pair.extents.is_some() {
        pair.large.regions = rng.usize(MIN_EXTENTS..=MAX_EXTENTS);
    }
    pair.large.regions.cmp(&before)
}

/// Each of several `pairs` is smaller, so that it still fills.
fn choose_pair(rng: &mut Rng, pairs: usize) -> PairConfig {
    let mut pair = PairConfig {
        large: choose_regions(rng, pairs),
        small: choose_small(rng, pairs),
        ..tiny_pair()
    };
    if let Some(log) = pair.small.log.as_mut().filter(|_| rng.u8(..3) != 0) {
        let block_pages = pick(rng, [1, 1, 2]);
        log.segment_pages = log.segment_pages.next_multiple_of(block_pages);
        (pair.large.regions, pair.large.region_bytes) = (rng.usize(MIN_EXTENTS..=8), 16 << 10);
        pair.small.buckets = (80 << 10) / pair.small.bucket_bytes;
        pair.small.buckets -= pair.small.buckets % log.partitions;
        pair.extents = Some(ExtentsConfig {
            max_extents: MAX_EXTENTS,
            block_pages,
            max_index_lines: pick(rng, [pair.large.index_lines, 128, 512]),
        });
    }
    pair
}

fn choose_regions(rng: &mut Rng, pairs: usize) -> RegionsConfig {
    let regions = rng.usize(2..=5 - pairs);
    RegionsConfig {
        regions,
        region_bytes: pick(rng, [16 << 10, (32 / pairs) << 10]),
        index_lines: pick(rng, [2, 4, 16]),
        buffers: rng.usize(1..=3),
        buffer_bytes: pick(rng, [8 << 10, 16 << 10]),
        reclaim: pick(
            rng,
            [
                Reclaim::Fifo,
                Reclaim::Lru,
                Reclaim::DeadFirst,
                Reclaim::DeadFirst,
            ],
        ),
        reinsertion: match rng.u8(..6) {
            0 => Reinsertion::Hits(rng.u8(1..=2)),
            1 => Reinsertion::Percent(pick(rng, [30, 90])),
            2 | 3 => Reinsertion::Off,
            _ => Reinsertion::Auto,
        },
        clean_regions: rng.usize(..=regions / 2),
    }
}

fn choose_small(rng: &mut Rng, pairs: usize) -> SmallConfig {
    let partitions = rng.usize(1..=3 - pairs);
    let staged_changes = pick(rng, [8, 32, 128]);
    let log = LogConfig {
        partitions,
        segments: rng.usize(1..=4),
        partition_segments: rng.usize(1..=3),
        segment_pages: rng.usize(1..=3),
        segment_lines: pick(rng, [1, 3, 8]),
        merge_buckets: rng.usize(1..=3),
        tag_bits: pick(rng, [1, 4, 21]),
    };
    let bucket_bytes = pick(rng, [4096, 4096, 4096, 8192]);
    let most_buckets = (16 << 10) / bucket_bytes / pairs / partitions;
    SmallConfig {
        buckets: partitions * rng.usize(1..=most_buckets),
        bucket_bytes,
        filter_bytes: pick(rng, [2, 8, 24]),
        staged_changes,
        staged_bytes: staged_changes * pick(rng, [96, 400]),
        writes: rng.usize(1..=3),
        log: (rng.u8(..4) != 0).then_some(log),
        ..tiny_pair().small
    }
}
