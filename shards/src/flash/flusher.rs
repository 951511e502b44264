//! The flush executor's state machine. It checksums and writes region buffers, rewrites buckets,
//! and reads regions that are to be reclaimed. It owns no index: results go back to the shards inside their jobs.

use std::collections::VecDeque;
use std::mem;

use slabtier_io::{Completion, Device, Direction, Io, PAGE_BYTES};

use super::job::{Job, Scratch, Work};
use crate::KeyHasher;

/// Does the jobs of any number of shards. Each shard bounds how many it has out.
pub struct Flusher {
    device: Box<dyn Device>,
    hasher: KeyHasher,
    /// Jobs with a transfer in flight, by its tag.
    active: Vec<Option<Job>>,
    free_tags: Vec<usize>,
    done: VecDeque<Job>,
    scratch: Scratch,
}

impl Flusher {
    /// `device` must be as deep as the shards' `write_depth`s together.
    pub fn new(device: Box<dyn Device>, hasher: KeyHasher) -> Self {
        Self {
            device,
            hasher,
            active: Vec::new(),
            free_tags: Vec::new(),
            done: VecDeque::new(),
            scratch: Scratch::default(),
        }
    }

    /// The device, to wait on.
    pub fn device(&self) -> &dyn Device {
        self.device.as_ref()
    }

    /// Whether no transfer is in flight.
    pub fn is_idle(&self) -> bool {
        self.free_tags.len() == self.active.len()
    }

    /// Begins `job`. Its transfer starts at the next [`poll`](Self::poll).
    pub fn accept(&mut self, mut job: Job) {
        match &mut job.work {
            Work::Append(append) => {
                let len = append.finish_buffer();
                self.transfer(job, Direction::Write, len);
            }
            Work::Merge(merge) if merge.has_items => {
                self.transfer(job, Direction::Read, PAGE_BYTES);
            }
            Work::Merge(_) => self.after_read(job),
            Work::Scan(scan) => {
                let len = scan.buf.len();
                self.transfer(job, Direction::Read, len);
            }
        }
    }

    fn transfer(&mut self, mut job: Job, direction: Direction, len: usize) {
        let (buf, offset) = job.work.buffer();
        let buf = mem::take(buf);
        let tag = self.free_tags.pop().unwrap_or_else(|| {
            self.active.push(None);
            self.active.len() - 1
        });
        self.active[tag] = Some(job);
        self.device.submit(Io {
            direction,
            offset,
            len,
            buf,
            tag,
        });
    }

    fn after_read(&mut self, mut job: Job) {
        let outcome = &mut job.outcome;
        let was_read = outcome.read_bytes > 0 && outcome.read_error.is_none();
        let needs_write = match &mut job.work {
            Work::Merge(merge) => merge.apply(was_read, &self.hasher, &mut self.scratch, outcome),
            Work::Scan(scan) if was_read => {
                scan.parse();
                false
            }
            Work::Scan(_) | Work::Append(_) => false,
        };
        if needs_write {
            self.transfer(job, Direction::Write, PAGE_BYTES);
        } else {
            self.done.push_back(job);
        }
    }

    /// Moves on the jobs whose transfers have finished. True if there were any.
    pub fn poll(&mut self) -> bool {
        let mut has_progressed = false;
        while let Some(Completion { io, result }) = self.device.poll() {
            has_progressed = true;
            let mut job = self.active[io.tag].take().expect("the transfer is ours");
            self.free_tags.push(io.tag);
            *job.work.buffer().0 = io.buf;
            match io.direction {
                Direction::Read => {
                    (job.outcome.read_bytes, job.outcome.read_error) = (io.len, result.err());
                    self.after_read(job);
                }
                Direction::Write => {
                    (job.outcome.written_bytes, job.outcome.write_error) = (io.len, result.err());
                    self.done.push_back(job);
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
