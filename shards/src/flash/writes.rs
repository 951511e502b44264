//! Taking an evicted item: whether there is room, and which engine it goes to.

use super::Flash;
use super::pair::Pair;
use crate::dram::Victim;
use crate::events::Loss;
use crate::item::record::Kind;

/// Why flash does not take an evicted item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// It is to stay in DRAM until there is room.
    Wait,
    Lose(Loss),
}

impl Flash {
    /// Whether to wait before invalidating anything, for want of room for so many `tombstones`.
    #[inline]
    pub fn must_wait_to_invalidate(&self, tombstones: usize) -> bool {
        let has_room = |pair: &Pair| pair.small.has_room_for_tombstones(tombstones);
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

    /// Takes an item that DRAM evicts, or says why not.
    pub fn spill(&mut self, victim: &Victim<'_>) -> Result<(), Refusal> {
        let (hash, record) = (victim.hash, &victim.record);
        if self.is_off {
            return Err(Refusal::Lose(Loss::Evicted));
        } else if self.clearing.is_some() {
            return Err(Refusal::Lose(Loss::Cleared));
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
        let metrics = self.pairs[number].metrics(is_large);
        let Some(loss) = refusal else {
            metrics.counters.items_admitted.add(1);
            metrics.counters.bytes_admitted.add(record.payload_bytes());
            (metrics.counters.item_bytes).record(record.payload_bytes() as u64);
            return Ok(());
        };
        // One piece would cost its whole item, so it waits for any device that is still answering.
        let waits =
            self.wait_when_busy || (record.meta.kind == Kind::Piece && !self.has_overdue_job());
        if waits && loss == Loss::FlashBusy {
            self.has_small_pieces |= !is_large;
            return Err(Refusal::Wait);
        }
        metrics.count_for_engine(loss, 1);
        Err(Refusal::Lose(loss))
    }
}
