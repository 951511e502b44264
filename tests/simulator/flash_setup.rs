//! Choosing a run's flash settings.

use std::sync::Arc;

use fastrand::Rng;
use slabtier_shards::{
    FlashConfig, LogConfig, PairConfig, Reclaim, RegionsConfig, Reinsertion, Selector, SmallConfig,
};

use crate::machine::{tiny_config, tiny_pair};
use crate::scenario::pick;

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
    flash
}

/// Each of several `pairs` is smaller, so that it still fills.
fn choose_pair(rng: &mut Rng, pairs: usize) -> PairConfig {
    PairConfig {
        large: choose_regions(rng, pairs),
        small: choose_small(rng, pairs),
        ..tiny_pair()
    }
}

fn choose_regions(rng: &mut Rng, pairs: usize) -> RegionsConfig {
    let regions = rng.usize(2..=5 - pairs);
    RegionsConfig {
        regions,
        region_bytes: pick(rng, [16 << 10, (32 / pairs) << 10]),
        index_lines: pick(rng, [2, 4, 16]),
        buffers: rng.usize(1..=3),
        buffer_bytes: pick(rng, [8 << 10, 16 << 10]),
        reclaim: pick(rng, [Reclaim::Fifo, Reclaim::Lru]),
        reinsertion: match rng.u8(..4) {
            0 => Reinsertion::Hits(rng.u8(1..=2)),
            1 => Reinsertion::Percent(pick(rng, [30, 90])),
            _ => Reinsertion::Off,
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
