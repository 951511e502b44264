//! How a shard says that a call must wait, and how it ends the wait.

use crate::item::record::Meta;
use crate::structured::Invalid;
use crate::{LocalValue, PoolId};

/// Which of a call's reads a ticket is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// The one read of a plain get in this pool; or a flush.
    Get(PoolId),
    /// A transaction's item, or one of its pieces.
    Head,
    Piece(u32),
    /// A place that a walk reads.
    Keys,
}

/// Names a wait. A call may have several at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// The caller's name for the call.
    pub call: usize,
    pub(crate) part: Part,
    /// What is read is to stay out of DRAM.
    pub(crate) is_peek: bool,
}

impl Ticket {
    /// The ticket of a plain get or a flush.
    pub fn new(call: usize) -> Self {
        Self {
            call,
            part: Part::Get(PoolId::DEFAULT),
            is_peek: false,
        }
    }
}

/// A record that was read from flash.
#[derive(Clone)]
pub struct Found {
    pub(crate) value: LocalValue,
    pub(crate) meta: Meta,
}

/// How a wait ended.
pub enum Answer {
    /// The result of a get.
    Got(Option<LocalValue>),
    /// The item of a get is a chain, which takes a transaction to read.
    Chain,
    /// For a [`Session`](crate::Session): a record, or that there is none.
    Part(Option<Found>),
    /// For a `Session`: the keys in a place.
    Keys(Vec<(PoolId, Vec<u8>)>),
    /// The flush is complete.
    Flushed,
    /// Things have changed: make the call again.
    Retry,
}

/// Why a call did not finish, and when it is worth making again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocked {
    /// At once, after letting others have a turn: it did one step of several.
    Briefly,
    /// When there is room for more to wait on reads or on a flush.
    OnWaiters,
    /// When flash has caught up with its writes.
    OnWrites,
}

/// The first outcome of a get.
pub enum Lookup {
    /// The value, or a miss.
    Done(Option<LocalValue>),
    /// The value, from a buffer on its way to flash.
    FromFlash(LocalValue),
    /// The item is a chain, which takes a transaction to read.
    Chain,
    /// Its ticket will be answered.
    Waiting,
    /// Nothing happened.
    Blocked(Blocked),
}

/// Why a write failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The item would be larger than the shard takes. The key was removed.
    TooLarge,
    /// Handles keep all the memory that could hold it. The key was removed.
    Pinned,
    /// The value is not what the call took it for. Nothing changed.
    Invalid(Invalid),
    /// The call names bytes that the value, of this length, does not have. Nothing changed.
    OutOfBounds(usize),
    /// The value, of this length, is no whole number of elements. Nothing changed.
    Ragged(usize),
}

/// Why a call has no result yet, or will have none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Make it again when its tickets have been answered.
    Waiting,
    /// Make it again later.
    Blocked(Blocked),
    /// It is over.
    Failed(Failure),
}

impl From<Invalid> for Stop {
    fn from(invalid: Invalid) -> Self {
        Self::Failed(Failure::Invalid(invalid))
    }
}

impl From<Blocked> for Stop {
    fn from(blocked: Blocked) -> Self {
        Self::Blocked(blocked)
    }
}
