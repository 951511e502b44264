//! The message that carries a call to a shard on another thread, and its reply back.
//!
//! A message owns a copy of its key and value, so the call's future can be dropped at any time. Each thread
//! reuses its messages, so a hit allocates nothing.

use std::any::Any;
use std::mem::offset_of;
use std::time::Duration;

use slabtier_shards::{
    Answer, Blocked, CallError, CallId, CallState, Caller, Failure, Key, KeyHash, Lookup, Op,
    PoolId, Shard, prefetch, prefetch_to_write,
};
use smallvec::SmallVec;

use crate::Item;
use crate::spares::Spares;
use crate::transport::lanes::RequestCell;

const INLINE_BYTES: usize = 152;
/// A message with a larger buffer is not kept for reuse.
const SPARE_BYTES_EACH: usize = 16 << 10;

#[derive(Clone, Copy)]
pub(crate) enum MessageKind {
    Get,
    /// Gets each of the message's `batch_keys` that needs no read from flash.
    GetMany,
    Insert(Option<Duration>),
    Remove,
    Flush,
    /// Any other call, which is the message's `call`.
    Call,
}

impl MessageKind {
    #[inline]
    pub fn may_write(self) -> bool {
        matches!(self, Self::Insert(_) | Self::Remove | Self::Call)
    }
}

/// The library's code to run on a shard, once for each attempt. It keeps its own result.
pub(crate) trait Attempt: Any + Send {
    fn attempt(
        &mut self,
        shard: &mut Shard,
        key: Key<'_>,
        caller: Caller<'_>,
    ) -> Result<(), CallError>;
}

/// The body of a [`MessageKind::Call`], with what it keeps between attempts.
pub(crate) struct Call<B: ?Sized = dyn Attempt> {
    pub state: CallState,
    pub body: B,
}

#[derive(Default)]
pub(crate) enum Reply {
    /// The core stopped before it got to the message.
    #[default]
    Stopped,
    /// The call has succeeded. Only a get that hits has an item.
    Got(Option<Item>),
    /// The item of a get is a chain, which takes a transaction to read.
    Chain,
    Blocked(Blocked),
    Failed(Failure),
}

/// One key of a batch.
pub(crate) struct BatchKey {
    pub hash: KeyHash,
    /// Where the key ends in the message's bytes. It starts where the previous key ends.
    key_end: usize,
    /// The key's index among the caller's keys.
    pub position: usize,
}

/// The fields are in the order in which a core reads them.
#[repr(C)]
pub(crate) struct Message {
    pub hash: KeyHash,
    pub pool: PoolId,
    pub shard: u16,
    key_bytes: u16,
    /// The caller runs on the core's own processor, and cannot go on while the core spins.
    pub is_from_neighbour: bool,
    /// The caller is another of the cache's cores, which can reach this shard only by message.
    pub is_from_core: bool,
    pub kind: MessageKind,
    /// The key and then the value; or the keys of a batch.
    bytes: SmallVec<[u8; INLINE_BYTES]>,
    pub reply: Reply,
    pub call: Option<Box<Call>>,
    batch_keys: Vec<BatchKey>,
    /// For each key of a batch, its result, or `None` if that needs a read from flash or a transaction.
    found: Vec<Option<Option<Item>>>,
}

pub(crate) type Envelope = Box<RequestCell<Message>>;

thread_local! {
    static SPARE: Spares<Envelope> = const { Spares::new() };
}

impl Message {
    /// A message without a key.
    #[inline]
    pub fn new(shard: usize, kind: MessageKind) -> Envelope {
        let mut envelope = Spares::take(&SPARE).unwrap_or_else(|| {
            RequestCell::new(Self {
                hash: KeyHash::default(),
                pool: PoolId::DEFAULT,
                shard: 0,
                key_bytes: 0,
                is_from_neighbour: false,
                is_from_core: false,
                kind,
                bytes: SmallVec::new(),
                reply: Reply::Stopped,
                call: None,
                batch_keys: Vec::new(),
                found: Vec::new(),
            })
        });
        let message = envelope.contents();
        (message.shard, message.kind, message.key_bytes) = (shard as u16, kind, 0);
        envelope
    }

    #[inline]
    pub fn keyed(shard: usize, kind: MessageKind, key: Key<'_>, value: &[u8]) -> Envelope {
        let mut envelope = Self::new(shard, kind);
        let message = envelope.contents();
        (message.hash, message.key_bytes) = (key.hash, key.bytes.len() as u16);
        message.pool = key.pool;
        message.bytes.reserve_exact(key.bytes.len() + value.len());
        message.bytes.extend_from_slice(key.bytes);
        message.bytes.extend_from_slice(value);
        envelope
    }

