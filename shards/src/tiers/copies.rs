//! Writing items to flash while they stay in DRAM: one key's item for a write-through, or every item. A copied
//! item is clean, like one that was promoted. The admission policy is not asked.

use std::sync::Arc;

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
    /// The pools that are left.
    pools: Vec<PoolId>,
    /// For the last of `pools`: how many ranges are done, and how many leading bits a range's positions share.
    ranges: u64,
    bits: u32,
    /// The items of the current range that are left.
    hashes: Vec<KeyHash>,
}

impl DramCopy {
    pub fn new(tiers: &Tiers) -> Self {
        Self {
            pools: tiers.dram.pool_ids().collect(),
            bits: 0,
            ranges: 0,
            hashes: Vec::new(),
        }
    }

    /// Takes one step. It succeeds once every item has been queued for flash.
    pub fn step(&mut self, tiers: &mut Tiers) -> Result<(), Blocked> {
        let mut work = StepWork::default();
        while let Some(&pool) = self.pools.last() {
            work.check()?;
            if self.ranges == 0 {
                self.bits = tiers.dram.walk_steps(pool).ilog2();
            }
            if let Some(&hash) = self.hashes.last() {
                for chunk in tiers.dram.chunks_with_hash(pool, hash) {
                    tiers.copy_to_flash(pool, (chunk, hash), &mut work)?;
                }
                self.hashes.pop();
                work.items += 1;
            } else if self.ranges >> self.bits == 0 {
                // Ranges in their own order would bring all the items of one log partition at once.
                let records =
                    (tiers.dram).records_near(pool, self.ranges.reverse_bits(), self.bits);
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

/// How far the write-through of one item has come.
#[derive(Default)]
pub(crate) struct ItemCopy {
    /// The call has changed the item.
    is_due: bool,
    /// The chain that the call has written. Its manifest may leave DRAM before its pieces.
    chain: Option<Manifest>,
    copied_pieces: u32,
    claim: Option<Arc<()>>,
}

impl ItemCopy {
    /// Records that the call has changed the item, which is now `chain` if it is one.
    pub fn make_due(&mut self, chain: Option<Manifest>) {
        (self.is_due, self.chain) = (true, chain);
    }
}

impl Tiers {
    /// Has evictions take the item of `key` to flash until its [write-through](Self::write_through) ends.
    pub fn prepare_write_through(&mut self, key: Key<'_>, copy: &mut ItemCopy) {
        (copy.claim).get_or_insert_with(|| self.lower.awaited.claim(key.hash));
    }

    /// Takes one step of copying the item of `key`, if that is due and the write budget is not spent.
    pub fn write_through(&mut self, key: Key<'_>, copy: &mut ItemCopy) -> Result<(), Blocked> {
        if copy.is_due {
            self.copy_item(key, copy)?;
        }
        self.lower.awaited.release(key.hash, copy.claim.take());
        Ok(())
    }

    fn copy_item(&mut self, key: Key<'_>, copy: &mut ItemCopy) -> Result<(), Blocked> {
        let (clock, events) = (self.lower.clock.as_ref(), &self.lower.events);
        if copy.copied_pieces == 0 && !self.lower.admission.has_budget(clock, events) {
            return Ok(());
        }
        let mut work = StepWork::default();
        while let Some(chain) = copy
            .chain
            .filter(|chain| copy.copied_pieces < chain.count())
        {
            work.check()?;
            let piece = self.piece_key(key.pool, chain.id, copy.copied_pieces);
            self.copy_key(piece.key(), &mut work)?;
            copy.copied_pieces += 1;
        }
        self.copy_key(key, &mut work)
    }

    fn copy_key(&mut self, key: Key<'_>, work: &mut StepWork) -> Result<(), Blocked> {
        work.items += 1;
        let chunk = self.dram.find(key);
        chunk.map_or(Ok(()), |chunk| {
            self.copy_to_flash(key.pool, (chunk, key.hash), work)
        })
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
