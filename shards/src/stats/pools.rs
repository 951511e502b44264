//! The statistics of pools and size classes. A shard keeps these in plain memory, so reading them
//! takes a call on each shard.

use super::metric::metrics;

metrics! {
    /// The statistics of one pool: current amounts, and counts since the pool was added or the
    /// cache was opened.
    ///
    /// There are no amounts for flash, because pools share flash and it does not track how much
    /// each one uses.
    pub struct PoolStats {
        /// The pool's name.
        pub name: String,
        /// The pool's size classes that have ever had a slab, smallest first.
        pub classes: Vec<ClassStats>,
    }
    counters {
        /// Keys found in DRAM.
        dram_hits,
        /// Keys found on flash.
        flash_hits,
        /// Keys not found in any tier.
        misses,
        /// Items that entered DRAM, by a write or from flash. Each piece of a large value counts as
        /// one item.
        dram_items_admitted,
        /// Items evicted from DRAM, whether or not flash accepted them.
        dram_evictions,
    }
    gauges {
        /// The most bytes that the pool's slabs and index may use. This is the pool's size minus
        /// its share of the cache's fixed costs, after any changes by the optimizer or by shrinking
        /// the cache.
        dram_limit_bytes,
        /// Bytes of memory that the pool's slabs and index use now.
        dram_bytes,
        /// The pool's items in DRAM now.
        dram_items,
        /// Bytes of the pool's keys and values in DRAM now.
        dram_item_bytes,
    }
}

metrics! {
    /// The statistics of one size class of a pool, from [`PoolStats::classes`]. Each piece of a
    /// large value counts as one item.
    #[doc(alias = "CacheStat", alias = "ACStats")]
    pub struct ClassStats {
        /// The class's chunk size: the bytes of memory that each item occupies, including its
        /// header.
        pub chunk_bytes: u64,
    }
    counters {
        /// Keys found in the size class.
        dram_hits,
        /// Items that entered the size class, by a write or from flash.
        dram_items_admitted,
        /// Items evicted from the size class, whether or not flash accepted them.
        dram_evictions,
    }
    gauges {
        /// Bytes of the slabs that the size class has now.
        dram_bytes,
        /// Items in the size class now, except those that eviction has set aside because they are
        /// pinned.
        dram_items,
    }
}

impl PoolStats {
    /// Adds another shard's part of the same pool.
    pub(crate) fn add(&mut self, other: &Self) {
        self.name.clone_from(&other.name);
        self.add_metrics(other);
        for class in &other.classes {
            match (self.classes).binary_search_by_key(&class.chunk_bytes, |own| own.chunk_bytes) {
                Ok(at) => self.classes[at].add_metrics(class),
                Err(at) => self.classes.insert(at, class.clone()),
            }
        }
    }
}
