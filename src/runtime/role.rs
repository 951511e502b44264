//! Tracks whether the current thread is a core of some cache, and whether it may make blocking
//! calls.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;

thread_local! {
    /// How many [`NoBlocking`]s there are on this thread.
    static NO_BLOCKING_GUARDS: Cell<usize> = const { Cell::new(0) };
    /// The ids of the caches that have this thread as a core.
    static CORE_OF: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

/// Whether other calls may be waiting for this thread, because it is an executor of any cache or
/// has borrowed a shard. A blocking call could then deadlock.
#[inline(always)]
pub(crate) fn must_not_block() -> bool {
    NO_BLOCKING_GUARDS.get() > 0
}

/// Whether this thread is one of the cores of the cache with `cache_id`.
#[inline(always)]
pub(crate) fn is_core_of(cache_id: u64) -> bool {
    #[cold]
    fn look_up(cache_id: u64) -> bool {
        CORE_OF.try_with(|ids| ids.borrow().contains(&cache_id)) == Ok(true)
    }
    must_not_block() && look_up(cache_id)
}

/// A guard that makes blocking calls on its thread fail.
pub(crate) struct NoBlocking(PhantomData<*const ()>);

impl NoBlocking {
    #[inline]
    pub fn begin() -> Self {
        NO_BLOCKING_GUARDS.set(NO_BLOCKING_GUARDS.get() + 1);
        Self(PhantomData)
    }
}

impl Drop for NoBlocking {
    #[inline]
    fn drop(&mut self) {
        NO_BLOCKING_GUARDS.set(NO_BLOCKING_GUARDS.get() - 1);
    }
}

/// A guard that marks its thread as a core of one cache.
pub(super) struct CoreRole {
    cache_id: u64,
    _no_blocking: NoBlocking,
}

impl CoreRole {
    pub fn begin(cache_id: u64) -> Self {
        CORE_OF.with_borrow_mut(|ids| ids.push(cache_id));
        Self {
            cache_id,
            _no_blocking: NoBlocking::begin(),
        }
    }
}

impl Drop for CoreRole {
    fn drop(&mut self) {
        let _ = CORE_OF.try_with(|ids| {
            let mut ids = ids.borrow_mut();
            if let Some(at) = ids.iter().position(|&id| id == self.cache_id) {
                ids.swap_remove(at);
            }
        });
    }
}
