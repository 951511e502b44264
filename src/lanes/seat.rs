//! A small number for each caller thread, which picks its lane to every core of every cache.
//!
//! No two living threads have the same seat. A thread gives its seat back as it exits, and the
//! next one carries on in the same lanes, so there is nothing to leak.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::PoisonError;

use super::sync::{Mutex, thread_local};

struct Seats {
    issued: usize,
    returned: BinaryHeap<Reverse<usize>>,
}

const NO_SEATS: Seats = Seats {
    issued: 0,
    returned: BinaryHeap::new(),
};

// The lock also orders a seat's last use by one thread before its first by the next.
#[cfg(not(all(test, slabtier_loom)))]
static SEATS: Mutex<Seats> = Mutex::new(NO_SEATS);
#[cfg(all(test, slabtier_loom))]
loom::lazy_static! {
    static ref SEATS: std::sync::Arc<Mutex<Seats>> = Mutex::new(NO_SEATS).into();
}

struct Seat {
    number: usize,
    #[cfg(not(all(test, slabtier_loom)))]
    seats: &'static Mutex<Seats>,
    /// Loom's statics can be gone by the time that a thread exits.
    #[cfg(all(test, slabtier_loom))]
    seats: std::sync::Arc<Mutex<Seats>>,
}

impl Seat {
    fn take() -> Self {
        let mut seats = SEATS.lock().unwrap_or_else(PoisonError::into_inner);
        let number = seats.returned.pop().map_or(seats.issued, |seat| seat.0);
        seats.issued = seats.issued.max(number + 1);
        Self {
            number,
            #[cfg(not(all(test, slabtier_loom)))]
            seats: &SEATS,
            #[cfg(all(test, slabtier_loom))]
            seats: SEATS.clone(),
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut seats = self.seats.lock().unwrap_or_else(PoisonError::into_inner);
        seats.returned.push(Reverse(self.number));
    }
}

thread_local! {
    static SEAT: Seat = Seat::take();
}

/// This thread's seat, unless it is exiting and has given it back.
#[inline]
pub(super) fn current() -> Option<usize> {
    SEAT.try_with(|seat| seat.number).ok()
}
