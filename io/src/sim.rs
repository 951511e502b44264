//! A simulated disk in memory that injects faults. The same seed always gives the same faults.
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
//! Until a test sets another [`Condition`]:
//!
//! Outside the model: a sector that is half written, a write that lands after its completion,
//! and damage crafted to keep its checksum.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;
use rustix::io::Errno;

use crate::buffer::PAGE_BYTES;
use crate::device::{Completion, Device, Direction, Io};

/// The simulated disk's sector size.
pub const SECTOR_BYTES: usize = 512;

/// The probability of each fault, from 0 to 1. All but `delay` are drawn once per transfer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// A poll makes no progress. At zero, transfers finish in one step and in order.
    pub delay: f64,
    /// A read fails.
    pub read_error: f64,
    /// A write fails.
    pub write_error: f64,
    /// A transfer moves only a prefix, and reports that.
    pub short: f64,
    /// A write stores only a prefix, and reports success.
    pub torn: f64,
    /// A write stores nothing, and reports success.
    pub lost: f64,
    /// A write lands at another offset.
    pub misdirected: f64,
    /// A transfer flips one bit.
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
    /// After all bytes have moved, but before the completion is reported.
    End,
}

/// What a transfer will do and report, decided at random when it is submitted.
struct Outcome {
    offset: usize,
    bytes: usize,
    flip_bit: Option<usize>,
    result: Result<usize, Errno>,
}

struct SimTransfer {
    queue: usize,
    io: Io,
    outcome: Outcome,
    moved_bytes: usize,
    hold: Option<(usize, HoldAt)>,
}

impl SimTransfer {
    fn is_held(&self) -> bool {
        match self.hold {
            Some((_, HoldAt::Start)) => true,
            Some((_, HoldAt::End)) => self.moved_bytes == self.outcome.bytes,
            None => false,
        }
    }
}

struct DiskState {
    bytes: Vec<u8>,
    rng: Rng,
    faults: Faults,
    condition: Condition,
    transfers: Vec<SimTransfer>,
    /// Holds that have not caught a transfer yet.
    pending_holds: Vec<(usize, Direction, HoldAt)>,
    last_write_offset: usize,
    next_id: usize,
}

impl DiskState {
    fn new_id(&mut self) -> usize {
        self.next_id += 1;
        self.next_id
    }

    fn draw_outcome(&mut self, io: &Io) -> Outcome {
        let (rng, faults) = (&mut self.rng, self.faults);
        let is_write = io.direction == Direction::Write;
        let prefix = rng.usize(..io.len / SECTOR_BYTES) * SECTOR_BYTES;
        let mut outcome = Outcome {
            offset: io.offset as usize,
            bytes: io.len,
            flip_bit: (rng.f64() < faults.flipped).then(|| rng.usize(..io.len * 8)),
            result: Ok(io.len),
        };
        if self.condition == Condition::Gone {
            (outcome.bytes, outcome.result) = (0, Err(Errno::NODEV));
        } else if is_write && self.condition == Condition::Full {
            (outcome.bytes, outcome.result) = (0, Err(Errno::NOSPC));
        } else if !is_write && rng.f64() < faults.read_error {
            (outcome.bytes, outcome.result) = (0, Err(Errno::IO));
        } else if is_write && rng.f64() < faults.write_error {
            let bytes = if rng.bool() { prefix } else { io.len };
            (outcome.bytes, outcome.result) = (bytes, Err(Errno::IO));
        } else if rng.f64() < faults.short {
            (outcome.bytes, outcome.result) = (prefix, Ok(prefix));
        } else if is_write && rng.f64() < faults.torn {
            outcome.bytes = prefix;
        } else if is_write && rng.f64() < faults.lost {
            outcome.bytes = 0;
        } else if is_write && rng.f64() < faults.misdirected {
            let last = self.bytes.len() - io.len;
            let anywhere = rng.usize(..=last / PAGE_BYTES) * PAGE_BYTES;
            let nearby = self.last_write_offset.min(last);
            outcome.offset = if rng.bool() { anywhere } else { nearby };
        }
        if is_write {
            self.last_write_offset = io.offset as usize;
        }
        outcome
    }

