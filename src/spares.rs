//! A thread's bounded stack of allocations to reuse, so that common calls do not allocate.

use std::cell::RefCell;
use std::thread::LocalKey;

const MAX_SPARES: usize = 128;

/// Declare one with `thread_local!`. Its functions also work while the thread exits.
pub(crate) struct Spares<T>(RefCell<Vec<T>>);

impl<T> Spares<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    #[inline]
    pub fn take(key: &'static LocalKey<Self>) -> Option<T> {
        key.try_with(|spares| spares.0.borrow_mut().pop()).ok()?
    }

    /// Keeps `spare` for this thread's next [`take`](Self::take), or drops it if the stack is full.
    #[inline]
    pub fn keep(key: &'static LocalKey<Self>, spare: T) {
        let _ = key.try_with(|spares| {
            let mut spares = spares.0.borrow_mut();
            if spares.len() < MAX_SPARES {
                spares.push(spare);
            }
        });
    }
}
