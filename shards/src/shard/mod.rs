//! One shard, and the polling that moves its work along.
//!
//! Each call does a bounded amount of work and takes effect at once or not at all. What must
//! wait for the device is given a [`Ticket`], and is answered from a later [`Shard::poll`].
//! Operations that depend on what a key holds are transactions, in `txn.rs`. A shard is made in
//! `restart.rs`.

mod calls;
mod chain;
mod clear;
mod draft;
mod edit;
mod get;
mod lending;
mod loads;
mod reader;
mod restart;
mod session;
mod tiers;
mod txn;
mod walk;
mod workers;
mod write;

use std::rc::Rc;
use std::time::Duration;

use slabtier_io::Device;

pub(crate) use calls::Part;
pub use calls::{Answer, Blocked, Failure, Found, Lookup, Stop, Ticket};

pub use chain::{Pieces, Value};
pub use draft::{Draft, Payload};
pub use edit::Editor;
pub use lending::SUPERVISE_EVERY_MILLIS;
pub use loads::Load;
pub use reader::{DirectRead, PoolReader, WhenFull};
pub use restart::{Closing, first_serial_at};
pub use session::Session;
pub use tiers::READS_PER_POLL;
pub use txn::{Access, Condition, Ttl, Txn};

use crate::admission::AdmissionController;
use crate::dram::{Dram, ShutdownFlush};
use crate::events::{Event, ShardEvents};
use crate::flash::Flash;
use crate::{Clock, CompactSets, Expiry, Job, KeyHasher, ShardConfig, Version};
use chain::OrphanedChains;
use clear::Clearing;
use get::FlashLookup;
use loads::Loads;

/// One partition of the cache.
pub struct Shard {
    dram: Dram,
    flash: Option<Box<Flash>>,
    clock: Rc<dyn Clock>,
    events: Rc<ShardEvents>,
    compact: Vec<CompactSets>,
    admission: AdmissionController,
    loads: Loads,
    orphans: OrphanedChains,
    clearing: Option<Clearing>,
    /// While DRAM's items are being written at close.
    shutdown_flush: Option<ShutdownFlush>,
    /// The last number given out, as a version or as a chain's id or revision.
    serial: u64,
    /// How many items had been written when a borrower last took in every reader's hits.
    writes_at_last_hits: u64,
    hasher: KeyHasher,
    config: ShardConfig,
}

impl Shard {
    #[inline]
    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    #[inline]
    fn next_version(&mut self) -> Option<Version> {
        self.config.versions.then(|| self.next_serial().into())
    }

    #[inline]
    fn expiry_after(&self, ttl: Option<Duration>) -> Option<Expiry> {
        ttl.map(|ttl| Expiry::after(ttl, self.clock.as_ref()))
    }

    /// This shard's part of the `nth` compact cache.
    #[inline(always)]
    pub fn compact(&mut self, nth: usize) -> &mut CompactSets {
        &mut self.compact[nth]
    }

    /// Has `ticket` answered when what is queued for flash now has reached the device. Returns
    /// false if there is no flash, and so nothing to wait for.
    pub fn flush(&mut self, ticket: Ticket) -> Result<bool, Blocked> {
        match &mut self.flash {
            None => return Ok(false),
            Some(flash) if flash.can_flush() => flash.flush(ticket),
            Some(_) => return Err(Blocked::OnWaiters),
        }
        Ok(true)
    }

    /// Whether a call that was `blocked` is worth making again.
    pub fn is_unblocked(&self, blocked: Blocked) -> bool {
        self.flash.as_ref().is_none_or(|flash| match blocked {
            Blocked::Briefly => true,
            Blocked::OnWaiters => flash.has_read_room() && flash.can_flush(),
            Blocked::OnWrites => flash.has_write_room(),
        })
    }

    /// Tells DRAM the time, by which it ages its items, and returns it.
    #[inline]
    pub fn note_time(&mut self) -> u64 {
        let now_millis = self.clock.rough_millis();
        self.dram.set_time(now_millis);
        now_millis
    }

    /// Takes in buffered hits, dropped handles and finished reads, and starts queued ones. True if another
    /// call may find more to do. While I/O is in flight, call it at least every 100 ms.
    pub fn poll(&mut self) -> bool {
        self.poll_reading(READS_PER_POLL)
    }

    /// The same, with another limit on the reads that it takes in.
    pub fn poll_reading(&mut self, reads: usize) -> bool {
        self.note_time();
        self.apply_hits();
        self.dram.collect_released()
            | self.free_doomed_pieces()
            | self.clear_step()
            | self.finish_reads(reads)
    }

    /// A job for the flush executor, marked as coming from `shard`.
    #[inline]
    pub fn next_job(&mut self, shard: usize) -> Option<Job> {
        self.flash.as_mut()?.next_job(shard)
    }

    /// Takes back a job that the flush executor has done.
    pub fn finish_job(&mut self, job: Job) {
        let flash = self.flash.as_mut().expect("only flash makes jobs");
        flash.finish_job(job, |hash| self.dram.mark_dirty(hash));
    }

    /// The device that this shard reads from, to wait on.
    pub fn device(&self) -> Option<&dyn Device> {
        self.flash.as_ref().map(|flash| flash.device())
    }

    /// Whether no read is in flight and no job is out.
    pub fn is_idle(&self) -> bool {
        self.flash.as_ref().is_none_or(|flash| flash.is_idle())
    }

    /// The events since the last call, if the journal is on.
    pub fn take_journal(&self) -> Vec<Event> {
        self.events.take_journal()
    }

    /// Panics if an invariant is broken. It visits every item, so it is for tests.
    pub fn validate(&self) {
        self.dram.validate();
        self.flash.iter().for_each(|flash| flash.validate());
    }
}
