//! The way of an evicted item to the device: whether there is room, which engine takes it, the
//! jobs that write it, and the flushes that wait for those.

use super::health::Check;
use super::job::{Job, Outcome, Work};
use super::pair::Pair;
use super::{Flash, READ_TIMEOUT_TICKS};
use crate::dram::Victim;
use crate::ledger::Loss;
use crate::record::{Kind, Record};
use crate::{Answer, KeyHash, Ticket};

const MAX_FLUSH_WAITERS: usize = 64;

impl Flash {
    /// Whether a write should wait before it invalidates anything.
    #[inline]
    pub fn must_wait_to_invalidate(&self) -> bool {
        let has_room = |pair: &Pair| pair.small.has_room_for_tombstone();
        self.wait_when_busy && !self.is_off && !self.pairs.iter().all(has_room)
    }

    /// Whether a writer that had to wait would get further now.
    pub fn has_write_room(&self) -> bool {
        let waits_for_small = self.wait_when_busy || self.has_small_pieces;
        let has_room =
            |pair: &Pair| pair.large.has_room() && (!waits_for_small || pair.small.has_room());
        self.is_off
            || self.pairs.iter().all(has_room)
            || (!self.wait_when_busy && self.has_overdue_job())
    }

    fn has_overdue_job(&self) -> bool {
        self.jobs
            .front()
            .is_some_and(|&(_, age)| age >= READ_TIMEOUT_TICKS)
    }

    /// Whether `victim` came from flash and is still there, so that evicting it writes nothing.
    pub fn still_holds(&self, victim: &Victim<'_>) -> bool {
        if !victim.is_clean || !self.is_serving() {
            return false;
        }
        let pair = &self.pairs[self.select(victim.record.pool, victim.record.key)];
        match pair.is_large(&victim.record) {
            true => pair.large.still_holds(victim.hash),
            false => pair.small.may_hold(victim.hash),
        }
    }

    /// Takes an item that DRAM evicts, or says why not: it is to be lost, or with `None` to wait.
    pub fn spill(&mut self, victim: &Victim<'_>) -> Result<(), Option<Loss>> {
        let (hash, record) = (victim.hash, &victim.record);
        if self.is_off {
            return Err(Some(Loss::Evicted));
        } else if self.clearing.is_some() {
            return Err(Some(Loss::Cleared));
        }
        let number = self.select(record.pool, record.key);
        let (pair, sequence) = (&mut self.pairs[number], &mut self.sequence);
        let is_large = pair.is_large(record);
        let refusal = match is_large {
            true if !pair.large.fits(record) => Some(Loss::FlashTooLarge),
            true => (!pair.large.append(hash, record, sequence)).then_some(Loss::FlashBusy),
            false => (!pair.small.put(hash, record, sequence)).then_some(Loss::FlashBusy),
        };
        self.store.commit();
        let books = self.pairs[number].books(is_large);
        let Some(loss) = refusal else {
            books.counters.items_admitted.add(1);
            books.counters.bytes_admitted.add(record.payload_bytes());
            (books.counters.item_bytes).record(record.payload_bytes() as u64);
            return Ok(());
        };
        // One piece would cost its whole item, so it waits for any device that is still answering.
        let waits =
            self.wait_when_busy || (record.meta.kind == Kind::Piece && !self.has_overdue_job());
        if waits && loss == Loss::FlashBusy {
            self.has_small_pieces |= !is_large;
            return Err(None);
        }
        books.count_for_engine(loss, 1);
        Err(Some(loss))
    }

    /// The next job for the flush executor, on behalf of `shard`.
    pub fn next_job(&mut self, shard: usize) -> Option<Job> {
        if self.is_off {
            return None;
        }
        let now_millis = || self.clock.now_millis();
        let (pair, work) = self
            .pairs
            .iter_mut()
            .enumerate()
            .find_map(|(number, pair)| {
                let work = (pair.large.next_work()).or_else(|| pair.small.next_work(now_millis))?;
                Some((number, work))
            })?;
        self.store.commit();
        let id = self.sequence.next();
        self.jobs.push_back((id, 0));
        Some(Job {
            shard,
            id,
            pair,
            work,
            outcome: Outcome::default(),
        })
    }

