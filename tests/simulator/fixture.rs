//! One shard by itself, for tests that force one exact order of events. DRAM holds one item.

use std::collections::BTreeMap;
use std::time::Duration;

use slabtier_shards::{
    CallError, CallId, FlashConfig, KeyHasher, LogConfig, Lookup, Op, ShardConfig, Stats,
};

use crate::machine::{Machine, tiny_config};

/// Which engine a test's values go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Small,
    Large,
}

impl Size {
    pub const BOTH: [Self; 2] = [Self::Small, Self::Large];

    pub fn value(self, fill: u8) -> Vec<u8> {
        vec![fill; if self == Self::Small { 900 } else { 3000 }]
    }

    pub fn other(self) -> Self {
        if self == Self::Small {
            Self::Large
        } else {
            Self::Small
        }
    }
}

/// A log of four pages, which is merged when the last has been written.
pub const LOG: LogConfig = LogConfig {
    partitions: 1,
    segments: 2,
    partition_segments: 2,
    segment_pages: 2,
    segment_lines: 2,
    merge_buckets: 1,
    tag_bits: 21,
};

enum Call {
    /// A get of this key, or without one a flush.
    Waiting(Option<String>),
    Done(Option<Vec<u8>>),
}

fn op_of(hasher: KeyHasher, key: Option<&str>) -> Op<'_> {
    key.map_or(Op::Flush, |key| Op::Get(hasher.key(key.as_bytes())))
}

pub struct Fixture {
    pub machine: Machine,
    calls: BTreeMap<usize, Call>,
    fillers: u32,
}

impl Fixture {
    pub fn new() -> Self {
        Self::with(KeyHasher::new(1), |_| ())
    }

    pub fn with_log(log: LogConfig) -> Self {
        Self::with(KeyHasher::new(1), |flash| {
            flash.pairs[0].small.log = Some(log)
        })
    }

    /// One for each way that an item can take: to its bucket, to the log, and to a region.
    pub fn for_each_way() -> [(Self, Size); 3] {
        [
            (Self::new(), Size::Small),
            (Self::with_log(LOG), Size::Small),
            (Self::new(), Size::Large),
        ]
    }

    pub fn with(hasher: KeyHasher, adjust: impl FnOnce(&mut FlashConfig)) -> Self {
        Self::with_dram_items(1, hasher, adjust)
    }

    pub fn with_dram_items(
        items: usize,
        hasher: KeyHasher,
        adjust: impl FnOnce(&mut FlashConfig),
    ) -> Self {
        let mut config = tiny_config();
        (config.dram.max_items, config.journal) = (items, false);
        adjust(config.flash.as_mut().unwrap());
        Self::with_config(&config, hasher)
    }

    pub fn with_config(config: &ShardConfig, hasher: KeyHasher) -> Self {
        Self {
            machine: Machine::new(config, 1, hasher, 1),
            calls: BTreeMap::new(),
            fillers: 0,
        }
    }

    pub fn stats(&self) -> Stats {
        self.machine.stats()
    }

    pub fn insert_for(&mut self, key: &str, value: &[u8], ttl: Option<Duration>) {
        let key = self.machine.hasher.key(key.as_bytes());
        self.machine.shards[0].write(key, Some(value), ttl).unwrap();
    }

    pub fn insert(&mut self, key: &str, value: &[u8]) {
        self.insert_for(key, value, None);
    }

    pub fn remove(&mut self, key: &str) {
        let key = self.machine.hasher.key(key.as_bytes());
        self.machine.shards[0].write(key, None, None).unwrap();
    }

    /// Evicts what DRAM holds, with an item that has expired and so never goes to flash itself.
    pub fn evict(&mut self) {
        self.insert_for("evictor", b"", Some(Duration::ZERO));
    }

    /// Stores an item and sees it onto the device.
    pub fn store_on_flash(&mut self, key: &str, value: &[u8]) {
        self.insert(key, value);
        self.evict();
        self.flush();
    }

    /// Sends one more item of `size` on its way to flash, and lets I/O get as far as it can.
    pub fn push_filler(&mut self, size: Size) {
        self.fillers += 1;
        self.insert(&format!("filler {}", self.fillers), &size.value(0xff));
        self.evict();
        self.start_flush();
    }

    /// Lets I/O get as far as it can.
    pub fn run(&mut self) {
        for _ in 0..24 {
            self.run_once();
        }
        self.machine.shards[0].validate();
    }

    /// Gives the shard and the flusher one turn each.
    pub fn run_once(&mut self) {
        self.machine.poll_shard(0);
        self.machine.poll_flusher();
        while self.machine.return_job().is_some() {}
        while let Some(answer) = self.machine.shards[0].next_answer() {
            // A call that a test has made on the shard itself has no entry here.
            let (id, call) = (answer.call(), self.calls.get(&answer.call()));
            if let Some(Call::Waiting(key)) = call {
                let op = op_of(self.machine.hasher, key.as_deref());
                let result = self.machine.shards[0].deliver(answer, op, false);
                self.record(id, result);
            }
        }
    }

    /// Lets `millis` pass, with the shard looking after its device as it goes.
    pub fn wait(&mut self, millis: u64) {
        for _ in 0..millis / 50 {
            self.machine.clock.advance(50);
            self.run();
        }
    }

    fn record(&mut self, id: CallId, result: Lookup) {
        match result {
            Ok(found) => {
                _ = self
                    .calls
                    .insert(id, Call::Done(found.map(|found| found.value.to_vec())))
            }
            Err(error) => assert_eq!(error, CallError::Waiting),
        }
    }

    /// Makes a get of `key`, or without one a flush, and gives I/O no turn.
    pub fn submit(&mut self, key: Option<&str>) -> CallId {
        let id = self.calls.last_key_value().map_or(0, |(last, _)| last + 1);
        self.calls.insert(id, Call::Waiting(key.map(String::from)));
        let result = self.machine.shards[0].execute(id, op_of(self.machine.hasher, key));
        assert!(
            key.is_some() || result.is_err(),
            "a flush waits for its answer"
        );
        self.record(id, result);
        id
    }

    fn start(&mut self, key: Option<&str>) -> CallId {
        let id = self.submit(key);
        self.run();
        id
    }

    pub fn start_get(&mut self, key: &str) -> CallId {
        self.start(Some(key))
    }

    pub fn start_flush(&mut self) -> CallId {
        self.start(None)
    }

    pub fn is_waiting(&self, id: CallId) -> bool {
        matches!(self.calls[&id], Call::Waiting(_))
    }

    pub fn result(&mut self, id: CallId) -> Option<Vec<u8>> {
        self.run();
        match self.calls.remove(&id) {
            Some(Call::Done(value)) => value,
            _ => panic!("the call is still waiting"),
        }
    }

    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        let id = self.start_get(key);
        self.result(id)
    }

    pub fn flush(&mut self) {
        let id = self.start_flush();
        self.result(id);
    }

    /// Checks that `key` has `expected` now, and again after a trip through flash.
    #[track_caller]
    pub fn assert_settles_on(&mut self, key: &str, expected: Option<&[u8]>) {
        for _ in 0..2 {
            assert_eq!(self.get(key).as_deref(), expected);
            self.evict();
            self.flush();
        }
    }

    #[track_caller]
    pub fn assert_no_io(&mut self, act: impl FnOnce(&mut Self)) {
        let before = self.stats();
        act(self);
        let after = self.stats();
        assert_eq!(
            (after.flash_reads, after.flash_writes),
            (before.flash_reads, before.flash_writes)
        );
    }
}
