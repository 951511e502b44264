//! What a caller asks of a shard, and what it is told. A message owns a copy of its key and
//! value, so its future can be dropped at any time. Each thread reuses its messages, so a hit
//! allocates nothing.

use std::any::Any;
use std::cell::RefCell;
use std::mem::offset_of;
use std::time::Duration;

use slabtier_shards::{
    Blocked, Failure, Key, KeyHash, PoolId, Session, Shard, Stop, prefetch, prefetch_to_write,
};
use smallvec::SmallVec;

use crate::Item;
use crate::transport::lanes::RequestCell;

const INLINE_BYTES: usize = 152;
/// What a thread keeps for reuse.
const SPARE_MESSAGES: usize = 128;
const SPARE_BYTES_EACH: usize = 16 << 10;

#[derive(Clone, Copy)]
pub(crate) enum Op {
    Get,
    /// Looks for each of the `probes` in DRAM.
    GetMany,
    Insert(Option<Duration>),

    Remove,
    Flush,
    /// Anything else: the message's `call`.
    Call,
}

impl Op {
    #[inline]
    pub fn may_write(self) -> bool {
        matches!(self, Self::Insert(_) | Self::Remove | Self::Call)
    }
}

/// Code of ours to run on a shard, as often as it takes. It keeps its own result.
pub(crate) trait Call: Any + Send {
    fn session(&mut self) -> &mut Session;

    fn attempt(&mut self, shard: &mut Shard, key: Key<'_>, name: usize) -> Result<(), Stop>;
}

#[derive(Default)]
pub(crate) enum Reply {
    /// The core stopped before it got to the message.
    #[default]
    Stopped,
    Done,
    Got(Option<Item>),
    /// The item of a get is a chain.
    Chain,
    Blocked(Blocked),
    Failed(Failure),
}

/// One key of a batch.
pub(crate) struct Probe {
    pub hash: KeyHash,
    /// Where the key ends in the message's bytes. It starts where the one before ends.
    key_end: usize,
    /// Its place among the caller's keys.
    pub position: usize,
}

/// In the order in which a core reads it.
#[repr(C)]
pub(crate) struct Message {
    pub hash: KeyHash,
    pub pool: PoolId,
    pub shard: u16,
    key_bytes: u16,
    /// The caller runs on the core's own processor, and cannot go on while the core spins.
    pub is_from_neighbour: bool,
    /// The caller is another of the cache's cores, which has no way here but messages.
    pub is_from_core: bool,
    pub op: Op,
    /// The key and then the value; or the keys of a batch.
    bytes: SmallVec<[u8; INLINE_BYTES]>,
    pub reply: Reply,
    pub call: Option<Box<dyn Call>>,
    probes: Vec<Probe>,
    /// For each probe, its result, or `None` if that takes a look at flash.
    found: Vec<Option<Option<Item>>>,
}

pub(crate) type Envelope = Box<RequestCell<Message>>;

thread_local! {
    static SPARE: RefCell<Vec<Envelope>> = const { RefCell::new(Vec::new()) };
}

impl Message {
    /// A message without a key.
    #[inline]
    pub fn new(shard: usize, op: Op) -> Envelope {
        let spare = SPARE.try_with(|spare| spare.borrow_mut().pop());
        let mut envelope = spare.ok().flatten().unwrap_or_else(|| {
            RequestCell::new(Self {
                hash: KeyHash::default(),
                pool: PoolId::DEFAULT,
                shard: 0,
                key_bytes: 0,
                is_from_neighbour: false,
                is_from_core: false,
                op,
                bytes: SmallVec::new(),
                reply: Reply::Stopped,
                call: None,
                probes: Vec::new(),
                found: Vec::new(),
            })
        });
        let message = envelope.contents();
        (message.shard, message.op, message.key_bytes) = (shard as u16, op, 0);
        envelope
    }

    #[inline]
    pub fn keyed(shard: usize, op: Op, key: Key<'_>, value: &[u8]) -> Envelope {
        let mut envelope = Self::new(shard, op);
        let message = envelope.contents();
        (message.hash, message.key_bytes) = (key.hash, key.bytes.len() as u16);
        message.pool = key.pool;
        message.bytes.reserve_exact(key.bytes.len() + value.len());
        message.bytes.extend_from_slice(key.bytes);
        message.bytes.extend_from_slice(value);
        envelope
    }

    /// Starts fetching, from the core that had it last, all that a get reads and writes.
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
        if matches!(message.op, Op::GetMany) {
            message.probes.clear();
            message.found.clear();
        }
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            if spare.len() < SPARE_MESSAGES {
                spare.push(envelope);
            }
        });
    }

    #[inline]
    pub fn key(&self) -> Key<'_> {
        Key {
            hash: self.hash,
            pool: self.pool,
            bytes: &self.bytes[..usize::from(self.key_bytes)],
        }
    }

    #[inline]
    pub fn value(&self) -> &[u8] {
        &self.bytes[usize::from(self.key_bytes)..]
    }

    /// Adds a key to a batch, and returns how many it has.
    #[inline]
    pub fn add_probe(&mut self, key: Key<'_>, position: usize) -> usize {
        self.pool = key.pool;
        self.bytes.extend_from_slice(key.bytes);
        self.probes.push(Probe {
            hash: key.hash,
            key_end: self.bytes.len(),
            position,
        });
        self.probes.len()
    }

    /// Makes room for a batch's results, so that the core does not allocate.
    pub fn reserve_results(&mut self) {
        self.found.reserve(self.probes.len());
    }

    #[inline]
    pub fn probes(&self) -> &[Probe] {
        &self.probes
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
        let keys = self.probes.iter().map(move |probe| {
            let bytes = &all[std::mem::replace(&mut start, probe.key_end)..probe.key_end];
            let hash = probe.hash;
            (Key { hash, pool, bytes }, probe.position)
        });
        (keys, &mut self.found)
    }
}
