//! A DRAM hit allocates nothing, whether it is a direct read, a call on the owning core or a
//! message.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use crate::support::*;

const GETS: usize = 2000;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it is the system's allocator, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's duties are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The fewest allocations made by any one of many gets. The minimum is used because parking
/// allocates, and can happen during any get.
macro_rules! least_allocations {
    ($get:expr) => {{
        let mut least = usize::MAX;
        for _ in 0..GETS {
            let before = ALLOCATIONS.get();
            assert!($get.unwrap().is_some());
            least = least.min(ALLOCATIONS.get() - before);
        }
        least
    }};
}

#[test]
fn a_hit_in_dram_needs_no_allocation() {
    let cache = dram_only()
        .poll_mode(true)
        .direct_calls(false)
        .open()
        .unwrap();
    let blocking = cache.blocking();
    for (shard, len) in [(0, 100), (0, 1000), (1, 100), (1, 1000)] {
        let key = keys_on(&cache, shard).next().unwrap();
        blocking.insert(&key, value(0, len)).unwrap();
        assert_eq!(least_allocations!(blocking.get(&key)), 0);
        let on_core = cache.spawn_on(0, |local| async move {
            least_allocations!(local.get(&key).await)
        });
        assert_eq!(block_on(on_core).unwrap(), 0, "shard {shard}, {len} bytes");
    }
}

#[test]
fn no_direct_read_allocates() {
    for &policy in slabtier::Policy::ALL {
        let cache = dram_only().policy(policy).open().unwrap();
        let blocking = cache.blocking();
        let keys: Vec<String> = (0..GETS).map(key).collect();
        for (key, len) in keys.iter().zip([0, 100, 1000, 5000].repeat(GETS)) {
            blocking.insert(key, value(0, len)).unwrap();
        }
        let _stalls = stall_all(&cache);
        let before = ALLOCATIONS.get();
        for key in &keys {
            assert!(blocking.get(key).unwrap().is_some());
            assert!(expect_ready(cache.get(key)).unwrap().is_some());
            assert!(cache.try_get(key).unwrap().is_some());
        }
        assert_eq!(ALLOCATIONS.get(), before, "{policy}");
    }
}
