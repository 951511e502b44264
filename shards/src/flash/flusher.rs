//! The flush executor's state machine. It runs the engines' jobs: it checksums and writes region
//! buffers and log pages, merges items into buckets, and scans regions before they are reclaimed.
//! It has no access to any index; results return to the shards inside the jobs.
//!
//! A job is at most one read, then a computation, and then any number of concurrent writes.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::rc::Rc;

use slab::Slab;
use slabtier_io::{Completion, Device, Direction, Io, IoBuf};

use super::engine::JobWrites;
use super::job::Job;
use super::small::RecordList;
use crate::{Clock, KeyHasher};

struct ActiveJob {
    job: Job,
    transfers: usize,
}

struct Transfer {
    job: usize,
    /// The device has the job's own buffer, rather than a copy of part of it.
    has_job_buffer: bool,
    started_micros: u64,
}

/// Runs the jobs of any number of shards. Each shard limits how many jobs it has outstanding.
pub struct Flusher {
    device: Box<dyn Device>,
    hasher: KeyHasher,
    clock: Rc<dyn Clock>,
    active: Slab<ActiveJob>,
    /// The transfers in flight, indexed by their I/O tag.
    transfers: Slab<Transfer>,
    done: VecDeque<Job>,
    scratch: RecordList,
}

impl Flusher {
    /// `device` must allow as many transfers in flight as the sum of the shards' `write_depth`s.
    pub fn new(device: Box<dyn Device>, hasher: KeyHasher, clock: Rc<dyn Clock>) -> Self {
        Self {
            device,
            hasher,
            clock,
            active: Slab::new(),
            transfers: Slab::new(),
            done: VecDeque::new(),
            scratch: RecordList::default(),
        }
    }

    /// The device, so that the caller can wait for its completions.
    pub fn device(&self) -> &dyn Device {
        self.device.as_ref()
    }

    /// Whether no transfer is in flight.
    pub fn is_idle(&self) -> bool {
        self.transfers.is_empty()
    }

    /// Begins `job`. Its transfers start at the next [`poll`](Self::poll).
    pub fn accept(&mut self, mut job: Job) {
        let read = job.work.prepare_read();
        let job = self.active.insert(ActiveJob { job, transfers: 0 });
        match read {
            Some((address, len)) => self.transfer(job, Direction::Read, address, 0..len),
            None => self.execute(job),
        }
    }

    /// Reads or writes the range `bytes` of the job's buffer, whose first byte corresponds to
    /// `address`. A range that starts at zero takes the buffer itself, so it must be submitted
    /// last.
    fn transfer(&mut self, job: usize, direction: Direction, address: u64, bytes: Range<usize>) {
        let (active, has_job_buffer) = (&mut self.active[job], bytes.start == 0);
        let own = active.job.work.buffer();
        let buf = if has_job_buffer {
            mem::take(own)
        } else {
            let mut copy = IoBuf::new(bytes.len());
            copy.copy_from_slice(&own[bytes.clone()]);
            copy
        };
        active.transfers += 1;
        self.device.submit(Io {
            direction,
            offset: address + bytes.start as u64,
            len: bytes.len(),
            buf,
            tag: self.transfers.insert(Transfer {
                job,
                has_job_buffer,
                started_micros: self.clock.now_micros(),
            }),
        });
    }

    /// Runs the job's computation, after its read if it had one, and submits its writes.
    fn execute(&mut self, job: usize) {
        let Job { work, outcome, .. } = &mut self.active[job].job;
        match work.execute(&self.hasher, &mut self.scratch, outcome) {
            JobWrites::None => {}
            JobWrites::Prefix { address, len } => {
                self.transfer(job, Direction::Write, address, 0..len)
            }
            JobWrites::Ranges { address, ranges } => {
                for range in ranges.into_iter().rev() {
                    self.transfer(job, Direction::Write, address, range);
                }
            }
        }
        self.finish_if_done(job);
    }

    fn finish_if_done(&mut self, job: usize) {
        if self.active[job].transfers == 0 {
            self.done.push_back(self.active.remove(job).job);
        }
    }

    /// Advances the jobs whose transfers have completed, and starts queued transfers. True if any
    /// transfer completed.
    pub fn poll(&mut self) -> bool {
        let mut has_progressed = false;
        while let Some(Completion { io, result }) = self.device.poll() {
            has_progressed = true;
            let transfer = self.transfers.remove(io.tag);
            let ActiveJob { job, transfers } = &mut self.active[transfer.job];
            *transfers -= 1;
            if transfer.has_job_buffer {
                *job.work.buffer() = io.buf;
            }
            let outcome = &mut job.outcome;
            match io.direction {
                Direction::Read => {
                    (outcome.read_bytes, outcome.read_error) = (io.len, result.err());
                    self.execute(transfer.job);
                }
                Direction::Write => {
                    let micros = self.clock.now_micros() - transfer.started_micros;
                    outcome.write_micros = outcome.write_micros.max(micros);
                    outcome.writes += 1;
                    outcome.written_bytes += io.len;
                    outcome.write_error = result.err().or(outcome.write_error.take());
                    self.finish_if_done(transfer.job);
                }
            }
        }
        self.device.start();
        has_progressed
    }

    /// A finished job, to be returned to its shard.
    pub fn next_done(&mut self) -> Option<Job> {
        self.done.pop_front()
    }
}
