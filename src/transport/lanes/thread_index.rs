//! Gives each calling thread a small index, which picks its lane to every core of every cache.
//!
//! No two living threads have the same index. A thread returns its index when it exits, and the
//! next thread to get that index reuses the same lanes, so nothing leaks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Mutex, PoisonError};

struct ThreadIndexes {
    issued: usize,
    /// The lowest indexes have their own lanes, so they are reused first.
    returned: BinaryHeap<Reverse<usize>>,
}

/// The lock also orders an index's last use by one thread before its first use by the next.
static INDEXES: Mutex<ThreadIndexes> = Mutex::new(ThreadIndexes {
    issued: 0,
    returned: BinaryHeap::new(),
});

struct ThreadIndex(usize);

impl ThreadIndex {
    fn take() -> Self {
        let mut indexes = INDEXES.lock().unwrap_or_else(PoisonError::into_inner);
        let number = indexes
            .returned
            .pop()
            .map_or(indexes.issued, |index| index.0);
        indexes.issued = indexes.issued.max(number + 1);
        Self(number)
    }
}

impl Drop for ThreadIndex {
    fn drop(&mut self) {
        let mut indexes = INDEXES.lock().unwrap_or_else(PoisonError::into_inner);
        indexes.returned.push(Reverse(self.0));
    }
}

thread_local! {
    static INDEX: ThreadIndex = ThreadIndex::take();
}

/// This thread's index, or `None` if the thread is exiting and has returned it.
#[inline]
pub(super) fn current() -> Option<usize> {
    INDEX.try_with(|index| index.0).ok()
}

/// This thread's index, or 0 if the thread is exiting. Use it only where two threads can safely
/// share a number.
#[inline]
pub(crate) fn thread_number() -> usize {
    current().unwrap_or(0)
}

#[cfg(test)]
#[test]
fn thread_indexes_are_reused() {
    let indexes = (0..3000).map(|_| std::thread::spawn(current).join().unwrap().unwrap());
    // Other tests' threads hold a few.
    assert!(indexes.max().unwrap() < 60);
}