    /// Moves the next `bytes` of the transfer at `at`.
    fn advance(&mut self, at: usize, bytes: usize) {
        let SimTransfer {
            io,
            outcome,
            moved_bytes,
            ..
        } = &mut self.transfers[at];
        let span = *moved_bytes..*moved_bytes + bytes;
        let disk = &mut self.bytes[outcome.offset..][span.clone()];
        let memory = &mut io.buf[span.clone()];
        let (to, from) = match io.direction {
            Direction::Read => (memory, disk),
            Direction::Write => (disk, memory),
        };
        to.copy_from_slice(from);
        if let Some(bit) = outcome.flip_bit.filter(|bit| span.contains(&(bit / 8))) {
            to[bit / 8 - span.start] ^= 1 << (bit % 8);
        }
        *moved_bytes = span.end;
    }

    fn poll(&mut self, queue: usize) -> Option<Completion> {
        let is_in_order = self.faults.delay == 0.0;
        while self.condition != Condition::Stalled && self.rng.f64() >= self.faults.delay {
            let mut ready = (0..self.transfers.len())
                .filter(|&at| self.transfers[at].queue == queue && !self.transfers[at].is_held());
            let count = ready.clone().count().max(1);
            let at = ready.nth(if is_in_order {
                0
            } else {
                self.rng.usize(..count)
            })?;
            let left = self.transfers[at].outcome.bytes - self.transfers[at].moved_bytes;
            if left == 0 {
                let SimTransfer { io, outcome, .. } = self.transfers.remove(at);
                return Some(Completion::new(io, outcome.result.map_err(io::Error::from)));
            }
            let burst = if is_in_order || self.rng.bool() {
                left
            } else {
                self.rng.usize(1..=left / SECTOR_BYTES) * SECTOR_BYTES
            };
            self.advance(at, burst);
        }
        None
    }
}

/// A simulated disk. Clones share the same disk.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<DiskState>>);

impl SimDisk {
    /// A healthy disk of `bytes` zeros.
    pub fn new(bytes: usize, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(DiskState {
            bytes: vec![0; bytes],
            rng: Rng::with_seed(seed),
            faults: Faults::default(),
            condition: Condition::Healthy,
            transfers: Vec::new(),
            pending_holds: Vec::new(),
            last_write_offset: 0,
            next_id: 0,
        })))
    }

    fn state(&self) -> MutexGuard<'_, DiskState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A new queue to this disk, which panics when it is given more than `depth` transfers.
    pub fn device(&self, depth: usize) -> SimDevice {
        SimDevice {
            disk: self.clone(),
            queue: self.state().new_id(),
            free_depth: depth,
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
        state.pending_holds.push((id, direction, at));
        Hold {
            disk: self.clone(),
            id,
        }
    }

    /// How many transfers have been submitted and not completed.
    pub fn in_flight(&self) -> usize {
        self.state().transfers.len()
    }

    /// Lets `visit` read or change the stored bytes directly, without a transfer.
    pub fn with_bytes<T>(&self, visit: impl FnOnce(&mut [u8]) -> T) -> T {
        visit(&mut self.state().bytes)
    }
}

/// Keeps one transfer from progressing until this is dropped.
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
        state.pending_holds.retain(|pending| pending.0 != self.id);
        for transfer in &mut state.transfers {
            transfer.hold.take_if(|(id, _)| *id == self.id);
        }
    }
}

/// One queue to a [`SimDisk`].
pub struct SimDevice {
    disk: SimDisk,
    queue: usize,
    free_depth: usize,
}

impl Device for SimDevice {
    fn submit(&mut self, io: Io) {
        self.free_depth = self
            .free_depth
            .checked_sub(1)
            .expect("the queue is too deep");
        let mut state = self.disk.state();
        let alignment = match io.direction {
            Direction::Read => SECTOR_BYTES,
            Direction::Write => PAGE_BYTES,
        };
        assert!((io.offset as usize | io.len).is_multiple_of(alignment));
        assert!(0 < io.len && io.len <= io.buf.len());
        assert!(io.offset as usize + io.len <= state.bytes.len());
        let pending = state
            .pending_holds
            .iter()
            .position(|pending| pending.1 == io.direction);
        let hold = pending.map(|at| state.pending_holds.remove(at));
        let outcome = state.draw_outcome(&io);
        state.transfers.push(SimTransfer {
            queue: self.queue,
            io,
            outcome,
            moved_bytes: 0,
            hold: hold.map(|(id, _, at)| (id, at)),
        });
    }

    fn start(&mut self) {}

    fn poll(&mut self) -> Option<Completion> {
        let completion = self.disk.state().poll(self.queue)?;
        self.free_depth += 1;
        Some(completion)
    }

    fn ready_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}
