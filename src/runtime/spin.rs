//! Brief spin-waits. They yield the processor regularly, in case the thread that is being waited
//! for needs the same one.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::role::must_not_block;

/// How many polls pass between two readings of the clock.
const POLLS_PER_CLOCK_READ: u32 = 16;
/// A spinning thread yields its processor this often.
const YIELD_EVERY: Duration = Duration::from_micros(10);
/// If yields often take this long, the processor is shared with a thread that uses whole time
/// slices. Sleeping is then the quicker way to wait, because the scheduler puts a waking thread
/// ahead of such a thread. A single slow yield proves nothing, since a virtual processor can lose
/// as much time to its host.
const SLOW_YIELD: Duration = Duration::from_micros(800);
const SLOW_AMONG_LAST_16: u32 = 3;
/// After repeated slow yields, the thread stops yielding for this many times as long as the last
/// one took. That bounds the time lost to them.
const BACKOFF_FACTOR: u32 = 32;
const MAX_BACKOFF: Duration = Duration::from_secs(2);

thread_local! {
    /// One bit for each of the last 16 yields, set if the yield was slow.
    static SLOW_YIELDS: Cell<u16> = const { Cell::new(0) };
    /// Until then, this thread does not yield.
    static BACKOFF_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// The state of one spin-wait.
#[derive(Default)]
pub(super) struct Spin {
    polls: u32,
    /// When the wait began, and when it last yielded.
    times: Option<(Instant, Instant)>,
}

impl Spin {
    /// Pauses briefly between two polls. Returns false once `limit` has passed, or if it would be
    /// better to sleep. `shares_cpu` means that the awaited thread runs on this processor, so that
    /// only yielding can help.
    #[inline]
    pub fn pause(&mut self, limit: Duration, shares_cpu: bool) -> bool {
        self.polls = self.polls.wrapping_add(1);
        if !shares_cpu && !self.polls.is_multiple_of(POLLS_PER_CLOCK_READ) {
            std::hint::spin_loop();
            return true;
        }
        let now = Instant::now();
        let (began, yielded) = self.times.get_or_insert((now, now));
        if now - *began >= limit {
            return false;
        }
        if shares_cpu || now - *yielded >= YIELD_EVERY {
            if BACKOFF_UNTIL.get().is_some_and(|until| now < until) {
                return !shares_cpu;
            }
            std::thread::yield_now();
            *yielded = Instant::now();
            let is_slow = *yielded - now >= SLOW_YIELD;
            SLOW_YIELDS.set(SLOW_YIELDS.get() << 1 | u16::from(is_slow));
            if is_slow && SLOW_YIELDS.get().count_ones() >= SLOW_AMONG_LAST_16 {
                BACKOFF_UNTIL.set(Some(
                    *yielded + ((*yielded - now) * BACKOFF_FACTOR).min(MAX_BACKOFF),
                ));
            }
        }
        true
    }
}

/// How long a caller spins for its reply before it registers a waker. Waking costs both threads far
/// more than a DRAM hit does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SpinPolicy {
    /// No spinning: the caller has other requests to send, or a shard to run.
    None,
    /// About one round trip: the caller is an async task, whose thread has other work.
    Brief,
    /// For a blocking call, whose thread has nothing else to do.
    Long,
}

impl SpinPolicy {
    /// Spins until `is_done`, or until the policy's time is up. `shares_cpu` means that the core
    /// that will reply runs on this processor.
    #[inline]
    pub fn wait(self, shares_cpu: bool, is_done: impl Fn() -> bool) {
        let limit = match self {
            Self::Long => Duration::from_micros(50),
            Self::Brief if !shares_cpu && !must_not_block() => Duration::from_micros(2),
            Self::Brief | Self::None => return,
        };
        let mut spin = Spin::default();
        while !is_done() && spin.pause(limit, shares_cpu) {}
    }
}
