//! Describes the callers of a concurrent row, and the calls that they make.

use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CallerKind {
    TokioTask,
    Thread,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writes {
    Never,
    /// One request in this many overwrites its key, and the others are gets.
    OneIn(u32),
    /// Every request is a get, and an insert follows each miss.
    AfterMiss,
}

#[derive(Clone, Copy)]
pub struct CallMix {
    pub callers: usize,
    pub kind: CallerKind,
    pub writes: Writes,
    /// Whether half the calls are for one key.
    pub has_hot_key: bool,
    /// After this many requests a caller reads the clock, and a task yields.
    pub requests_per_turn: usize,
    /// How long each request spins, to imitate a server's own work. If this is set, each get is
    /// timed.
    pub compute: Option<Duration>,
}

impl CallMix {
    pub const DEFAULT: Self = Self {
        callers: 64,
        kind: CallerKind::TokioTask,
        writes: Writes::OneIn(20),
        has_hot_key: false,
        requests_per_turn: 256,
        compute: None,
    };
}
