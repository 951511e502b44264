//! The order in which large writes take memory. A value in pieces has its memory from its first piece
//! until it is published, so writes that ran side by side could fill a pool between them, or evict the
//! very item that they are to replace. Such a write therefore waits for its turn:
//!
//! - Writes to one key go one at a time.
//! - Writes to one pool go in the order of their arrival, and as many at once as fit in a limit.
//! - Updates of one large value also read it one at a time, so that none works on it in vain.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use crate::call::Blocked;
use crate::item::key::{Key, KeyHash, PoolId};

/// How long others wait for a call whose turn has come. Its future may never be polled again.
const MAX_TURN_MILLIS: u64 = 5000;
/// How often the shard looks for turns that have ended, while a call waits. Dropping one wakes no core.
const CHECK_MILLIS: u64 = 1;
/// The bytes of a write that must have its pool to itself.
const ALL_BYTES: usize = usize::MAX / 2;

/// A call's place in the order. Dropping it, on any thread, lets the next call go.
pub struct Turn(Arc<()>);

#[derive(Clone, Copy)]
pub(crate) enum TurnFor {
    /// Reading, changing and writing the key's value.
    Update,
    /// Taking `bytes` of the pool. Writes run together only up to `limit_bytes`.
    Memory { bytes: usize, limit_bytes: usize },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    /// The turn has come, and the call has yet to learn that.
    Due,
    Running,
}

struct Entry {
    turn: Weak<()>,
    pool: PoolId,
    hash: KeyHash,
    purpose: TurnFor,
    stage: Stage,
    /// When the turn came, or the call last made an attempt.
    seen_millis: u64,
}

impl Entry {
    /// The memory that the call has or is taking.
    fn taken_bytes(&self) -> usize {
        match (self.stage, self.purpose) {
            (Stage::Due | Stage::Running, TurnFor::Memory { bytes, .. }) => bytes,
            _ => 0,
        }
    }
}

/// The calls that have a [`Turn`], oldest first.
#[derive(Default)]
pub(crate) struct Turns(Vec<Entry>);

impl Turns {
    /// Puts a call at the end of the order.
    pub fn join(&mut self, key: Key<'_>, purpose: TurnFor, now_millis: u64) -> Turn {
        let turn = Turn(Arc::new(()));
        self.0.push(Entry {
            turn: Arc::downgrade(&turn.0),
            pool: key.pool,
            hash: key.hash,
            purpose,
            stage: Stage::Waiting,
            seen_millis: now_millis,
        });
        turn
    }

    /// `None` if the turn has lasted too long, after which its call goes on as it likes.
    fn entry(&mut self, turn: &Turn) -> Option<&mut Entry> {
        (self.0.iter_mut()).find(|entry| entry.turn.as_ptr() == Arc::as_ptr(&turn.0))
    }

    /// Succeeds if the call with `turn` may go on.
    pub fn enter(&mut self, turn: &Turn, now_millis: u64) -> Result<(), Blocked> {
        if self
            .entry(turn)
            .is_some_and(|entry| entry.stage == Stage::Waiting)
        {
            self.drop_ended(now_millis);
            self.admit(now_millis);
        }
        match self.entry(turn) {
            Some(entry) if entry.stage == Stage::Waiting => return Err(Blocked::OnTurn),
            Some(entry) => (entry.stage, entry.seen_millis) = (Stage::Running, now_millis),
            None => {}
        }
        Ok(())
    }

    /// Ends the turns that have been dropped or have lasted too long, and starts the next.
    #[inline]
    pub fn advance(&mut self, now_millis: u64) {
        if !self.0.is_empty() && self.drop_ended(now_millis) {
            self.admit(now_millis);
        }
    }

    /// True if any turn has ended.
    fn drop_ended(&mut self, now_millis: u64) -> bool {
        let before = self.0.len();
        self.0.retain(|entry| {
            let is_in_time = now_millis < entry.seen_millis + MAX_TURN_MILLIS;
            entry.turn.strong_count() > 0 && (entry.stage == Stage::Waiting || is_in_time)
        });
        self.0.len() < before
    }

