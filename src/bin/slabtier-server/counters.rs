//! The counts of commands and connections, under memcached's names. Each shard's connections have a
//! row to themselves.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! counts {
    ($($count:ident = $name:literal,)+) => {
        #[derive(Clone, Copy)]
        pub enum Count {
            $($count,)+
        }

        const NAMES: &[&str] = &[$($name),+];
    };
}

counts! {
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
pub struct Row([AtomicU64; NAMES.len()]);

impl Row {
    #[inline]
    pub fn add(&self, count: Count, amount: usize) {
        self.0[count as usize].fetch_add(amount as u64, Relaxed);
    }

    /// Counts one of `hit` or one of `miss`.
    pub fn either(&self, is_hit: bool, hit: Count, miss: Count) {
        self.add(if is_hit { hit } else { miss }, 1);
    }

    #[inline]
    pub fn gets(&self, gets: usize, hits: usize) {
        self.add(Count::Gets, gets);
        self.add(Count::GetHits, hits);
        self.add(Count::GetMisses, gets - hits);
    }
}

pub struct Counters(Vec<Row>);

impl Counters {
    pub fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| Row::default()).collect())
    }

    pub fn of_shard(&self, shard: usize) -> &Row {
        &self.0[shard]
    }

    pub fn totals(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let total = |at: usize| self.0.iter().map(|row| row.0[at].load(Relaxed)).sum();
        NAMES
            .iter()
            .enumerate()
            .map(move |(at, name)| (*name, total(at)))
    }

    pub fn reset(&self) {
        self.0
            .iter()
            .flat_map(|row| &row.0)
            .for_each(|count| count.store(0, Relaxed));
    }
}
