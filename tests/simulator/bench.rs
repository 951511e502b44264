//! One shard on a bench, for tests that force one exact order of events. DRAM holds one item.

use std::collections::BTreeMap;
use std::time::Duration;

use slabtier_shards::{
    Answer, FlashConfig, KeyHasher, LogConfig, Lookup, ShardConfig, Stats, Ticket,
};

use crate::rig::{Rig, tiny_config};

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
    Waiting(String),
    Done(Option<Vec<u8>>),
}

pub struct Bench {
    pub rig: Rig,
    calls: BTreeMap<usize, Call>,
    fillers: u32,
}

impl Bench {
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
            rig: Rig::new(config, 1, hasher, 1),
            calls: BTreeMap::new(),
            fillers: 0,
        }
    }

    pub fn stats(&self) -> Stats {
        self.rig.stats()
    }

    pub fn insert_for(&mut self, key: &str, value: &[u8], ttl: Option<Duration>) {
        let key = self.rig.hasher.key(key.as_bytes());
        self.rig.shards[0].insert(key, value, ttl).unwrap();
    }

    pub fn insert(&mut self, key: &str, value: &[u8]) {
        self.insert_for(key, value, None);
    }

    pub fn remove(&mut self, key: &str) {
        let key = self.rig.hasher.key(key.as_bytes());
        self.rig.shards[0].remove(key).unwrap();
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
            self.rig.poll_shard(0);
            self.rig.poll_flusher();
            while self.rig.return_job().is_some() {}
            while let Some((ticket, answer)) = self.rig.shards[0].next_answer() {
                match (answer, self.calls.remove(&ticket.call)) {
                    (Answer::Retry, Some(Call::Waiting(key))) => self.look_up(&key, ticket),
                    (Answer::Got(value), _) => self.finish(ticket, value.as_deref()),
                    _ => self.finish(ticket, None),
                }
            }
        }
        self.rig.shards[0].validate();
    }

    /// Lets `millis` pass, with the shard looking after its device as it goes.
    pub fn wait(&mut self, millis: u64) {
        for _ in 0..millis / 50 {
            self.rig.clock.advance(50);
            self.run();
        }
    }

    fn finish(&mut self, ticket: Ticket, value: Option<&[u8]>) {
        self.calls
            .insert(ticket.call, Call::Done(value.map(<[u8]>::to_vec)));
    }

    fn new_ticket(&mut self, key: &str) -> Ticket {
        let ticket = self.calls.last_key_value().map_or(0, |(last, _)| last + 1);
        self.calls.insert(ticket, Call::Waiting(key.into()));
        Ticket::new(ticket)
    }

    fn look_up(&mut self, key: &str, ticket: Ticket) {
        self.calls.insert(ticket.call, Call::Waiting(key.into()));
        match self.rig.shards[0].get(self.rig.hasher.key(key.as_bytes()), ticket) {
            Lookup::Done(value) => self.finish(ticket, value.as_deref()),
            Lookup::FromFlash(value) => self.finish(ticket, Some(&value)),
            Lookup::Waiting => {}
            Lookup::Chain => unreachable!("these values are small"),
            Lookup::Blocked(blocked) => panic!("the get is blocked: {blocked:?}"),
        }
    }

    pub fn start_get(&mut self, key: &str) -> Ticket {
        let ticket = self.new_ticket(key);
        self.look_up(key, ticket);
        self.run();
        ticket
    }

    pub fn start_flush(&mut self) -> Ticket {
        let ticket = self.new_ticket("");
        assert_eq!(self.rig.shards[0].flush(ticket), Ok(true));
        self.run();
        ticket
    }

    pub fn is_waiting(&self, ticket: Ticket) -> bool {
        matches!(self.calls[&ticket.call], Call::Waiting(_))
    }

    pub fn result(&mut self, ticket: Ticket) -> Option<Vec<u8>> {
        self.run();
        match self.calls.remove(&ticket.call) {
            Some(Call::Done(value)) => value,
            _ => panic!("the call is still waiting"),
        }
    }

    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        let ticket = self.start_get(key);
        self.result(ticket)
    }

    pub fn flush(&mut self) {
        let ticket = self.start_flush();
        self.result(ticket);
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
