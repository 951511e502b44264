//! How often an event loop lets glommio's reactor serve the timers and sockets of users' tasks.

use std::time::{Duration, Instant};

/// How often a busy loop runs the reactor of an application's executor.
const REACTOR_PERIOD_ATTACHED: Duration = Duration::from_micros(200);
/// How often a busy loop runs the reactor of one of the cache's own executors.
const REACTOR_PERIOD_OWN: Duration = Duration::from_micros(500);
/// How often a loop that is spinning without work runs the reactor.
const REACTOR_PERIOD_IDLE: Duration = Duration::from_micros(10);
const ROUNDS_PER_CLOCK_READ: u32 = 8;

/// Decides when an event loop that shares its executor with users' tasks lets glommio's reactor
/// run. Each run costs several system calls.
pub(crate) struct ReactorSchedule {
    busy_period: Duration,
    rounds: u32,
    has_been_busy: bool,
    last_run_at: Instant,
    idle_since: Instant,
}

impl ReactorSchedule {
    pub fn new(is_attached: bool) -> Self {
        Self {
            busy_period: if is_attached {
                REACTOR_PERIOD_ATTACHED
            } else {
                REACTOR_PERIOD_OWN
            },
            rounds: 0,
            has_been_busy: false,
            last_run_at: Instant::now(),
            idle_since: Instant::now(),
        }
    }

    /// Whether the reactor should run now. Call it once per round of the loop.
    #[inline]
    pub fn is_due(&mut self, is_busy: bool) -> bool {
        (self.rounds, self.has_been_busy) =
            (self.rounds.wrapping_add(1), self.has_been_busy | is_busy);
        if !self.rounds.is_multiple_of(ROUNDS_PER_CLOCK_READ) {
            return false;
        }
        let now = Instant::now();
        if std::mem::take(&mut self.has_been_busy) {
            self.idle_since = now;
        }
        now - self.last_run_at >= self.busy_period || now - self.idle_since >= REACTOR_PERIOD_IDLE
    }

    pub fn note_run(&mut self) {
        self.last_run_at = Instant::now();
        self.idle_since = self.last_run_at;
    }
}
