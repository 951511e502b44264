//! Listing a shard's keys. All its tables keep keys in the same order, so one step can take one range of
//! that order from every tier at the same moment. A key is then listed once, however it moves between tiers.

use std::collections::BTreeSet;

use crate::call::{Access, Blocked, CallError, Purpose, Waiter};
use crate::item::key::PoolId;
use crate::tiers::{PieceKey, Tiers, range_bits};
use crate::txn::{Caller, WalkStep};

const READS_IN_FLIGHT: usize = 8;
/// How many ranges without a key one call skips.
const EMPTY_RANGES_PER_CALL: usize = 32;

/// One attempt of [`Shard::list_keys`](crate::Shard::list_keys).
pub(super) fn list_keys(
    tiers: &mut Tiers,
    pool: PoolId,
    cursor: &mut Option<u64>,
    Caller { id, state }: Caller<'_>,
) -> Result<Vec<Vec<u8>>, CallError> {
    let waiter = Waiter {
        call: id,
        purpose: Purpose::Keys,
        access: Access::Peek,
    };
    for _ in 0..EMPTY_RANGES_PER_CALL {
        let Some(start) = *cursor else {
            break;
        };
        let step = match &mut state.walk {
            Some(step) => step,
            none => none.insert(begin_step(tiers, pool, start).ok_or(Blocked::OnWrites)?),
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
        let step =
            (state.walk.take_if(|step| step.targets.is_empty())).ok_or(Blocked::OnWaiters)?;
        *cursor = step.positions.end().checked_add(1);
        let is_listed = |key: &Vec<u8>| {
            step.positions
                .contains(&tiers.hasher.key_in(pool, key).hash.position())
                && !PieceKey::is_piece_key(&tiers.hasher, key)
        };
        let keys: Vec<Vec<u8>> = step.keys.into_iter().filter(is_listed).collect();
        if !keys.is_empty() {
            return Ok(keys);
        }
    }
    Ok(Vec::new())
}

/// Collects the keys in memory of the range that begins at `start`, and lists its places on flash. `None`
/// if one of those places is being written.
fn begin_step(tiers: &Tiers, pool: PoolId, start: u64) -> Option<WalkStep> {
    let flash = tiers.lower.flash.as_deref();
    let steps = (tiers.dram.walk_steps(pool)).max(flash.map_or(0, |flash| flash.walk_steps()));
    let bits = range_bits(start, steps);
    let positions = start..=start | u64::MAX >> bits;
    let mut keys: BTreeSet<Vec<u8>> = tiers
        .dram
        .keys_near(pool, start, bits)
        .map(<[u8]>::to_vec)
        .collect();
    let add_key = |other: PoolId, key: &[u8]| keys.extend((other == pool).then(|| key.to_vec()));
    let targets = match flash {
        Some(flash) => flash.walk_targets(&positions, add_key)?,
        None => Vec::new(),
    };
    Some(WalkStep {
        pool,
        positions,
        targets,
        keys,
    })
}
