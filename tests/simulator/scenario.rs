//! What one seed stands for: the sizes of the cache, the workload and the faults.

use fastrand::Rng;
use slabtier_io::sim::Faults;
use slabtier_shards::ShardConfig;

use crate::machine::tiny_config;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub config: ShardConfig,
    pub shards: usize,
    pub clients: usize,
    pub keys: usize,
    /// How many values the hash function has, or 0 for no limit.
    pub distinct_hashes: u64,
    pub large_percent: u32,
    pub max_small_bytes: usize,
    pub ttl_percent: u32,
    /// Whether clients also use transactions, chains, walks, loads and clears.
    pub has_transactions: bool,
    pub has_listener: bool,
    /// How often, out of 100 transactions, what was written is then written through to flash.
    pub write_through_percent: u32,
    /// Whether the process ends now and then, and another starts.
    pub restarts: bool,
    pub has_state_dir: bool,
    /// How many items the clients may hold on to.
    pub max_held: usize,
    /// How often, out of 100 steps, I/O gets a turn rather than a client.
    pub io_percent: u32,
    pub faults: Faults,
    pub has_faults: bool,
    /// Whether the disk also fills up, stalls, goes away or is scribbled on.
    pub has_outages: bool,
}

pub fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

impl Scenario {
    /// Whether the threads are often kept from running. The disk then has no faults and no delays,
    /// so the cache must find no fault with it.
    pub fn has_busy_host(&self) -> bool {
        !self.has_faults && self.faults.delay == 0.0
    }

    /// Whether flash is as unlikely as a real cache's to take one key for another.
    pub fn has_exact_tags(&self) -> bool {
        let mut pairs = self.config.flash.iter().flat_map(|flash| &flash.pairs);
        self.distinct_hashes == 0
            && pairs.all(|pair| pair.small.log.is_none_or(|log| log.tag_bits == 21))
    }

    /// Changes a run in which flash never gets to fill: its device is too slow or too faulty, or
    /// its items are too small.
    pub fn reduce_faults(&mut self) {
        (self.io_percent, self.max_small_bytes, self.large_percent) = (90, 2000, 30);
        self.faults = Faults {
            delay: 0.2,
            flipped: if self.has_faults { 0.002 } else { 0.0 },
            ..Faults::default()
        };
    }

    pub fn new(rng: &mut Rng) -> Self {
        // A few runs have enough tiny items to make the index grow.
        let has_tiny_items = rng.u8(..16) == 0;
        let shards = if has_tiny_items { 1 } else { rng.usize(1..=3) };
        let keys = if has_tiny_items {
            4000
        } else {
            shards * rng.usize(100..250)
        };

        let mut config = tiny_config();
        config.dram = crate::workers::choose(rng, has_tiny_items);
        if keys % 2 == 1 {
            config.dram.evict_ahead_from_items = 0;
        }
        let collides = rng.u8(..4) == 0;
        // A listener is not told of a key that another with the same hash displaces.
        let has_listener = !collides && rng.u8(..3) == 0;
        config.flash = Some(crate::flash_setup::choose(rng, has_listener));
        config.admission = crate::admission::choose(rng);
        config.versions = rng.bool();

        let restarts = rng.bool();
        let has_faults = rng.u8(..4) != 0;
        let mut rate = || {
            if has_faults {
                pick(rng, [0.0, 0.002, 0.02])
            } else {
                0.0
            }
        };
        let faults = Faults {
            delay: 0.0,
            read_error: rate(),
            write_error: rate(),
            short: rate(),
            torn: rate(),
            lost: rate(),
            misdirected: rate(),
            flipped: rate(),
        };
        Self {
            config,
            shards,
            clients: rng.usize(1..=24),
            keys,
            has_transactions: rng.u8(..3) != 0,
            write_through_percent: pick(rng, [0, 0, 20, 100]),
            restarts,
            has_state_dir: restarts && rng.u8(..4) != 0,
            has_listener,
            distinct_hashes: if collides { keys as u64 * 2 / 3 } else { 0 },
            large_percent: if has_tiny_items { 5 } else { rng.u32(20..50) },
            max_small_bytes: if has_tiny_items {
                8
            } else {
                pick(rng, [700, 2100])
            },
            ttl_percent: pick(rng, [0, 10, 30]),
            max_held: pick(rng, [0, 2, 30]),
            io_percent: pick(rng, [25, 50, 75]),
            faults: Faults {
                delay: pick(rng, [0.0, 0.2, 0.6]),
                ..faults
            },
            has_faults,
            has_outages: has_faults && rng.bool(),
        }
    }
}
