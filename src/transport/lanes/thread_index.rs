//! A small number for each caller thread, which picks its lane to every core of every cache.
//!
//! No two living threads have the same seat. A thread gives its seat back as it exits, and the
//! next one carries on in the same lanes, so there is nothing to leak.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Mutex, PoisonError};

struct ThreadIndexes {
    issued: usize,
    /// The lowest seats have lanes to themselves, so they go out first.
    returned: BinaryHeap<Reverse<usize>>,
}

/// The lock also orders a seat's last use by one thread before its first by the next.
static SEATS: Mutex<ThreadIndexes> = Mutex::new(ThreadIndexes {
    issued: 0,
    returned: BinaryHeap::new(),
});

struct ThreadIndex(usize);

impl ThreadIndex {
    fn take() -> Self {
        let mut seats = SEATS.lock().unwrap_or_else(PoisonError::into_inner);
        let number = seats.returned.pop().map_or(seats.issued, |seat| seat.0);
        seats.issued = seats.issued.max(number + 1);
        Self(number)
    }
}

impl Drop for ThreadIndex {
    fn drop(&mut self) {
        let mut seats = SEATS.lock().unwrap_or_else(PoisonError::into_inner);
        seats.returned.push(Reverse(self.0));
    }
}

thread_local! {
    static SEAT: ThreadIndex = ThreadIndex::take();
}

/// This thread's seat, unless it is exiting and has given it back.
#[inline]
pub(super) fn current() -> Option<usize> {
    SEAT.try_with(|seat| seat.0).ok()
}

/// A small number that, as a rule, no other living thread has.
#[inline]
pub(crate) fn thread_number() -> usize {
    current().unwrap_or(0)
}

#[cfg(test)]
#[test]
fn seats_are_reused() {
    let seats = (0..3000).map(|_| std::thread::spawn(current).join().unwrap().unwrap());
    // Other tests' threads hold a few.
    assert!(seats.max().unwrap() < 60);
}
