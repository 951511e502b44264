//! The result of a call on a shard, and the types with which a call waits for flash.
//!
//! A call never blocks. It finishes, fails, asks to be repeated, or leaves a [`Waiter`] with flash,
//! for which the shard later produces an [`Answer`].

use crate::flash::ChecksumSeed;
use crate::item::key::{KeyHash, PoolId};
use crate::item::record::{Kind, Meta, StoredKey};
use crate::raw::LocalValue;
use crate::structured::Invalid;

/// The result of a lookup at every level, from flash up to the dispatch: a hit, a miss, or the
/// reason why the lookup has no result yet.
pub type Lookup<T = Found> = Result<Option<T>, CallError>;

/// An item that a lookup found.
#[derive(Clone)]
pub struct Found {
    /// The stored value. For a [chain](Self::is_chain), this is only the manifest.
    pub value: LocalValue,
    /// Whether the item came from flash, or from a buffer on its way to flash.
    pub is_from_flash: bool,
    pub(crate) meta: Meta,
}

impl Found {
    /// Whether the item is a chain, whose pieces only a transaction can read.
    #[inline]
    pub fn is_chain(&self) -> bool {
        self.meta.kind == Kind::Chain
    }
}

/// Why a call has no result yet, or will have none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallError {
    /// The call waits for flash. The shard will produce one or more [`Answer`]s for it.
    Waiting,
    /// The call must be repeated later.
    Blocked(Blocked),
    /// The call has failed, and must not be repeated.
    Failed(Failure),
}

/// When a blocked call is worth repeating.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocked {
    /// As soon as other calls have had a turn. The call has done one bounded step of several.
    Yield,
    /// When flash has room for another call to wait for a read or a flush.
    OnWaiters,
    /// When flash has caught up with its writes.
    OnWrites,
    /// When the turn of some large write or update has come.
    OnTurn,
}

/// Why a write failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The item would be larger than the shard accepts. The key was removed.
    TooLarge,
    /// All the memory that could hold the item is pinned. The key was removed.
    Pinned,
    /// The shard has no memory that could hold the item, and its state directory is full. The key
    /// was removed.
    NoSpace,
    /// The value is not the structure that the call expects. Nothing changed.
    Invalid(Invalid),
    /// The call names bytes past the end of the value, which has this length. Nothing changed.
    OutOfBounds(usize),
    /// The value has this length, which is not a whole number of elements. Nothing changed.
    PartialElement(usize),
}

impl From<Invalid> for CallError {
    fn from(invalid: Invalid) -> Self {
        Self::Failed(Failure::Invalid(invalid))
    }
}

impl From<Blocked> for CallError {
    fn from(blocked: Blocked) -> Self {
        Self::Blocked(blocked)
    }
}

/// Whether looking at an item counts as using it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The eviction policy counts a use, and an item on flash is promoted to DRAM.
    Use,
    /// The item keeps its tier and its place in the eviction order.
    Peek,
}

/// The caller's number for a call, by which it matches [`Answer`]s to the calls that wait.
pub type CallId = usize;

/// What a call is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The item of a plain get in this pool.
    Get(PoolId),
    /// The item of a transaction.
    Item,
    /// This piece of a transaction's chain.
    Piece(u32),
    /// The keys at one place on flash, for a walk.
    Keys,
    /// The end of the writes that were queued before a flush.
    Flush,
}

/// One wait of a call. A transaction or a walk may have several at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Waiter {
    pub call: CallId,
    pub purpose: Purpose,
    pub access: Access,
}

/// The end of one wait, to be passed to [`Shard::deliver`](crate::Shard::deliver).
pub struct Answer {
    pub(crate) waiter: Waiter,
    pub(crate) content: AnswerContent,
}

/// What a wait has produced.
pub(crate) enum AnswerContent {
    /// The item or piece with this hash, or `None` if flash does not have it.
    Item(KeyHash, Option<Found>),
    /// The keys at one place on flash.
    Keys(ChecksumSeed, Vec<StoredKey>),
    Flushed,
    /// The result is in doubt, because a write or a failure came in between.
    Retry,
}

impl Answer {
    /// The call that has been waiting.
    pub fn call(&self) -> CallId {
        self.waiter.call
    }

    /// Whether the wait has produced nothing, so that the call has to start over.
    pub fn is_retry(&self) -> bool {
        matches!(self.content, AnswerContent::Retry)
    }

    /// The result of a plain get or a flush. It is [`Blocked::Yield`] if the call has to start over.
    pub fn into_lookup(self) -> Lookup {
        match self.content {
            AnswerContent::Item(_, found) => Ok(found),
            AnswerContent::Flushed => Ok(None),
            AnswerContent::Keys(..) | AnswerContent::Retry => Err(Blocked::Yield.into()),
        }
    }
}
