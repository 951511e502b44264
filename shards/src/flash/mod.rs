//! The flash tier of one shard: its pairs of engines, the reads in flight, and the jobs that are out.
//!
//! Two rules keep it from ever serving an old value. A write to a key invalidates the key's
//! flash copy before it returns, whatever then becomes of the new value. And a miss is final:
//! where a copy cannot be read, it is invalidated before the miss is reported.

mod config;
mod dispatch;
mod flusher;
mod format;
mod health;
mod job;
mod large;
mod location;
mod lookup;
mod metrics;
mod pair;
mod reads;
mod restart;
mod select;
mod small;
mod store_layout;
mod superblock;
mod supervise;
#[cfg(test)]
mod tests;
mod walk;
mod writes;

use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

use slabtier_io::Device;

pub use config::*;
pub use flusher::Flusher;
pub use format::FORMAT_VERSION;
pub use job::Job;
pub use large::{Reclaim, Reinsertion};
pub(crate) use lookup::{Fetch, Loaded};
pub use select::Selector;
pub(crate) use small::staging_journal_name;
pub use superblock::{Superblock, SuperblockError};
pub(crate) use walk::Place;
pub(crate) use writes::Refusal;

use crate::events::ShardEvents;
use crate::persistence::{ColdReason, Resume, ShardDir};
use crate::raw::IndexStore;
use crate::{Answer, Clock, KeyHash, KeyHasher, Ticket};
use health::Health;
use location::{Engine, Location, ReadPlan, Sequence};
use pair::Pair;
use reads::{ReadId, Reads};
use small::StagingJournal;
use store_layout::TierHeader;

const CLEAR_PARTS_PER_STEP: usize = 1024;

pub(crate) struct Flash {
    pub store: IndexStore,
    header: TierHeader,
    pairs: Vec<Pair>,
    selector: Option<Selector>,
    reads: Reads,
    /// Reads that wait for a write, and are retried when any job comes back.
    parked: Vec<ReadId>,
    device: Box<dyn Device>,
    /// The id and the age in ticks of each job that is out, oldest first.
    jobs: VecDeque<(u64, u32)>,
    sequence: Sequence,
    flushes: VecDeque<(u64, Ticket)>,
    /// With the hash of the key that each is about.
    pub answers: VecDeque<(Ticket, KeyHash, Answer)>,
    health: Health,
    next_tick_micros: u64,
    /// A read is overdue, so gets miss rather than queue up behind it.
    is_stalled: bool,
    is_off: bool,
    /// The pair and the part that a clear has come to. Until it is done, flash seems empty and
    /// takes nothing.
    clearing: Option<(usize, usize)>,
    wait_when_busy: bool,
    /// Pieces of chains, which always wait for room, have been small items.
    has_small_pieces: bool,
    hasher: KeyHasher,
    clock: Rc<dyn Clock>,
    events: Rc<ShardEvents>,
}

impl Flash {
    /// The tier, with what `resume` leads to, and why it is empty if it is.
    pub fn open(
        config: &FlashConfig,
        device: Box<dyn Device>,
        hasher: KeyHasher,
        clock: Rc<dyn Clock>,
        events: Rc<ShardEvents>,
        resume: &Resume<'_>,
    ) -> io::Result<(Self, Option<ColdReason>)> {
        let (store, header, cold) = config.open_store(resume)?;
        let request = FlashRequest {
            cache_id: header.cache_id(),
            ..config.request.clone()
        };
        let (mut pairs, mut address) = (Vec::new(), config.request.offset);
        for (number, pair) in config.pairs.iter().enumerate() {
            let open =
                |home: &ShardDir| StagingJournal::open(home, number, pair.small.staged_bytes);
            let mirror = resume.home.as_ref().map(open).transpose()?;
            pairs.push(Pair::new(pair, &request, address, &events, &store, mirror)?);
            address += pair.bytes() as u64;
        }
        let counters =
            |pair: &Pair| [false, true].map(|is_large| pair.metrics(is_large).counters.clone());
        (events.counters.pairs).get_or_init(|| pairs.iter().map(counters).collect());
        let mut flash = Self {
            store,
            header,
            pairs,
            selector: config.request.selector.clone(),
            reads: Reads::new(config.reads),
            parked: Vec::new(),
            device,
            jobs: VecDeque::new(),
            sequence: Sequence::default(),
            flushes: VecDeque::new(),
            answers: VecDeque::new(),
            health: Health::default(),
            next_tick_micros: 0,
            is_stalled: false,
            is_off: false,
            clearing: None,
            hasher,
            wait_when_busy: config.request.wait_when_busy,
            has_small_pieces: false,
            clock,
            events,
        };
        if cold.is_none() {
            flash.recover();
        }
        flash.store.commit();
        Ok((flash, cold))
    }

