//! The clients' operations, and choosing one.

use std::collections::BTreeSet;
use std::fmt;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use slabtier_shards::{CallState, Condition, Load, Payload, Turn, WalkCursor};

use crate::world::World;

pub const LARGE_BYTES: usize = 2048;

/// New bytes are slices of this.
static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut pool = vec![0; 1 << 20];
    Rng::with_seed(0).fill(&mut pool);
    pool
});

pub struct Write {
    pub value: Rc<[u8]>,
    pub ttl_millis: Option<u64>,
    /// `None` until a draft has been allocated for it.
    pub payload: Option<Payload>,
    pub condition: Condition,
    /// What must be so in the model for `condition` to hold, besides that there is an item.
    pub expected: Option<Rc<[u8]>>,
    /// The load that it finishes, and when that began.
    pub load: Option<(Arc<Load>, u64)>,
    /// The turn of the update that it finishes.
    pub _turn: Option<Turn>,
}

pub enum Op {
    Get,
    Flush,
    FlushDram,
    /// Follows a transaction, and has its state.
    WriteThrough,
    /// A peek that finds out what a checkpoint has brought back.
    Recall,
    Insert(Rc<[u8]>, Option<u64>),
    Remove,
    Read,
    Peek,
    /// A read, and then a write on condition that nothing has changed; or a load, if it misses.
    Update,
    Put(Write),
    /// A write at this share, in 255ths, of the value's length.
    Edit(u8, Rc<[u8]>),
    SetTtl(Option<u64>),
    Ttl,
    CouldExist,
    Clear,
    Walk(WalkCursor, BTreeSet<usize>),
}

pub struct Call {
    pub key: usize,
    pub shard: usize,
    pub op: Op,
    pub state: CallState,
    pub started_at: u64,
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let op = match &self.op {
            Op::Get => "get".into(),
            Op::Flush => "flush".into(),
            Op::FlushDram => "flush_dram".into(),
            Op::WriteThrough => "write-through".into(),
            Op::Recall => "recall".into(),
            Op::Insert(value, ttl) => format!("insert of {} bytes for {ttl:?} ms", value.len()),
            Op::Remove => "remove".into(),
            Op::Read => "read".into(),
            Op::Peek => "peek".into(),
            Op::Update => "update".into(),
            Op::Put(write) => format!(
                "put of {} bytes for {:?} ms",
                write.value.len(),
                write.ttl_millis
            ),
            Op::Edit(share, bytes) => format!("edit of {} bytes at {share}/255", bytes.len()),
            Op::SetTtl(ttl) => format!("set_ttl to {ttl:?} ms"),
            Op::Ttl => "ttl".into(),
            Op::CouldExist => "could_exist".into(),
            Op::Clear => "clear".into(),
            Op::Walk(..) => "walk".into(),
        };
        write!(f, "{op} on key {}", self.key)
    }
}

impl World {
    pub fn new_call(&self, key: usize, op: Op) -> Call {
        Call {
            key,
            shard: self.keys.route(key).0,
            op,
            state: CallState::default(),
            started_at: self.model.step + 1,
        }
    }

    fn new_bytes(&mut self) -> Rc<[u8]> {
        let (rng, scenario) = (&mut self.rng, &self.scenario);
        let len = match rng.u32(..100) {
            0 | 1 if scenario.keys < 1000 => rng.usize(
                7000..if scenario.has_transactions {
                    40_000
                } else {
                    17_000
                },
            ),
            roll if roll < scenario.large_percent => rng.usize(LARGE_BYTES..5000),
            _ => rng.usize(..scenario.max_small_bytes),
        };
        POOL[rng.usize(..POOL.len() - len)..][..len].into()
    }

    fn new_ttl(&mut self) -> Option<u64> {
        (self.rng.u32(..100) < self.scenario.ttl_percent).then(|| self.rng.u64(..600))
    }

    pub fn new_write(&mut self, key: usize, condition: Condition) -> Write {
        let value = self.new_bytes();
        let is_whole =
            self.keys.bytes[key].len() + value.len() <= self.scenario.config.max_whole_bytes();
        let is_drafted = !is_whole || (self.scenario.has_transactions && self.rng.u8(..4) == 0);
        Write {
            payload: (!is_drafted).then(|| Payload::Bytes(value.to_vec())),
            value,
            ttl_millis: self.new_ttl(),
            condition,
            expected: None,
            load: None,
            _turn: None,
        }
    }

    pub fn choose_call(&mut self) -> Call {
        let rng = &mut self.rng;
        // Often a key that somebody is busy with, since that is where the races are.
        let key = match self.clients[rng.usize(..self.clients.len())].call() {
            Some(call) if rng.u8(..4) == 0 => call.key,
            _ if rng.u8(..4) == 0 => rng.usize(..20),
            _ => rng.usize(..self.scenario.keys),
        };
        let key = match self.is_served(key) {
            true => key,
            false => key - self.keys.pool(key),
        };
        let (is_write_once, rng) = (self.is_write_once(key), &mut self.rng);
        let op = match rng.u32(
            ..if self.scenario.has_transactions {
                3200
            } else {
                2000
            },
        ) {
            0..8 => Op::Flush,
            8..10 => Op::FlushDram,
            10..160 => Op::Remove,
            160..1000 if self.scenario.has_listener => {
                Op::Put(self.new_write(key, Condition::Always))
            }
            160..1000 => Op::Insert(self.new_bytes(), self.new_ttl()),
            1000..2000 => Op::Get,
            2000..2150 => Op::Read,
            2150..2250 => Op::Peek,
            2250..2450 => Op::Update,
            2450..2550 => Op::Put(self.new_write(key, Condition::Always)),
            2550..2630 => Op::Put(self.new_write(key, Condition::Absent)),
            2630..2700 => Op::Put(self.new_write(key, Condition::Present)),
            2700..3000 if is_write_once => Op::Read,
            2700..3000 => Op::Edit(rng.u8(..).saturating_mul(2), self.new_bytes()),
            3000..3070 => Op::SetTtl(self.new_ttl()),
            3070..3130 => Op::Ttl,
            3130..3196 => Op::CouldExist,
            // With other pools on flash, a clear is a walk and removes.
            3196 if self.keys.pools == 1 => Op::Clear,
            _ => Op::Walk(WalkCursor::default(), BTreeSet::new()),
        };
        self.new_call(key, op)
    }
}
