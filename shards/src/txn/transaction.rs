//! One attempt at a transaction: reading a key's item from either tier, and writing it on a condition.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::chain::{Pieces, Value};
use super::draft::{Draft, Payload};
use super::state::{CallState, Caller};
use crate::call::{Access, Blocked, CallError, CallId, Failure, Lookup, Purpose, Waiter};
use crate::clock::Expiry;
use crate::dram::Replaced;
use crate::events::removal::Cause;
use crate::item::key::{Key, KeyHash};
use crate::item::manifest::Manifest;
use crate::item::record::{Meta, Version};
use crate::raw::{ChunkRef, LocalValue, SharedValue};
use crate::tiers::{Change, Load, OldItem, PieceKey, Tiers, Turn, TurnFor};

const PIECE_READS_IN_FLIGHT: usize = 16;
/// Repeating the update of a smaller value costs less than waiting for a turn.
const UPDATE_TURN_FROM_BYTES: usize = 16 << 10;

/// What must hold for a write to happen.
#[derive(Clone)]
pub enum Condition {
    /// The write is unconditional.
    Always,
    /// The key has no item.
    Absent,
    /// The key has an item.
    Present,
    /// The item has this version.
    Version(Version),
    /// The item has this value, and is not a chain.
    Value(SharedValue),
    /// The item is a chain with this revision, which is unique among all chains.
    Revision(u64),
}

impl Condition {
    /// The condition that the key still has what a read `found`. It pins no piece of a chain, because
    /// the write may need that memory.
    pub fn unchanged(found: Option<Value>) -> Self {
        match found {
            None => Self::Absent,
            Some(Value::Whole(value)) => Self::Value(value),
            Some(Value::Chain(pieces)) => Self::Revision(pieces.manifest.revision),
        }
    }
}

/// The TTL of a write.
#[derive(Clone, Copy)]
pub enum Ttl {
    /// This TTL, or none.
    Set(Option<Duration>),
    /// The TTL of the key's item, or this one if the key has no item.
    KeepOr(Option<Duration>),
}

/// Where a transaction has the bytes of an item or a piece.
#[derive(Clone)]
pub(super) enum ItemBytes {
    /// A chunk that is not pinned. It is valid until the attempt takes memory, which may evict it.
    Chunk(ChunkRef),
    Pinned(SharedValue),
}

/// The item that a transaction's key has.
#[derive(Clone)]
pub(super) struct CurrentItem {
    pub bytes: ItemBytes,
    pub meta: Meta,
    pub chain: Option<Manifest>,
}

/// One attempt at a transaction on one key.
pub struct Txn<'a> {
    pub(super) tiers: &'a mut Tiers,
    pub(super) state: &'a mut CallState,
    pub(super) key: Key<'a>,
    call: CallId,
    access: Access,
    is_pool_being_cleared: bool,
    /// What a read found for the key just before this attempt.
    read_result: Option<Option<(SharedValue, Meta)>>,
    /// The key's item, once it has been looked up.
    item: Option<Option<CurrentItem>>,
}