    pub fn device(&self) -> &dyn Device {
        self.device.as_ref()
    }

    /// Whether there is no read and no job out.
    pub fn is_idle(&self) -> bool {
        self.reads.is_idle() && self.jobs.is_empty()
    }

    #[inline]
    fn is_serving(&self) -> bool {
        !self.is_off && self.clearing.is_none()
    }

    /// False if a get of a key with `hash` would certainly miss.
    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        self.is_serving()
            && (self.pairs.iter().any(|pair| pair.may_hold(hash))
                || self.reads.find_hash(hash).is_some())
    }

    /// Makes sure that nothing stored for a key with `hash` is ever returned.
    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash) {
        if self.is_off {
            return self.outdate_reads(hash);
        }
        for pair in &mut self.pairs {
            pair.invalidate(hash, &mut self.sequence);
        }
        self.store.commit();
        self.outdate_reads(hash);
    }

    /// Throws away what has been or is being read for keys with `hash`.
    #[inline]
    fn outdate_reads(&mut self, hash: KeyHash) {
        while let Some(id) = self.reads.find_hash(hash) {
            self.retry(id);
        }
        self.outdate_answers(|other| other == hash);
    }

    /// Makes a miss final: an answer that still waits may have the item from a place since lost.
    #[inline]
    pub fn make_miss_final(&mut self, hash: KeyHash) {
        self.store.commit();
        self.outdate_answers(|other| other == hash);
    }

    /// Delivering one answer can run a write, and those that wait behind it must stay current.
    #[inline]
    fn outdate_answers(&mut self, is_outdated: impl Fn(KeyHash) -> bool) {
        for (_, hash, answer) in &mut self.answers {
            if matches!(answer, Answer::Got(_) | Answer::Part(_)) && is_outdated(*hash) {
                *answer = Answer::Retry;
            }
        }
    }

    /// Starts forgetting everything, or starts over.
    pub fn start_clearing(&mut self) {
        if !self.is_off {
            self.clearing = Some((0, 0));
            self.note_standing();
            self.pairs.iter_mut().for_each(|pair| pair.large.drop_all());
            (0..self.reads.depth()).for_each(|id| self.retry(id));
        }
        self.outdate_answers(|_| true);
    }

    /// Goes on forgetting. True when all is forgotten, and flash serves again.
    pub fn clear_step(&mut self) -> bool {
        let Some((number, mut part)) = self.clearing.filter(|_| !self.is_off) else {
            return true;
        };
        let Pair { large, small, .. } = &mut self.pairs[number];
        let (first, parts, mut work) = (part, small.parts().max(large.slot_count()), 0);
        while part < parts && work < CLEAR_PARTS_PER_STEP {
            work += if part < small.parts() {
                small.clear_part(part)
            } else {
                1
            };
            part += 1;
        }
        large.sweep_slots(part - first);
        self.clearing = match part < parts {
            true => Some((number, part)),
            false => (number + 1 < self.pairs.len()).then_some((number + 1, 0)),
        };
        self.note_standing();
        self.clearing.is_none()
    }

    pub fn validate(&self) {
        self.reads.validate();
        let mut sum = 0;
        for Pair { large, small, .. } in &self.pairs {
            for (metrics, items) in [
                (&large.metrics, large.validate()),
                (&small.metrics, small.validate()),
            ] {
                let expected = if self.is_off { 0 } else { items as u64 };
                assert_eq!(metrics.counters.items.get(), expected);
                sum += expected;
            }
        }
        assert_eq!(self.events.counters.flash_items.get(), sum);
    }
}
