//! Who calls a cache in each concurrent row, and what they ask of it.

use std::time::Duration;

use crate::compare::row::Row;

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
pub struct Mix {
    pub callers: usize,
    pub kind: CallerKind,
    pub writes: Writes,
    pub has_hot_key: bool,
    /// After this many requests a caller reads the clock, and a task yields.
    pub requests_per_turn: usize,
    /// How long each request computes. If it does, each get is timed.
    pub compute: Option<Duration>,
}

impl Mix {
    const USUAL: Self = Self {
        callers: 64,
        kind: CallerKind::TokioTask,
        writes: Writes::OneIn(20),
        has_hot_key: false,
        requests_per_turn: 256,
        compute: None,
    };

    pub fn of(row: Row) -> Self {
        let mut mix = Self::USUAL;
        match row {
            Row::Tokio2 => mix.callers = 2,
            Row::Threads16 => (mix.callers, mix.kind) = (16, CallerKind::Thread),
            Row::TokioWrites => mix.writes = Writes::OneIn(2),
            Row::TokioHotKey => mix.has_hot_key = true,
            // As in a server, a task gives way between requests.
            Row::TokioTail => {
                (mix.compute, mix.requests_per_turn) = (Some(Duration::from_micros(20)), 1)
            }
            Row::TokioEvict => mix.writes = Writes::AfterMiss,
            // Long turns of slow gets would overrun the row's time.
            Row::TokioFlash | Row::TokioFlashSmall => {
                (mix.writes, mix.requests_per_turn) = (Writes::Never, 16)
            }
            _ => {}
        }
        mix
    }
}
