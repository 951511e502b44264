//! Writing items to flash while they stay in DRAM: one key's item for a write-through, or every item. A copied
//! item is clean, like one that was promoted. The admission policy is not asked.

use super::hybrid::Tiers;
use super::lower::is_expired;
use crate::call::Blocked;
use crate::item::key::{Key, KeyHash, PoolId};
use crate::item::manifest::Manifest;
use crate::raw::{ChunkRef, Flag};

/// A step ends once it has looked at this many items, or has copied this many bytes.
const ITEMS_PER_STEP: usize = 256;
const BYTES_PER_STEP: usize = 1 << 20;

/// Counts the work of one step.
#[derive(Default)]
struct StepWork {
    items: usize,
    bytes: usize,
}

impl StepWork {
    /// Fails once the step has done its share.
    fn check(&self) -> Result<(), Blocked> {
        match self.items < ITEMS_PER_STEP && self.bytes < BYTES_PER_STEP {
            true => Ok(()),
            false => Err(Blocked::Yield),
        }
    }
}

/// How far the copying of every item has come. It goes by ranges of keys, so that an item cannot be missed by
/// moving in memory.
pub(crate) struct DramCopy {
    /// The pools that are left, each with how many leading bits the positions in one of its ranges share.
    pools: Vec<(PoolId, u32)>,
    /// How many ranges of the last of `pools` are done.
    ranges: u64,
    /// The items of the current range that are left.
    hashes: Vec<KeyHash>,
}

impl DramCopy {
    pub fn new(tiers: &Tiers) -> Self {
        let pools = tiers.dram.pool_ids();
        Self {
            pools: (pools.map(|pool| (pool, tiers.dram.walk_steps(pool).ilog2()))).collect(),
            ranges: 0,
            hashes: Vec::new(),
        }
    }

    /// Takes one step. It succeeds once every item has been queued for flash.
    pub fn step(&mut self, tiers: &mut Tiers) -> Result<(), Blocked> {
        let mut work = StepWork::default();
        while let Some(&(pool, bits)) = self.pools.last() {
            work.check()?;
            if let Some(&hash) = self.hashes.last() {
                for chunk in tiers.dram.chunks_with_hash(pool, hash) {
                    tiers.copy_to_flash(pool, (chunk, hash), &mut work)?;
                }
                self.hashes.pop();
            } else if self.ranges >> bits == 0 {
                // Ranges in their own order would bring all the items of one log partition at once.
                let records = (tiers.dram).records_near(pool, self.ranges.reverse_bits(), bits);
                (self.hashes).extend(records.map(|record| record.key(&tiers.hasher).hash));
                self.ranges += 1;
                work.items += 1;
            } else {
                self.pools.pop();
                self.ranges = 0;
            }
        }
        Ok(())
    }
}

impl Tiers {
    /// Takes one step of copying the item of `key`, which has just been written, unless the write budget is
    /// spent. `copied_pieces` counts the pieces that earlier steps have dealt with.
    pub fn write_through(&mut self, key: Key<'_>, copied_pieces: &mut u32) -> Result<(), Blocked> {
        let (clock, events) = (self.lower.clock.as_ref(), &self.lower.events);
        let has_budget = *copied_pieces > 0 || self.lower.admission.has_budget(clock, events);
        let Some(chunk) = self.dram.find(key).filter(|_| has_budget) else {
            return Ok(());
        };
        let (arena, mut work) = (self.dram.arena(), StepWork::default());
        if let Some(chain) = Manifest::of(arena.meta(chunk).kind, arena.value(chunk)) {
            while *copied_pieces < chain.count() {
                work.check()?;
                let piece = self.piece_key(key.pool, chain.id, *copied_pieces);
                if let Some(chunk) = self.dram.find(piece.key()) {
                    self.copy_to_flash(key.pool, (chunk, piece.key().hash), &mut work)?;
                }
                *copied_pieces += 1;
            }
        }
        self.copy_to_flash(key.pool, (chunk, key.hash), &mut work)
    }

    /// Queues the item in `chunk` for flash, unless flash has it already or cannot take it at all.
    fn copy_to_flash(
        &mut self,
        pool: PoolId,
        (chunk, hash): (ChunkRef, KeyHash),
        work: &mut StepWork,
    ) -> Result<(), Blocked> {
        let Some(flash) = &mut self.lower.flash else {
            return Ok(());
        };
        let arena = self.dram.arena();
        let (header, record) = (arena.header(chunk), arena.record(pool, chunk));
        work.items += 1;
        let is_needed = !(is_expired(record.meta.expiry, self.lower.clock.as_ref())
            || (header.is(Flag::Clean) && flash.still_holds(hash, &record)));
        if is_needed && flash.insert_copy(hash, &record)? {
            header.set(Flag::OnFlash, true);
            header.set(Flag::Clean, true);
            self.lower.admission.note_accepted(&record);
            work.bytes += record.encoded_bytes();
        }
        Ok(())
    }
}