    /// Starts fetching the cache lines of the message that a get reads and writes, which another core has.
    #[inline]
    pub fn prefetch(&self) {
        let lines = |first: usize, count: usize| {
            let first = std::ptr::from_ref(self).wrapping_byte_add(first);
            (0..count).map(move |line| first.wrapping_byte_add(line * 64))
        };
        lines(0, 2)
            .chain(lines(offset_of!(Self, reply), 3))
            .for_each(prefetch_to_write);
        lines(128, 1).for_each(prefetch);
    }

    /// Keeps a message, whose reply and call have been taken, for this thread's next call.
    #[inline]
    pub fn recycle(mut envelope: Envelope) {
        let message = envelope.contents();
        if message.bytes.capacity() > SPARE_BYTES_EACH {
            return;
        }
        message.bytes.clear();
        if matches!(message.kind, MessageKind::GetMany) {
            message.batch_keys.clear();
            message.found.clear();
        }
        Spares::keep(&SPARE, envelope);
    }

    /// Makes one attempt at the message on `shard`, and sets the reply. False if the message has to wait
    /// instead, for answers to the call `id`.
    #[inline]
    pub fn execute(&mut self, shard: &mut Shard, id: CallId) -> bool {
        match self.kind {
            MessageKind::GetMany => self.execute_batch(shard),
            _ => self.dispatch(|op| shard.execute(id, op)),
        }
    }

    /// Continues a waiting message with an `answer`, and sets the reply. False if the message has to wait on.
    pub fn deliver(&mut self, shard: &mut Shard, answer: Answer, is_abandoned: bool) -> bool {
        self.dispatch(|op| shard.deliver(answer, op, is_abandoned))
    }

    /// Passes the message to `run` as an [`Op`], and turns the result into the reply.
    #[inline(always)]
    fn dispatch(&mut self, run: impl FnOnce(Op<'_>) -> Lookup) -> bool {
        let (bytes, value) = self.bytes.split_at(self.key_bytes.into());
        let key = Key {
            hash: self.hash,
            pool: self.pool,
            bytes,
        };
        let mut body;
        let result = run(match self.kind {
            MessageKind::Get => Op::Get(key),
            MessageKind::Insert(ttl) => Op::Write(key, Some(value), ttl),
            MessageKind::Remove => Op::Write(key, None, None),
            MessageKind::Flush => Op::Flush,
            MessageKind::Call | MessageKind::GetMany => {
                let Call { state, body: call } =
                    self.call.as_deref_mut().expect("the message has a call");
                body =
                    move |shard: &mut Shard, caller: Caller<'_>| call.attempt(shard, key, caller);
                Op::Other(state, &mut body)
            }
        });
        self.reply = match result {
            Ok(Some(found)) if found.is_chain() => Reply::Chain,
            Ok(found) => Reply::Got(found.map(Item::from_found)),
            Err(CallError::Blocked(blocked)) => Reply::Blocked(blocked),
            Err(CallError::Failed(failure)) => Reply::Failed(failure),
            Err(CallError::Waiting) => return false,
        };
        true
    }

    fn execute_batch(&mut self, shard: &mut Shard) -> bool {
        for prefetch in [Shard::prefetch_line, Shard::prefetch_item] {
            (self.batch_keys.iter()).for_each(|key| prefetch(shard, self.pool, key.hash));
        }
        let (keys, found) = self.batch();
        found.extend(keys.map(|(key, _)| match shard.try_hit(key) {
            Some(value) => Some(Some(Item::new(value))),
            None => Item::from_lookup(shard.get_without_waiting(key)),
        }));
        self.reply = Reply::Got(None);
        true
    }

    /// Adds a key to a batch, and returns how many keys the batch has.
    #[inline]
    pub fn add_batch_key(&mut self, key: Key<'_>, position: usize) -> usize {
        self.pool = key.pool;
        self.bytes.extend_from_slice(key.bytes);
        self.batch_keys.push(BatchKey {
            hash: key.hash,
            key_end: self.bytes.len(),
            position,
        });
        self.batch_keys.len()
    }

    /// Makes room for a batch's results, so that the core does not allocate.
    pub fn reserve_results(&mut self) {
        self.found.reserve(self.batch_keys.len());
    }

    /// A batch's keys with their positions, and its results.
    #[inline]
    pub fn batch(
        &mut self,
    ) -> (
        impl Iterator<Item = (Key<'_>, usize)>,
        &mut Vec<Option<Option<Item>>>,
    ) {
        let (all, pool, mut start) = (&self.bytes[..], self.pool, 0);
        let keys = self.batch_keys.iter().map(move |batch_key| {
            let bytes = &all[std::mem::replace(&mut start, batch_key.key_end)..batch_key.key_end];
            let hash = batch_key.hash;
            (Key { hash, pool, bytes }, batch_key.position)
        });
        (keys, &mut self.found)
    }
}
