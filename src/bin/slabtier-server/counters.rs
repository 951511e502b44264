//! Counts commands and connections, under memcached's names for them. Each shard has its own set of
//! counters, so that cores do not share cache lines.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! counters {
    ($($counter:ident = $name:literal,)+) => {
        #[derive(Clone, Copy)]
        pub enum Counter {
            $($counter,)+
        }

        const NAMES: &[&str] = &[$($name),+];
    };
}

counters! {
    Connections = "total_connections",
    Rejected = "rejected_connections",
    Gets = "cmd_get",
    Sets = "cmd_set",
    Flushes = "cmd_flush",
    Touches = "cmd_touch",
    Metas = "cmd_meta",
    GetHits = "get_hits",
    GetMisses = "get_misses",
    DeleteHits = "delete_hits",
    DeleteMisses = "delete_misses",
    IncrHits = "incr_hits",
    IncrMisses = "incr_misses",
    DecrHits = "decr_hits",
    DecrMisses = "decr_misses",
    CasHits = "cas_hits",
    CasMisses = "cas_misses",
    CasConflicts = "cas_badval",
    TouchHits = "touch_hits",
    TouchMisses = "touch_misses",
    Stored = "total_items",
    BytesRead = "bytes_read",
    BytesWritten = "bytes_written",
}

#[derive(Default)]
#[repr(align(128))]
pub struct ShardCounters([AtomicU64; NAMES.len()]);

impl ShardCounters {
    #[inline]
    pub fn add(&self, counter: Counter, amount: usize) {
        self.0[counter as usize].fetch_add(amount as u64, Relaxed);
    }

    /// Increments `hit` if `is_hit`, and `miss` otherwise.
    pub fn record_hit_or_miss(&self, is_hit: bool, hit: Counter, miss: Counter) {
        self.add(if is_hit { hit } else { miss }, 1);
    }

    #[inline]
    pub fn record_gets(&self, gets: usize, hits: usize) {
        self.add(Counter::Gets, gets);
        self.add(Counter::GetHits, hits);
        self.add(Counter::GetMisses, gets - hits);
    }
}

pub struct Counters(Vec<ShardCounters>);

impl Counters {
    pub fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| ShardCounters::default()).collect())
    }

    pub fn of_shard(&self, shard: usize) -> &ShardCounters {
        &self.0[shard]
    }

    pub fn totals(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let total = |at: usize| self.0.iter().map(|shard| shard.0[at].load(Relaxed)).sum();
        NAMES
            .iter()
            .enumerate()
            .map(move |(at, name)| (*name, total(at)))
    }

    pub fn reset(&self) {
        self.0
            .iter()
            .flat_map(|shard| &shard.0)
            .for_each(|counter| counter.store(0, Relaxed));
    }
}
