//! The numbers of pools and of their size classes. A shard keeps them in plain memory, and is asked.

use super::numbers;

numbers! {
    /// What a pool holds now, and has done since it was added or the cache was opened. The fields
    /// mean what they do in [`Stats`](crate::Stats). Flash is shared, and knows no pool's size.
    pub struct PoolStats {
        /// Its name.
        pub name: String,
        /// The size classes that have had a slab, from the smallest.
        pub classes: Vec<ClassStats>,
    }
    counts {
        /// Keys found in DRAM.
        dram_hits,
        /// Keys found on flash.
        flash_hits,
        /// Keys not found.
        misses,
        /// Items that entered DRAM.
        dram_items_admitted,
        /// Items that it has evicted, whether to flash or for good.
        dram_evictions,
    }
    levels {
        /// What its slabs and its index may take. That is its size less its part of the cache's
        /// fixed costs, as the optimizer and any shrinking of the cache have left it.
        dram_limit_bytes,
        /// What its slabs and its index take.
        dram_bytes,
        /// Its items in DRAM.
        dram_items,
        /// Bytes of their keys and values.
        dram_item_bytes,
    }
}

numbers! {
    /// One size class of a pool. The fields mean what they do in [`Stats`](crate::Stats), except
    /// that each piece of a chain counts as an item.
    pub struct ClassStats {
        /// What each of its items takes, with its header.
        pub chunk_bytes: u64,
    }
    counts {
        /// Keys found in it.
        dram_hits,
        /// Items that entered it.
        dram_items_admitted,
        /// Items that it has evicted.
        dram_evictions,
    }
    levels {
        /// Bytes of its slabs.
        dram_bytes,
        /// Its items, other than those that eviction has set aside because they are held.
        dram_items,
    }
}

impl PoolStats {
    /// Adds another shard's part of the same pool.
    pub(crate) fn add(&mut self, other: &Self) {
        self.name.clone_from(&other.name);
        self.add_numbers(other);
        for class in &other.classes {
            match (self.classes).binary_search_by_key(&class.chunk_bytes, |own| own.chunk_bytes) {
                Ok(at) => self.classes[at].add_numbers(class),
                Err(at) => self.classes.insert(at, class.clone()),
            }
        }
    }
}
