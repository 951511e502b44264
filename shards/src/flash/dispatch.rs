//! The shard's side of its jobs: handing them out, taking in their results, and the flushes that
//! wait for those.

use super::Flash;
use super::health::Check;
use super::job::{Job, Outcome, Work};
use super::pair::Pair;
use crate::events::Loss;
use crate::item::record::Record;
use crate::{Answer, KeyHash, Ticket};

const MAX_FLUSH_WAITERS: usize = 64;

impl Flash {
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
        let (events, clock, mut departed) = (&self.events, &self.clock, Vec::new());
        let mut copy_lost = |hash: KeyHash, untold: Option<(Record<'_>, Loss)>| {
            if let (false, Some((record, loss))) = (mark_dirty(hash), untold)
                && events.has_listener()
            {
                let is_expired = record
                    .meta
                    .expiry
                    .is_some_and(|expiry| clock.has_passed(expiry));
                events.notify_of(&record, if is_expired { Loss::Expired } else { loss });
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
        let (counters, outcome) = (&self.events.counters, &job.outcome);
        counters.flash_reads.add(outcome.read_bytes.min(1));
        counters.flash_bytes_read.add(outcome.read_bytes);
        counters.flash_writes.add(outcome.writes);
        counters.flash_bytes_written.add(outcome.written_bytes);
        let engine = &self.pairs[job.pair]
            .metrics(job.work.is_for_large_items())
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
