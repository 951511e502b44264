//! A disk in memory that misbehaves on purpose, the same way for the same seed.
//!
//! # Fault model
//!
//! Always, with [`Faults::delay`] above zero:
//! - A transfer starts late, moves its sectors in several bursts, and completes later still.
//!   Transfers interleave and complete in any order, so a read that overlaps a write may see
//!   any mix of old and new sectors.
//!
//! Reported to the submitter:
//! - **Errors.** A failed read leaves its buffer as it was. A failed write may have stored any
//!   prefix of its sectors, or all of them.
//! - **Short transfers** move a prefix.
//!
//! Not reported:
//! - **Torn writes** store a prefix. **Lost writes** store nothing. **Misdirected writes** land
//!   on other pages, often recently written ones, and leave their own as they were.
//! - **Flipped bits**, in what a write stores or in what a read returns.
//!
//! For as long as a test says ([`Condition`]):
//! - A **full** disk fails writes, a **stalled** one completes nothing, and one that is **gone**
//!   fails everything.
//!
//! Outside the model: a sector that is half written, a write that lands after its completion,
//! and damage crafted to keep its checksum.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;
use rustix::io::Errno;

use crate::{Completion, Device, Direction, Io, PAGE_BYTES};

/// The simulated disk's sector size.
pub const SECTOR_BYTES: usize = 512;

/// The chance of each fault, from 0 to 1. All but `delay` are drawn once per transfer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// That a poll finds no progress. At zero, transfers finish whole and in order.
    pub delay: f64,
    /// That a read fails.
    pub read_error: f64,
    /// That a write fails.
    pub write_error: f64,
    /// That a transfer is short.
    pub short: f64,
    /// That a write is torn.
    pub torn: f64,
    /// That a write is lost.
    pub lost: f64,
    /// That a write lands elsewhere.
    pub misdirected: f64,
    /// That a transfer flips a bit.
    pub flipped: f64,
}

/// The state of the disk as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Only [`Faults`] apply.
    Healthy,
    /// Writes fail.
    Full,
    /// Nothing completes.
    Stalled,
    /// Everything fails.
    Gone,
}

/// Where a held transfer waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HoldAt {
    /// Before any byte has moved.
    Start,
    /// After all bytes have moved, before the submitter hears of it.
    End,
}

/// What will become of a transfer, drawn when it is submitted.
struct Fate {
    offset: usize,
    bytes: usize,
    flip_bit: Option<usize>,
    report: Result<usize, Errno>,
}

struct Transfer {
    queue: usize,
    io: Io,
    fate: Fate,
    moved_bytes: usize,
    hold: Option<(usize, HoldAt)>,
}

impl Transfer {
    fn is_held(&self) -> bool {
        match self.hold {
            Some((_, HoldAt::Start)) => true,
            Some((_, HoldAt::End)) => self.moved_bytes == self.fate.bytes,
            None => false,
        }
    }
}

struct State {
    bytes: Vec<u8>,
    rng: Rng,
    faults: Faults,
    condition: Condition,
    transfers: Vec<Transfer>,
    /// Holds that have not caught a transfer yet.
    traps: Vec<(usize, Direction, HoldAt)>,
    last_write_offset: usize,
    next_id: usize,
}

impl State {
    fn new_id(&mut self) -> usize {
        self.next_id += 1;
        self.next_id
    }

    fn draw_fate(&mut self, io: &Io) -> Fate {
        let (rng, faults) = (&mut self.rng, self.faults);
        let write = io.direction == Direction::Write;
        let prefix = rng.usize(..io.len / SECTOR_BYTES) * SECTOR_BYTES;
        let mut fate = Fate {
            offset: io.offset as usize,
            bytes: io.len,
            flip_bit: (rng.f64() < faults.flipped).then(|| rng.usize(..io.len * 8)),
            report: Ok(io.len),
        };
        if self.condition == Condition::Gone {
            (fate.bytes, fate.report) = (0, Err(Errno::NODEV));
        } else if write && self.condition == Condition::Full {
            (fate.bytes, fate.report) = (0, Err(Errno::NOSPC));
        } else if !write && rng.f64() < faults.read_error {
            (fate.bytes, fate.report) = (0, Err(Errno::IO));
        } else if write && rng.f64() < faults.write_error {
            let bytes = if rng.bool() { prefix } else { io.len };
            (fate.bytes, fate.report) = (bytes, Err(Errno::IO));
        } else if rng.f64() < faults.short {
            (fate.bytes, fate.report) = (prefix, Ok(prefix));
        } else if write && rng.f64() < faults.torn {
            fate.bytes = prefix;
        } else if write && rng.f64() < faults.lost {
            fate.bytes = 0;
        } else if write && rng.f64() < faults.misdirected {
            let last = self.bytes.len() - io.len;
            let anywhere = rng.usize(..=last / PAGE_BYTES) * PAGE_BYTES;
            let nearby = self.last_write_offset.min(last);
            fate.offset = if rng.bool() { anywhere } else { nearby };
        }
        if write {
            self.last_write_offset = io.offset as usize;
        }
        fate
    }

