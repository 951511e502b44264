//! A request, which a workload produces and the driver turns into calls on a cache.

/// The largest value that a flag or a config may ask for.
pub const MAX_VALUE_BYTES: u32 = slabtier::GIB as u32;

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Get,
    /// A get, and an insert if it misses.
    GetOrInsert,
    Insert,
    InsertIfAbsent,
    /// An insert, if the key is present.
    Replace,
    /// Makes a present value longer by `value_bytes`. It keeps its TTL.
    Grow,
    /// Overwrites a present value, and keeps its length and its TTL.
    Rewrite,
    /// Like `GetOrInsert`, followed by an append of `tail_bytes`.
    AppendTail,
    CouldExist,
    Remove,
}

/// A request, without its key.
#[derive(Clone, Copy)]
pub struct Request {
    pub op: Op,
    pub pool: u16,
    /// Identifies the key. Generated keys are numbered from 0, and a trace's keys are hashed.
    pub id: u64,
    pub value_bytes: u32,
    /// What each `AppendTail` adds to this key's value, or 0 if the workload has none.
    pub tail_bytes: u32,
    /// The TTL, or 0 for the cache's default.
    pub ttl_secs: u32,
}

impl Request {
    #[inline]
    pub fn new(op: Op, id: u64, value_bytes: u32) -> Self {
        Self {
            op,
            pool: 0,
            id,
            value_bytes,
            tail_bytes: 0,
            ttl_secs: 0,
        }
    }
}
