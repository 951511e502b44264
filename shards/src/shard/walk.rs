//! Listing a shard's keys. All its tables keep keys in the same order, so one step can take one range of
//! that order from every tier at the same moment. A key is then listed once, however it moves between tiers.

use std::collections::BTreeMap;

use super::walk_cursor::WalkCursor;
use crate::call::{Access, Blocked, CallError, Purpose, Waiter};
use crate::flash::WalkTarget;
use crate::item::key::PoolId;
use crate::tiers::{PieceKey, Tiers, range_bits};
use crate::txn::{Caller, WalkStep};

const READS_IN_FLIGHT: usize = 8;
/// How many ranges without a key one call skips.
const EMPTY_RANGES_PER_CALL: usize = 32;

/// A key that a walk has found.
#[derive(Clone, Debug)]
pub struct ListedKey {
    /// The key.
    pub bytes: Vec<u8>,
    /// Whether the key has an unexpired item, or `None` if only a read of the item can tell.
    pub has_item: Option<bool>,
}

/// One attempt of [`Shard::list_keys`](crate::Shard::list_keys).
pub(super) fn list_keys(
    tiers: &mut Tiers,
    pool: PoolId,
    cursor: &mut WalkCursor,
    Caller { id, state }: Caller<'_>,
) -> Result<Vec<ListedKey>, CallError> {
    let waiter = Waiter {
        call: id,
        purpose: Purpose::Keys,
        access: Access::Peek,
    };
    for _ in 0..EMPTY_RANGES_PER_CALL {
        let Some(start) = cursor.next else {
            break;
        };
        let step = match &mut state.walk {
            Some(step) => step,
            none => none.insert(begin_step(tiers, pool, start, cursor).ok_or(Blocked::OnWrites)?),
        };
        while let (Some(&target), Some(flash)) = (step.targets.last(), &mut tiers.lower.flash)
            && state.waits < READS_IN_FLIGHT
            && flash.read_keys(target, waiter)
        {
            step.targets.pop();
            state.waits += 1;
        }
        if state.waits > 0 {
            return Err(CallError::Waiting);
        }
        let mut step =
            (state.walk.take_if(|step| step.targets.is_empty())).ok_or(Blocked::OnWaiters)?;
        for read in std::mem::take(&mut step.read) {
            cursor.add_place(read, pool, &tiers.hasher);
        }
        let positions = step.positions.clone();
        for place in std::mem::take(&mut step.places) {
            (cursor.keys_at(place, &positions)).for_each(|key| step.add(key.clone()));
        }
        cursor.pass(&positions);
        let list = |(bytes, is_fresh): (Vec<u8>, Option<bool>)| {
            let key = tiers.hasher.key_in(pool, &bytes);
            (step.positions.contains(&key.hash.position())
                && !PieceKey::is_piece_key(&tiers.hasher, &bytes))
            .then_some(())?;
            // A removed item's record stays on flash, but the flash index hides it.
            let on_flash = || match &tiers.lower.flash {
                Some(flash) if flash.has_listed_key(key, step.small_jobs)? => is_fresh,
                _ => Some(false),
            };
            let has_item = tiers.freshness_in_dram(key).or_else(on_flash);
            Some(ListedKey { bytes, has_item })
        };
        let keys: Vec<ListedKey> = step.keys.into_iter().filter_map(list).collect();
        if !keys.is_empty() {
            return Ok(keys);
        }
    }
    Ok(Vec::new())
}

/// Collects the keys in memory of the range that begins at `start`, and lists its places on flash. `None`
/// if one of those places is being written.
fn begin_step(tiers: &Tiers, pool: PoolId, start: u64, cursor: &WalkCursor) -> Option<WalkStep> {
    let flash = tiers.lower.flash.as_deref();
    let steps = (tiers.dram.walk_steps(pool)).max(flash.map_or(0, |flash| flash.walk_steps()));
    let bits = range_bits(start, steps);
    let positions = start..=start | u64::MAX >> bits;
    let mut step = WalkStep {
        pool,
        positions: positions.clone(),
        places: Vec::new(),
        targets: Vec::new(),
        read: Vec::new(),
        started_millis: tiers.clock().now_millis(),
        small_jobs: flash.map_or(0, |flash| flash.small_jobs()),
        keys: BTreeMap::new(),
    };
    for record in tiers.dram.records_near(pool, start, bits) {
        step.add(record.into());
    }
    if let Some(flash) = flash {
        let being_read = flash.keys_being_read().filter(|key| key.pool == pool);
        (step.keys).extend(being_read.map(|key| (key.bytes.to_vec(), None)));
        step.targets = flash.walk_targets(&positions, |key| step.add(key))?;
        step.places = step.targets.iter().map(WalkTarget::seed).collect();
        step.targets
            .retain(|target| !cursor.has_read(target.seed()));
    }
    Some(step)
}
