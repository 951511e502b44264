//! The calls on a shard, and the one dispatch through which executors, borrowers and the simulator make them.
//!
//! A driver starts a call with [`Shard::execute`]. If the call has to wait for flash, the driver keeps it,
//! and later passes each [`Answer`] from [`Shard::next_answer`] to [`Shard::deliver`].

use std::time::Duration;

use super::state::Shard;
use super::walk::{self, ListedKey};
use super::walk_cursor::WalkCursor;
use crate::call::{Access, Answer, Blocked, CallError, CallId, Lookup, Purpose, Waiter};
use crate::compact::CompactSets;
use crate::item::key::{Key, KeyHash, PoolId};
use crate::raw::LocalValue;
use crate::tiers::DramCopy;
use crate::txn::{CallState, Caller, Txn, Value};

/// One attempt of a call that is not plain. It keeps its own result.
pub type CallBody<'a> = dyn FnMut(&mut Shard, Caller<'_>) -> Result<(), CallError> + 'a;

/// A call on a shard. Only a get finds an item; the other calls return `None` when they succeed.
pub enum Op<'a> {
    /// Looks the key up in both tiers.
    Get(Key<'a>),
    /// Stores a value that fits in a slab, with a TTL if there is one; or without a value, removes the key.
    Write(Key<'a>, Option<&'a [u8]>, Option<Duration>),
    /// Waits until what is queued for flash now has reached the device.
    Flush,
    /// Any other call, such as a transaction, with the state that it keeps between attempts.
    Other(&'a mut CallState, &'a mut CallBody<'a>),
}

impl Shard {
    /// Makes one attempt at `op`. If the result is [`CallError::Waiting`], answers will come for `id`.
    #[inline]
    pub fn execute(&mut self, id: CallId, op: Op<'_>) -> Lookup {
        match op {
            Op::Get(key) => self.tiers.get(key, id),
            Op::Write(key, value, ttl) => self.write(key, value, ttl).map(|()| None),
            Op::Flush => self.flush(id),
            Op::Other(state, body) => body(self, Caller { id, state }).map(|()| None),
        }
    }

    /// The next wait that has ended. It must be delivered before the next answer is taken, and before any
    /// other call runs.
    #[inline]
    pub fn next_answer(&mut self) -> Option<Answer> {
        self.tiers.next_answer()
    }

    /// Continues the waiting call `op` with an `answer`, and returns what [`execute`](Self::execute) would.
    /// A call whose caller has gone is not attempted again, and ends with its last answer.
    #[inline]
    pub fn deliver(&mut self, answer: Answer, mut op: Op<'_>, is_abandoned: bool) -> Lookup {
        let id = answer.call();
        if let Op::Other(state, _) = &mut op {
            if !state.accept(answer) {
                return Err(CallError::Waiting);
            }
        } else if !answer.is_retry() {
            return answer.into_lookup();
        }
        match is_abandoned {
            true => Ok(None),
            false => self.execute(id, op),
        }
    }

    fn flush(&mut self, call: CallId) -> Lookup {
        let Some(flash) = &mut self.tiers.lower.flash else {
            return Ok(None);
        };
        let (purpose, access) = (Purpose::Flush, Access::Peek);
        flash.flush(Waiter {
            call,
            purpose,
            access,
        })?;
        Err(CallError::Waiting)
    }
}

/// The calls that never wait for an answer, and so need no dispatch.
impl Shard {
    /// Starts loading the index line of `hash`. A batch does this for all its keys first.
    #[inline]
    pub fn prefetch_line(&self, pool: PoolId, hash: KeyHash) {
        self.tiers.dram.prefetch_line(pool, hash);
    }

    /// Starts loading the item of `hash`. A batch does this for all its keys second.
    #[inline]
    pub fn prefetch_item(&self, pool: PoolId, hash: KeyHash) {
        self.tiers.dram.prefetch_item(pool, hash);
    }

    /// The fast path of a get, which serves most hits. `None` says nothing about the key, and is not counted.
    #[inline(always)]
    pub fn try_hit(&mut self, key: Key<'_>) -> Option<LocalValue> {
        self.tiers.try_hit(key)
    }

    /// A get that is [`Blocked::OnWaiters`] where it would have to read flash.
    #[inline]
    pub fn get_without_waiting(&mut self, key: Key<'_>) -> Lookup {
        self.tiers.without_reads(|tiers| tiers.get(key, 0))
    }

    /// The same as [`Op::Write`]. A shard with a listener must be written through transactions instead,
    /// because this does not look for an old item on flash.
    pub fn write(
        &mut self,
        key: Key<'_>,
        value: Option<&[u8]>,
        ttl: Option<Duration>,
    ) -> Result<(), CallError> {
        self.tiers.write(key, value, ttl)
    }

    /// False if a get of `key` would certainly miss.
    pub fn could_exist(&self, key: Key<'_>) -> bool {
        self.tiers.could_exist(key)
    }

    /// Whether DRAM has an item for `key`, even an expired one. This does not count as a use.
    pub fn is_in_dram(&self, key: Key<'_>) -> bool {
        self.tiers.dram.find(key).is_some()
    }

    /// Whether DRAM has an unexpired item for `key`. This does not count as a use.
    pub fn is_fresh_in_dram(&self, key: Key<'_>) -> bool {
        self.tiers.freshness_in_dram(key) == Some(true)
    }

    /// The most bytes that a key and its value may have together in `pool`, at the pool's present size.
    pub fn max_item_bytes(&self, pool: PoolId) -> usize {
        self.tiers.max_item_bytes(pool)
    }

    /// This shard's part of the `nth` compact cache.
    #[inline(always)]
    pub fn compact(&mut self, nth: usize) -> &mut CompactSets {
        &mut self.compact[nth]
    }
}

/// What the body of an [`Op::Other`] can do.
impl Shard {
    /// Makes one attempt at the transaction `body` on `key`.
    pub fn transact<T>(
        &mut self,
        key: Key<'_>,
        access: Access,
        caller: Caller<'_>,
        body: impl FnOnce(&mut Txn<'_>) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        let is_being_cleared = self.clearer.pool() == Some(key.pool);
        Txn::attempt(
            &mut self.tiers,
            (key, access),
            caller,
            is_being_cleared,
            body,
        )
    }

    /// Precedes each attempt at a transaction that [`write_through`](Self::write_through) is to follow.
    pub fn prepare_write_through(&mut self, key: Key<'_>, state: &mut CallState) {
        self.tiers.prepare_write_through(key, &mut state.item_copy);
    }

    /// Queues the item of `key` for flash, if the transaction that had `state` has changed it. Only this call
    /// is repeated if it is blocked.
    pub fn write_through(&mut self, key: Key<'_>, state: &mut CallState) -> Result<(), Blocked> {
        self.tiers.write_through(key, &mut state.item_copy)
    }

    /// Queues for flash every item that DRAM had at the call's first attempt, and still has.
    pub fn copy_dram_to_flash(&mut self, state: &mut CallState) -> Result<(), Blocked> {
        let copy = (state.dram_copy).get_or_insert_with(|| DramCopy::new(&self.tiers));
        copy.step(&mut self.tiers)
    }

    /// A get from DRAM alone, which also reads chains. An item that is wholly or partly on flash is `None`,
    /// and is not counted.
    pub fn get_from_dram(&mut self, key: Key<'_>, caller: Caller<'_>) -> Lookup<Value> {
        if self.tiers.lower.flash.is_some() && !self.is_fresh_in_dram(key) {
            return Ok(None);
        }
        let is_being_cleared = self.clearer.pool() == Some(key.pool);
        let get = |tiers: &mut _| {
            Txn::attempt(tiers, (key, Access::Use), caller, is_being_cleared, |txn| {
                txn.get()
            })
        };
        match self.tiers.without_reads(get) {
            Err(CallError::Blocked(Blocked::OnWaiters)) => Ok(None),
            result => Ok(result?.map(|(value, _)| value)),
        }
    }

    /// Removes every item that `pool` had at the call's first attempt. Clearing the default pool also clears
    /// every compact cache.
    ///
    /// A clear cannot notify a listener of each key, and cannot tell one pool's items on flash from another's.
    /// Where either is needed it returns false, and the caller removes the pool's items one by one.
    pub fn clear(&mut self, pool: PoolId, caller: Caller<'_>) -> Result<bool, Blocked> {
        self.clearer
            .attempt(&mut self.tiers, &mut self.compact, pool, caller.state)
    }

    /// Lists the keys of `pool` in the next range of a walk, and advances `cursor`.
    pub fn list_keys(
        &mut self,
        pool: PoolId,
        cursor: &mut WalkCursor,
        caller: Caller<'_>,
    ) -> Result<Vec<ListedKey>, CallError> {
        walk::list_keys(&mut self.tiers, pool, cursor, caller)
    }
}