    /// Takes in a job's result. `mark_dirty` is told of the copies that it cost, and says whether
    /// DRAM has the item.
    pub fn finish_job(&mut self, job: Job, mark_dirty: impl Fn(KeyHash) -> bool) {
        self.jobs.retain(|&(other, _)| other != job.id);
        self.count_transfers(&job);
        if self.is_off {
            return;
        }
        let Job {
            pair,
            work,
            outcome,
            ..
        } = job;
        if outcome.read_bytes > 0 && self.note_transfer(Check::Read, outcome.read_error.as_ref()) {
            self.note_checksum(!outcome.is_damaged);
        }
        if outcome.writes > 0 {
            self.note_transfer(Check::Write, outcome.write_error.as_ref());
        }
        let (ledger, clock, mut departed) = (&self.ledger, &self.clock, Vec::new());
        let mut copy_lost = |hash: KeyHash, untold: Option<(Record<'_>, Loss)>| {
            if let (false, Some((record, loss))) = (mark_dirty(hash), untold)
                && ledger.has_listener()
            {
                let is_expired = record
                    .meta
                    .expiry
                    .is_some_and(|expiry| clock.has_passed(expiry));
                ledger.tell_of(&record, if is_expired { Loss::Expired } else { loss });
                departed.push(hash);
            }
        };
        let Pair { large, small, .. } = &mut self.pairs[pair];
        let (is_large, is_written) = (work.is_for_large_items(), outcome.write_error.is_none());
        match work {
            Work::Append(append) => large.finish(append, is_written),
            Work::Scan(scan) => large.finish_scan(scan),
            Work::Page(page) => small.finish_page(page, is_written),
            Work::Merge(merge) => small.finish_merge(merge, &outcome, &mut copy_lost),
        }
        if is_large {
            let context = (&self.hasher, clock.now_millis());
            large.reclaim_scanned(context, &mut self.sequence, &mut copy_lost);
        }
        self.store.commit();
        // An item that the listener has been told of must not come back by a read in flight.
        departed
            .into_iter()
            .for_each(|hash| self.outdate_reads(hash));
        while let Some(&id) = self.parked.last() {
            self.retry(id);
        }
        self.answer_flushes();
    }

    fn count_transfers(&self, job: &Job) {
        let (counters, outcome) = (&self.ledger.counters, &job.outcome);
        counters.flash_reads.add(outcome.read_bytes.min(1));
        counters.flash_bytes_read.add(outcome.read_bytes);
        counters.flash_writes.add(outcome.writes);
        counters.flash_bytes_written.add(outcome.written_bytes);
        let engine = &self.pairs[job.pair]
            .books(job.work.is_for_large_items())
            .counters;
        engine.bytes_read.add(outcome.read_bytes);
        engine.bytes_written.add(outcome.written_bytes);
        if outcome.writes > 0 {
            engine.write_micros.record(outcome.write_micros);
        }
    }

    pub fn can_flush(&self) -> bool {
        self.flushes.len() < MAX_FLUSH_WAITERS
    }

    /// Has all that waits for a buffer or a page to fill written as it is.
    pub(super) fn seal(&mut self) {
        for pair in &mut self.pairs {
            pair.large.seal(&mut self.sequence);
            pair.small.flush(&mut self.sequence);
        }
        self.store.commit();
    }

    /// Answers `ticket` once all that is queued now has been written or given up.
    pub fn flush(&mut self, ticket: Ticket) {
        self.seal();
        self.flushes.push_back((self.sequence.next(), ticket));
        self.answer_flushes();
    }

    pub(super) fn answer_flushes(&mut self) {
        let unwritten = self.pairs.iter().filter_map(Pair::oldest_unwritten);
        let oldest = unwritten.min().filter(|_| !self.is_off);
        while let Some(&(sequence, ticket)) = self.flushes.front()
            && oldest.is_none_or(|oldest| oldest > sequence)
        {
            self.flushes.pop_front();
            self.answers
                .push_back((ticket, KeyHash::default(), Answer::Flushed));
        }
    }
}
