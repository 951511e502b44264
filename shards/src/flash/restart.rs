//! Flash across a restart. All that says what it holds is in one [`IndexStore`], which is committed
//! before a write returns and before a job leaves. So a later run finds those tables as they were
//! between two operations, and has only to give up what was on its way to the device.

use super::pair::Pair;
use super::{Flash, Refusal};
use crate::dram::Victim;

/// The share of each engine that closing may fill. More would push out what it wrote first, which
/// is the hottest; and buckets fill unevenly.
const CLOSING_PERCENT: [usize; 2] = [60, 90];

impl Flash {
    /// Counts what the tables hold, and gives up what had not reached the device.
    pub(super) fn recover(&mut self) {
        for Pair { large, small, .. } in &mut self.pairs {
            large.recover(&self.store);
            small.recover(&self.store, &mut self.sequence);
        }
    }

    /// Notes whether the tables have stopped following the writes, as they do while flash is off
    /// or half cleared. A later run must then not use them.
    pub(super) fn note_standing(&mut self) {
        self.header.set_abandoned(!self.is_serving());
        self.store.commit();
    }

    /// From now on nothing is dropped for want of a buffer.
    pub fn start_closing(&mut self) {
        self.wait_when_busy = true;
        for pair in &mut self.pairs {
            let sizes = [
                pair.metrics(false).counters.capacity_bytes.get() as usize,
                pair.large.lasting_bytes(),
            ];
            pair.closing_room = [0, 1].map(|engine| sizes[engine] * CLOSING_PERCENT[engine] / 100);
        }
    }

    /// Whether [`save`](Self::save) would still write anything.
    pub fn can_save(&self) -> bool {
        self.is_serving() && self.pairs.iter().any(|pair| pair.closing_room != [0; 2])
    }

    /// Takes or drops an item of a cache that is closing. False if it has to wait.
    pub fn save(&mut self, victim: &Victim<'_>) -> bool {
        let (record, bytes) = (&victim.record, victim.record.encoded_bytes());
        let number = self.select(record.pool, record.key);
        let engine = usize::from(self.pairs[number].is_large(record));
        if self.still_holds(victim) {
            return true;
        }
        let room = self.pairs[number].closing_room[engine].checked_sub(bytes);
        if room.is_some() && self.spill(victim) == Err(Refusal::Wait) {
            return false;
        }
        self.pairs[number].closing_room[engine] = room.unwrap_or(0);
        true
    }

    /// Has all that is queued written. True once it has been, and no transfer is in flight.
    pub fn finish_writes(&mut self) -> bool {
        self.seal();
        let is_written = self
            .pairs
            .iter()
            .all(|pair| pair.oldest_unwritten().is_none());
        (is_written || self.is_off) && self.is_idle()
    }
}
