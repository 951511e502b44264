//! The load generator's own counts of its calls, independent of the cache's statistics.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct OpCounts {
    pub requests: u64,
    pub gets: u64,
    pub hits: u64,
    pub wrong_values: u64,
    pub inserts: u64,
    pub appends: u64,
    /// How many of the inserts and appends the cache refused.
    pub failed_writes: u64,
    pub inserted_bytes: u64,
    pub removes: u64,
    /// Calls of `could_exist`.
    pub probes: u64,
}

impl OpCounts {
    pub fn add(&mut self, other: Self) {
        self.requests += other.requests;
        self.gets += other.gets;
        self.hits += other.hits;
        self.wrong_values += other.wrong_values;
        self.inserts += other.inserts;
        self.appends += other.appends;
        self.failed_writes += other.failed_writes;
        self.inserted_bytes += other.inserted_bytes;
        self.removes += other.removes;
        self.probes += other.probes;
    }

    /// The number of calls made to the cache.
    pub fn ops(&self) -> u64 {
        self.gets + self.inserts + self.appends + self.removes + self.probes
    }
}