    fn admit(&mut self, now_millis: u64) {
        let (mut keys, mut taken) = (BTreeSet::new(), BTreeMap::<u32, usize>::new());
        for entry in &self.0 {
            *taken.entry(entry.pool.0).or_default() += entry.taken_bytes();
        }
        for entry in &mut self.0 {
            let is_first_of_key =
                keys.insert((entry.hash, matches!(entry.purpose, TurnFor::Update)));
            if entry.stage != Stage::Waiting || !is_first_of_key {
                continue;
            }
            if let TurnFor::Memory { bytes, limit_bytes } = entry.purpose {
                let taken_bytes = taken.entry(entry.pool.0).or_default();
                if *taken_bytes > 0 && *taken_bytes + bytes > limit_bytes {
                    // No later write may pass this one.
                    *taken_bytes = ALL_BYTES;
                    continue;
                }
                *taken_bytes += bytes;
            }
            (entry.stage, entry.seen_millis) = (Stage::Due, now_millis);
        }
    }

    /// Whether a write to another key than `spared` has memory of `pool` that it will soon give up.
    pub fn has_other_write(&self, pool: PoolId, spared: Option<KeyHash>) -> bool {
        let is_other = |entry: &&Entry| entry.pool == pool && Some(entry.hash) != spared;
        (self.0.iter().filter(is_other))
            .any(|entry| entry.taken_bytes() > 0 && entry.turn.strong_count() > 0)
    }

    /// Whether a write to the key with `hash` is under way.
    pub fn is_being_written(&self, hash: KeyHash) -> bool {
        let is_write = |entry: &&Entry| matches!(entry.purpose, TurnFor::Memory { .. });
        (self.0.iter().filter(is_write))
            .any(|entry| entry.hash == hash && entry.stage == Stage::Running)
    }

    /// Makes a write that has found no memory beside the others wait until it can run alone.
    pub fn step_back(&mut self, turn: &Turn) {
        if let Some(entry) = self.entry(turn) {
            entry.stage = Stage::Waiting;
            entry.purpose = TurnFor::Memory {
                bytes: ALL_BYTES,
                limit_bytes: 0,
            };
        }
    }

    /// Records that a write's memory now holds items, which can be evicted.
    pub fn note_published(&mut self, turn: &Turn) {
        if let Some(entry) = self.entry(turn) {
            entry.purpose = TurnFor::Memory {
                bytes: 0,
                limit_bytes: 0,
            };
        }
    }

    /// Whether the turn of a call that is [blocked](Blocked::OnTurn) has come.
    #[inline]
    pub fn is_any_due(&self) -> bool {
        self.0.iter().any(|entry| entry.stage == Stage::Due)
    }

    /// Whether a [blocked](Blocked::OnTurn) call may get further now. Its turn may also have come and expired.
    pub fn is_unblocked(&self) -> bool {
        self.is_any_due() || self.0.iter().all(|entry| entry.stage != Stage::Waiting)
    }

    /// In how many milliseconds [`advance`](Self::advance) must be called even if no call comes.
    #[inline]
    pub fn millis_to_next_check(&self) -> Option<u64> {
        (self.0.iter().any(|entry| entry.stage != Stage::Running)).then_some(CHECK_MILLIS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::KeyHasher;

    #[test]
    fn a_call_that_sleeps_through_its_turn_is_still_unblocked() {
        let (mut turns, key) = (
            Turns::default(),
            KeyHasher::new(1).key_in(PoolId::DEFAULT, b"key"),
        );
        let [first, second] = [(); 2].map(|()| turns.join(key, TurnFor::Update, 0));
        assert_eq!(
            [turns.enter(&first, 0), turns.enter(&second, 0)],
            [Ok(()), Err(Blocked::OnTurn)]
        );
        assert!(!turns.is_unblocked());
        drop(first);
        turns.advance(1);
        turns.advance(1 + MAX_TURN_MILLIS);
        assert!(turns.is_unblocked() && turns.enter(&second, 1 + MAX_TURN_MILLIS).is_ok());
    }
}