    /// Moves the next `bytes` of the transfer at `at`.
    fn advance(&mut self, at: usize, bytes: usize) {
        let Transfer {
            io,
            fate,
            moved_bytes,
            ..
        } = &mut self.transfers[at];
        let span = *moved_bytes..*moved_bytes + bytes;
        let disk = &mut self.bytes[fate.offset..][span.clone()];
        let memory = &mut io.buf[span.clone()];
        let (to, from) = match io.direction {
            Direction::Read => (memory, disk),
            Direction::Write => (disk, memory),
        };
        to.copy_from_slice(from);
        if let Some(bit) = fate.flip_bit.filter(|bit| span.contains(&(bit / 8))) {
            to[bit / 8 - span.start] ^= 1 << (bit % 8);
        }
        *moved_bytes = span.end;
    }

    fn poll(&mut self, queue: usize) -> Option<Completion> {
        let orderly = self.faults.delay == 0.0;
        while self.condition != Condition::Stalled && self.rng.f64() >= self.faults.delay {
            let mut ready = (0..self.transfers.len())
                .filter(|&at| self.transfers[at].queue == queue && !self.transfers[at].is_held());
            let count = ready.clone().count().max(1);
            let at = ready.nth(if orderly { 0 } else { self.rng.usize(..count) })?;
            let left = self.transfers[at].fate.bytes - self.transfers[at].moved_bytes;
            if left == 0 {
                let Transfer { io, fate, .. } = self.transfers.remove(at);
                return Some(Completion::new(io, fate.report.map_err(io::Error::from)));
            }
            let burst = if orderly || self.rng.bool() {
                left
            } else {
                self.rng.usize(1..=left / SECTOR_BYTES) * SECTOR_BYTES
            };
            self.advance(at, burst);
        }
        None
    }
}

/// The disk. Clones are handles on the same one.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

impl SimDisk {
    /// A healthy disk of `bytes` zeros.
    pub fn new(bytes: usize, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            bytes: vec![0; bytes],
            rng: Rng::with_seed(seed),
            faults: Faults::default(),
            condition: Condition::Healthy,
            transfers: Vec::new(),
            traps: Vec::new(),
            last_write_offset: 0,
            next_id: 0,
        })))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A new queue to this disk, which panics when it is given more than `depth` transfers.
    pub fn device(&self, depth: usize) -> SimDevice {
        SimDevice {
            disk: self.clone(),
            queue: self.state().new_id(),
            room: depth,
        }
    }

    /// Sets the faults of transfers submitted from now on.
    pub fn set_faults(&self, faults: Faults) {
        self.state().faults = faults;
    }

    /// Sets the disk's condition.
    pub fn set_condition(&self, condition: Condition) {
        self.state().condition = condition;
    }

    /// Holds the next transfer in `direction` until the returned value is dropped.
    pub fn hold_next(&self, direction: Direction, at: HoldAt) -> Hold {
        let mut state = self.state();
        let id = state.new_id();
        state.traps.push((id, direction, at));
        Hold {
            disk: self.clone(),
            id,
        }
    }

    /// How many transfers have been submitted and not completed.
    pub fn in_flight(&self) -> usize {
        self.state().transfers.len()
    }

    /// Reads or changes the stored bytes behind the cache's back.
    pub fn with_bytes<T>(&self, visit: impl FnOnce(&mut [u8]) -> T) -> T {
        visit(&mut self.state().bytes)
    }
}

/// A held transfer. Dropping this lets it go on.
#[must_use = "dropping a hold releases it"]
pub struct Hold {
    disk: SimDisk,
    id: usize,
}

impl Hold {
    /// Whether a transfer is waiting at this hold.
    pub fn has_caught(&self) -> bool {
        let state = self.disk.state();
        let mut held = state.transfers.iter().filter(|t| t.is_held());
        held.any(|t| t.hold.is_some_and(|(id, _)| id == self.id))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut state = self.disk.state();
        state.traps.retain(|trap| trap.0 != self.id);
        for transfer in &mut state.transfers {
            transfer.hold.take_if(|(id, _)| *id == self.id);
        }
    }
}

/// One queue to a [`SimDisk`].
pub struct SimDevice {
    disk: SimDisk,
    queue: usize,
    room: usize,
}

impl Device for SimDevice {
    fn submit(&mut self, io: Io) {
        self.room = self.room.checked_sub(1).expect("the queue is too deep");
        let mut state = self.disk.state();
        let alignment = match io.direction {
            Direction::Read => SECTOR_BYTES,
            Direction::Write => PAGE_BYTES,
        };
        assert!((io.offset as usize | io.len).is_multiple_of(alignment));
        assert!(0 < io.len && io.len <= io.buf.len());
        assert!(io.offset as usize + io.len <= state.bytes.len());
        let trap = state.traps.iter().position(|trap| trap.1 == io.direction);
        let hold = trap.map(|at| state.traps.remove(at));
        let fate = state.draw_fate(&io);
        state.transfers.push(Transfer {
            queue: self.queue,
            io,
            fate,
            moved_bytes: 0,
            hold: hold.map(|(id, _, at)| (id, at)),
        });
    }

    fn start(&mut self) {}

    fn poll(&mut self) -> Option<Completion> {
        let completion = self.disk.state().poll(self.queue)?;
        self.room += 1;
        Some(completion)
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}