impl Txn<'_> {
    /// Makes one attempt at the transaction `body`.
    pub(crate) fn attempt<T>(
        tiers: &mut Tiers,
        (key, access): (Key<'_>, Access),
        caller: Caller<'_>,
        is_pool_being_cleared: bool,
        body: impl FnOnce(&mut Txn<'_>) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        // A chunk whose readers have gone can be changed in place, or reused for a copy.
        tiers.dram.collect_dropped_handles();
        tiers.dram.set_write_in_progress(Some(key.hash));
        // The listener must hear of a removal before any direct read can see it.
        if tiers.events().has_listener() {
            tiers.dram.exclude_readers(key);
        }
        let mut txn = Txn {
            tiers,
            read_result: caller.state.read_result.take(),
            state: caller.state,
            key,
            call: caller.id,
            access,
            is_pool_being_cleared,
            item: None,
        };
        let mut result = body(&mut txn).map_err(|error| {
            txn.tiers
                .unless_memory_is_coming(error, key.pool, Some(key.hash))
        });
        if let Err(CallError::Failed(Failure::TooLarge | Failure::Pinned | Failure::NoSpace)) =
            result
        {
            result = txn.remove_after_failure().and(result);
        }
        txn.tiers.dram.readmit_readers(key.pool);
        txn.tiers.dram.set_write_in_progress(None);
        match txn.state.waits {
            0 => result,
            _ => Err(CallError::Waiting),
        }
    }

    pub(super) fn touch(&mut self, chunk: ChunkRef, hash: KeyHash) {
        if self.access == Access::Use {
            self.tiers.dram.touch(chunk, hash);
        }
    }

    /// The key's item. A chain that has lost a piece is removed here.
    pub(super) fn item(&mut self) -> Lookup<CurrentItem> {
        if self.item.is_none() {
            let item = self.look_up()?;
            self.item = Some(item.clone());
            if (item.and_then(|item| item.chain))
                .is_some_and(|chain| self.state.chain.follow(chain))
            {
                let old = self.take_old_item();
                self.tiers.delete(self.key, Some(Cause::Evicted), old);
            }
        }
        Ok(self.item.clone().flatten())
    }

    fn look_up(&mut self) -> Lookup<CurrentItem> {
        // A value that is made from an old item could be stored behind the clear's cursor, and outlive it.
        if self.is_pool_being_cleared {
            return Err(Blocked::Yield.into());
        }
        let (bytes, meta) = if let Some(chunk) = self.tiers.dram.find(self.key) {
            let Some(meta) = self.tiers.check_expiry(self.key, chunk) else {
                return Ok(None);
            };
            self.touch(chunk, self.key.hash);
            (ItemBytes::Chunk(chunk), meta)
        } else {
            let found = match self.read_result.take() {
                Some(found) => found,
                None => (self.find_on_flash(self.key, Purpose::Item)?)
                    .map(|found| (found.value.into_shared(), found.meta)),
            };
            let Some((value, meta)) = found else {
                return Ok(None);
            };
            self.state.has_used_flash = true;
            (ItemBytes::Pinned(value), meta)
        };
        let chain = Manifest::of(meta.kind, self.bytes_of(&bytes));
        Ok(Some(CurrentItem { bytes, meta, chain }))
    }

    fn find_on_flash(&mut self, key: Key<'_>, purpose: Purpose) -> Lookup {
        let (call, access) = (self.call, self.access);
        let lookup = self.tiers.find_on_flash(
            key,
            Waiter {
                call,
                purpose,
                access,
            },
        );
        self.state.waits += usize::from(matches!(lookup, Err(CallError::Waiting)));
        lookup
    }

    /// Adds piece `nth`, which is not in DRAM, to the call's state, or starts to read it.
    pub(super) fn fetch_piece(&mut self, piece: &PieceKey, nth: u32) -> Result<(), CallError> {
        self.state.has_used_flash = true;
        let found = match self.find_on_flash(piece.key(), Purpose::Piece(nth)) {
            Err(CallError::Waiting) => return Ok(()),
            lookup => lookup?,
        };
        let is_lost = found.is_none();
        self.state.add_piece(nth, found);
        match is_lost {
            true => Err(Blocked::Yield.into()),
            false => Ok(()),
        }
    }

    /// Pins every piece of the chain, over as many attempts as that takes.
    fn gather(&mut self, manifest: Manifest) -> Result<Pieces, CallError> {
        for nth in self.state.chain.next_step(manifest) {
            if self.state.chain.get(nth).is_some() {
                continue;
            }
            let piece = self.tiers.piece_key(self.key.pool, manifest.id, nth);
            match self.tiers.dram.find(piece.key()) {
                Some(chunk) => {
                    self.touch(chunk, piece.key().hash);
                    let value = self.tiers.dram.arena().pin(chunk).into_shared();
                    self.state.chain.add(nth, Some(value));
                }
                None if self.state.waits == PIECE_READS_IN_FLIGHT => break,
                None => self.fetch_piece(&piece, nth)?,
            }
        }
        Ok(self
            .state
            .chain
            .take_if_complete(manifest)
            .ok_or(Blocked::Yield)?)
    }

    pub(super) fn bytes_of<'b>(&'b self, bytes: &'b ItemBytes) -> &'b [u8] {
        match bytes {
            ItemBytes::Chunk(chunk) => self.tiers.dram.arena().value(*chunk),
            ItemBytes::Pinned(value) => value,
        }
    }

    pub(super) fn pin(&self, bytes: &ItemBytes) -> LocalValue {
        match bytes {
            ItemBytes::Chunk(chunk) => self.tiers.dram.arena().pin(*chunk),
            ItemBytes::Pinned(value) => value.clone().into(),
        }
    }

    /// The key's value, with its version if versions are on.
    pub fn read(&mut self) -> Lookup<(Value, Option<Version>)> {
        let Some(item) = self.item()? else {
            return Ok(None);
        };
        let value = match (item.chain, &item.bytes) {
            (Some(manifest), bytes) => {
                // The pin keeps the pieces that are promoted from evicting their own manifest.
                let _pinned = self.pin(bytes);
                Value::Chain(self.gather(manifest)?.into())
            }
            (None, ItemBytes::Chunk(chunk)) => {
                Value::Whole(self.tiers.dram.value_for_caller(*chunk).into_shared())
            }
            (None, ItemBytes::Pinned(value)) => Value::Whole(value.clone()),
        };
        // A full index evicts even a pinned manifest, and the listener may have heard of that.
        if item.chain.is_some()
            && self.tiers.events().has_listener()
            && !self.tiers.could_exist(self.key)
        {
            return Err(Blocked::Yield.into());
        }
        Ok(Some((value, item.meta.version)))
    }

    /// As [`read`](Self::read), for a caller that goes on to write a new value. A large value is read
    /// only in the caller's turn, which lasts until the caller drops it.
    pub fn read_to_update(&mut self) -> Lookup<(Value, Option<Version>, Option<Turn>)> {
        let len_of = |item: CurrentItem, txn: &Self| {
            item.chain
                .map_or(txn.bytes_of(&item.bytes).len(), |chain| chain.len)
        };
        if self
            .item()?
            .is_some_and(|item| len_of(item, self) >= UPDATE_TURN_FROM_BYTES)
        {
            let (now_millis, turns) = (self.tiers.clock().rough_millis(), &mut self.tiers.turns);
            let join = || turns.join(self.key, TurnFor::Update, now_millis);
            let turn = self.state.update_turn.get_or_insert_with(join);
            turns.enter(turn, now_millis)?;
        }
        let found = self.read()?;
        let turn = self.state.update_turn.take();
        Ok(found.map(|(value, version)| (value, version, turn)))
    }

    /// As [`read`](Self::read), and counted as a get.
    pub fn get(&mut self) -> Lookup<(Value, Option<Version>)> {
        let found = self.read()?;
        if found.is_some() && !self.state.has_used_flash {
            self.tiers.events().counters.dram_hits.add(1);
            self.tiers.dram.recount_touch_as_get(self.key);
        } else {
            self.tiers
                .count_dram_miss(self.key.pool, self.key.hash, found.is_some());
        }
        Ok(found)
    }

    /// Whether any part of the item had to be fetched from flash.
    pub fn has_used_flash(&self) -> bool {
        self.state.has_used_flash
    }

    /// How long the key's item has left to live, which is `Duration::MAX` if it has no TTL.
    pub fn ttl(&mut self) -> Lookup<Duration> {
        let item = self.item()?;
        Ok(item.map(|item| match item.meta.expiry {
            None | Some(Expiry::NEVER) => Duration::MAX,
            Some(at) => {
                Duration::from_millis(at.millis().saturating_sub(self.tiers.clock().now_millis()))
            }
        }))
    }

    /// Whether `condition` holds now.
    pub fn holds(&mut self, condition: &Condition) -> Result<bool, CallError> {
        // A listener must hear of the old item, so even an unconditional write then looks it up.
        if matches!(condition, Condition::Always) && !self.tiers.events().has_listener() {
            return Ok(true);
        }
        let Some(item) = self.item()? else {
            return Ok(matches!(condition, Condition::Always | Condition::Absent));
        };
        Ok(match condition {
            Condition::Always | Condition::Present => true,
            Condition::Absent => false,
            Condition::Version(version) => item.meta.version == Some(*version),
            Condition::Revision(revision) => {
                item.chain.is_some_and(|chain| chain.revision == *revision)
            }
            Condition::Value(value) => {
                item.chain.is_none() && self.bytes_of(&item.bytes) == &value[..]
            }
        })
    }
}

/// Writes.
impl Txn<'_> {
    /// Starts a write that may depend on what the key holds. Direct readers see the rest of the attempt as
    /// one step, even if making room evicts the key's own item.
    pub(super) fn begin_write(&mut self) -> Result<(), Blocked> {
        self.tiers.check_write_room()?;
        self.tiers.dram.exclude_readers(self.key);
        Ok(())
    }

    /// What the write path needs to know of the item that is being replaced. The key then counts as absent.
    fn take_old_item(&mut self) -> Option<OldItem> {
        let item = self.item.replace(None).flatten()?;
        Some(OldItem {
            expiry: item.meta.expiry,
            chain: item.chain,
        })
    }

    /// Ends a write after which the key has the same item, changed. The listener does not hear of it.
    pub(super) fn commit_edit(&mut self, replaced: Option<Replaced>, chain: Option<Manifest>) {
        let (old, cause) = (self.take_old_item(), None);
        self.tiers.commit(
            self.key,
            Change {
                replaced,
                chain,
                cause,
            },
            old,
        );
        self.state.item_copy.make_due(chain);
        self.item = None;
    }

    /// Gives the key's item a new TTL, and keeps its version. False if the key has no item.
    pub fn set_ttl(&mut self, ttl: Option<Duration>) -> Result<bool, CallError> {
        self.begin_write()?;
        let Some(item) = self.item()? else {
            return Ok(false);
        };
        let expiry = self
            .tiers
            .expiry_after(ttl)
            .or(item.meta.expiry.map(|_| Expiry::NEVER));
        let meta = Meta {
            expiry,
            ..item.meta
        };
        let replaced = match item.bytes {
            ItemBytes::Chunk(chunk) if expiry.is_some() == item.meta.expiry.is_some() => {
                Some(self.tiers.dram.modify(chunk, meta, None::<fn(&mut [u8])>))
            }
            _ => {
                let value = self.pin(&item.bytes);
                self.tiers.store(self.key, &value, meta)?
            }
        };
        self.commit_edit(replaced, item.chain);
        Ok(true)
    }

    /// Takes memory for a value of `len` bytes. A draft that fits in one chunk must later be put with a
    /// TTL if, and only if, `ttl` is one.
    pub fn allocate(&mut self, len: usize, ttl: Option<Duration>) -> Result<Draft, CallError> {
        Draft::allocate(self.tiers, self.key, len, ttl, &mut self.state.draft)
    }

    /// Stores `payload` if `condition` holds, and returns whether it held.
    pub fn put(
        &mut self,
        condition: &Condition,
        payload: &mut Payload,
        ttl: Ttl,
    ) -> Result<bool, CallError> {
        self.begin_write()?;
        if !self.holds(condition)? {
            return Ok(false);
        }
        let expiry = match ttl {
            Ttl::Set(ttl) => self.tiers.expiry_after(ttl),
            Ttl::KeepOr(ttl) => {
                (self.item()?).map_or(self.tiers.expiry_after(ttl), |item| item.meta.expiry)
            }
        };
        let meta = self.tiers.new_meta(expiry);
        let (replaced, chain) = match payload {
            Payload::Bytes(value) => (self.tiers.store(self.key, value, meta)?, None),
            Payload::Draft(draft) => (draft.publish(self.tiers, self.key, meta)?, draft.chain),
        };
        let old = self.take_old_item();
        self.tiers.commit_insert(self.key, replaced, chain, old);
        self.state.item_copy.make_due(chain);
        self.item = None;
        Ok(true)
    }

    /// Removes the key's item if `condition` holds, and returns whether it held.
    pub fn remove(&mut self, condition: &Condition) -> Result<bool, CallError> {
        self.tiers.check_write_room()?;
        let holds = self.holds(condition)?;
        if holds {
            let old = self.take_old_item();
            self.tiers.remove(self.key, old);
        }
        Ok(holds)
    }

    /// Removes the value that a failed write should have replaced.
    fn remove_after_failure(&mut self) -> Result<(), CallError> {
        self.tiers.check_write_room()?;
        self.holds(&Condition::Always)?;
        let old = self.take_old_item();
        self.tiers.fail_insert(self.key, old);
        Ok(())
    }
}

/// Loads, for `get_or_load`.
impl Txn<'_> {
    /// The load of this key that is under way, if any.
    pub fn find_load(&self) -> Option<Arc<Load>> {
        self.tiers.loads.find(self.key)
    }

    /// Whether `load` is still the key's load. It is not once the key has been written.
    pub fn is_current(&self, load: &Arc<Load>) -> bool {
        self.find_load()
            .is_some_and(|current| Arc::ptr_eq(&current, load))
    }

    /// Starts a load of this key, which has no item, in place of any earlier load.
    pub fn start_load(&mut self, shared: Box<dyn Any + Send + Sync>) -> Arc<Load> {
        self.tiers.loads.start(self.key, shared)
    }

    /// Stores what `load` has loaded, unless the key has been written since the load started.
    pub fn finish_load(
        &mut self,
        load: &Arc<Load>,
        payload: &mut Payload,
        ttl: Ttl,
    ) -> Result<bool, CallError> {
        match self.is_current(load) {
            true => self.put(&Condition::Always, payload, ttl),
            false => Ok(false),
        }
    }
}
