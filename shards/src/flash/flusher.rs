//! The flush executor's state machine. It runs the engines' jobs: it checksums and writes region
//! buffers and log pages, merges items into buckets, and scans regions before they are reclaimed.
//! It has no access to any index; results return to the shards inside the jobs.
//!
//! A job is a few reads in turn, then a computation, and then any number of concurrent writes. The flusher
//! times those transfers, and sends a job's shard a notice if the device holds one up.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::rc::Rc;

use slab::Slab;
use slabtier_io::{Completion, Device, Direction, Io, IoBuf};

use super::engine::{JobOutcome, JobRead, JobWrites};
use super::health::{OVERDUE_TICKS, Ticker};
use super::heartbeat::Heartbeat;
use super::job::{Job, JobContent, Notice, Work};
use super::small::RecordList;
use crate::{Clock, KeyHasher};

struct ActiveJob {
    shard: usize,
    id: u64,
    work: Work,
    outcome: JobOutcome,
    /// The reads that have not started. A read that fails cancels them.
    reads: std::vec::IntoIter<JobRead>,
    transfers: usize,
    /// How long the device has had the job's read, or its writes.
    age_ticks: u32,
}

struct Transfer {
    job: usize,
    /// Where the transfer starts in the job's buffer. At zero the device has that buffer itself, and
    /// otherwise it has a copy of the part.
    start: usize,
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
    ticker: Ticker,
    heartbeat: Heartbeat,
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
            ticker: Ticker::default(),
            heartbeat: Heartbeat::default(),
        }
    }

    /// The notice that each of this flusher's shards must be given at the start, as if it were a finished
    /// job. A shard without it never switches flash off for a stalled write.
    pub fn start_notice(&self, shard: usize) -> Job {
        Job::notice(shard, Notice::Started(self.heartbeat.monitor()))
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
    pub fn accept(&mut self, Job { shard, content }: Job) {
        let JobContent::Work {
            id,
            mut work,
            outcome,
        } = content
        else {
            unreachable!("notices travel only to shards");
        };
        let reads = work.prepare_read().into_iter();
        let job = self.active.insert(ActiveJob {
            shard,
            id,
            work,
            outcome,
            reads,
            transfers: 0,
            age_ticks: 0,
        });
        self.read_or_execute(job);
    }

    fn read_or_execute(&mut self, job: usize) {
        let ActiveJob { reads, outcome, .. } = &mut self.active[job];
        match reads.next().filter(|_| outcome.read_error.is_none()) {
            Some(JobRead { address, bytes }) => self.transfer(job, Direction::Read, address, bytes),
            None => self.execute(job),
        }
    }

    /// Reads or writes the range `bytes` of the job's buffer at `address`. A range that starts at zero
    /// takes the buffer itself, so it must be submitted last.
    fn transfer(&mut self, job: usize, direction: Direction, address: u64, bytes: Range<usize>) {
        let (active, start) = (&mut self.active[job], bytes.start);
        let own = active.work.buffer();
        let buf = if start == 0 {
            mem::take(own)
        } else {
            let mut copy = IoBuf::new(bytes.len());
            copy.copy_from_slice(&own[bytes.clone()]);
            copy
        };
        (active.transfers, active.age_ticks) = (active.transfers + 1, 0);
        let io = Io {
            direction,
            offset: address,
            len: bytes.len(),
            buf,
            tag: self.transfers.insert(Transfer {
                job,
                start,
                started_micros: self.clock.now_micros(),
            }),
        };
        self.heartbeat.around(|| self.device.submit(io));
    }

    /// Runs the job's computation, after its reads if it had any, and submits its writes.
    fn execute(&mut self, job: usize) {
        let ActiveJob { work, outcome, .. } = &mut self.active[job];
        match work.execute(&self.hasher, &mut self.scratch, outcome) {
            JobWrites::None => {}
            JobWrites::Prefix { address, len } => {
                self.transfer(job, Direction::Write, address, 0..len)
            }
            JobWrites::Ranges { address, ranges } => {
                for range in ranges.into_iter().rev() {
                    self.transfer(job, Direction::Write, address + range.start as u64, range);
                }
            }
        }
        self.finish_if_done(job);
    }

    fn finish_if_done(&mut self, job: usize) {
        if self.active[job].transfers == 0 {
            let ActiveJob {
                shard,
                id,
                work,
                outcome,
                ..
            } = self.active.remove(job);
            let content = JobContent::Work { id, work, outcome };
            self.done.push_back(Job { shard, content });
        }
    }

    /// Advances the jobs whose transfers have completed, and starts queued transfers. True if any
    /// transfer completed. It must be called at least every
    /// [`SUPERVISE_EVERY_MILLIS`](crate::SUPERVISE_EVERY_MILLIS) while the flusher is not [idle](Self::is_idle).
    pub fn poll(&mut self) -> bool {
        let mut has_progressed = false;
        while let Some(Completion { io, result }) = self.heartbeat.around(|| self.device.poll()) {
            has_progressed = true;
            let transfer = self.transfers.remove(io.tag);
            let ActiveJob {
                work,
                outcome,
                transfers,
                ..
            } = &mut self.active[transfer.job];
            *transfers -= 1;
            match (transfer.start, io.direction) {
                (0, _) => *work.buffer() = io.buf,
                (start, Direction::Read) => {
                    work.buffer()[start..][..io.len].copy_from_slice(&io.buf[..io.len])
                }
                (_, Direction::Write) => {}
            }
            match io.direction {
                Direction::Read => {
                    outcome.read_addresses = io.offset..io.offset + io.len as u64;
                    outcome.reads += 1;
                    outcome.read_bytes += io.len;
                    outcome.read_error = result.err();
                    self.read_or_execute(transfer.job);
                }
                Direction::Write => {
                    let micros = self.clock.now_micros() - transfer.started_micros;
                    outcome.write_micros = outcome.write_micros.max(micros);
                    outcome.writes += 1;
                    outcome.written_bytes += io.len;
                    if let Err(error) = result {
                        outcome.write_error = Some(error);
                        outcome.failed_addresses = io.offset..io.offset + io.len as u64;
                    }
                    self.finish_if_done(transfer.job);
                }
            }
        }
        self.heartbeat.around(|| self.device.start());
        if !self.is_idle() && self.ticker.tick(self.clock.now_micros()) {
            self.age_jobs();
        }
        has_progressed
    }

    fn age_jobs(&mut self) {
        for (_, job) in &mut self.active {
            job.age_ticks = job.age_ticks.saturating_add(1);
            if job.age_ticks == OVERDUE_TICKS {
                self.done
                    .push_back(Job::notice(job.shard, Notice::Overdue(job.id)));
            }
        }
    }

    /// A finished job or a notice, to be passed to its shard in this order.
    pub fn next_done(&mut self) -> Option<Job> {
        self.done.pop_front()
    }
}
