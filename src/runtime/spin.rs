//! Waiting without sleeping, for a short while, and in a way that lets a thread on the same
//! processor get on with the work that is being waited for.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// Looks between readings of the clock.
const LOOKS_PER_READING: u32 = 16;
/// A thread that spins offers its processor this often, in case another needs it.
const YIELD_EVERY: Duration = Duration::from_micros(10);
/// Yields that often take this long go to a thread that uses whole time slices. Sleeping is then
/// the quicker way to wait, since a thread that wakes is put ahead of such a one. A single slow
/// yield says nothing: a virtual processor loses as much to its host.
const SLOW_YIELD: Duration = Duration::from_micros(800);
const SLOW_AMONG_LAST_16: u32 = 3;
/// The next yield waits this many times as long as the slow one took, which bounds their cost.
const CROWDED_FACTOR: u32 = 32;
const MAX_CROWDED: Duration = Duration::from_secs(2);

thread_local! {
    /// A bit for each of the last yields that was slow.
static SLOW_YIELDS: Cell<u16> = const { Cell::new(0) };
static CROWDED_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
}

#[inline]
pub(crate) fn is_on_cpu(cpu: usize) -> bool {
    rustix::thread::sched_getcpu() == cpu
}

/// One stretch of spinning.
#[derive(Default)]
pub(super) struct Spin {
    looks: u32,
    /// When it began, and when it last yielded.
    times: Option<(Instant, Instant)>,
}

impl Spin {
    /// Lets a moment pass. False once `limit` is up, or it would be better to sleep.
    #[inline]
    pub fn pause(&mut self, limit: Duration, awaits_neighbour: bool) -> bool {
        self.looks = self.looks.wrapping_add(1);
        if !awaits_neighbour && !self.looks.is_multiple_of(LOOKS_PER_READING) {
            std::hint::spin_loop();
            return true;
        }
        let now = Instant::now();
        let (began, yielded) = self.times.get_or_insert((now, now));
        if now - *began >= limit {
            return false;
        }
        if awaits_neighbour || now - *yielded >= YIELD_EVERY {
            if CROWDED_UNTIL.get().is_some_and(|until| now < until) {
                return !awaits_neighbour;
            }
            std::thread::yield_now();
            *yielded = Instant::now();
            let is_slow = *yielded - now >= SLOW_YIELD;
            SLOW_YIELDS.set(SLOW_YIELDS.get() << 1 | u16::from(is_slow));
            if is_slow && SLOW_YIELDS.get().count_ones() >= SLOW_AMONG_LAST_16 {
                CROWDED_UNTIL.set(Some(
                    *yielded + ((*yielded - now) * CROWDED_FACTOR).min(MAX_CROWDED),
                ));
            }
        }
        true
    }
}

/// How long a caller watches for its reply before it leaves a waker, which costs both sides far
/// more than a DRAM hit takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SpinPolicy {
    /// It has other requests to send, or a shard to run.
    None,
    /// An async task, whose thread has other work: about one round trip.
    Brief,
    /// A blocked thread.
    Long,
}

impl SpinPolicy {
    #[inline]
    pub fn wait(self, is_neighbour: bool, is_done: impl Fn() -> bool) {
        let limit = match self {
            Self::Long => Duration::from_micros(50),
            Self::Brief if !is_neighbour && !super::must_not_block() => Duration::from_micros(2),
            Self::Brief | Self::None => return,
        };
        let mut spin = Spin::default();
        while !is_done() && spin.pause(limit, is_neighbour) {}
    }
}
