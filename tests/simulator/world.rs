//! One run: clients and I/O take turns at random, and every result is checked as it comes.

use std::fmt;
use std::ops::{Deref, Range};
use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;
use slabtier_io::sim::{Condition, Faults};
use slabtier_shards::{
    Answer, Blocked, Clock, Event, InsertError, KeyHasher, LocalValue, Lookup, Loss, Scope, Ticket,
};

use crate::model::{Model, Stored};
use crate::rig::Rig;
use crate::scenario::Scenario;

const OPS_PER_RUN: u64 = 10_000;
/// A run goes on until it has taken every path that a run must, but no further than this.
const MAX_STEPS: u64 = 5_000_000;
const LARGE_BYTES: usize = 2048;

/// Values are slices of this.
static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut pool = vec![0; 1 << 20];
    Rng::with_seed(0).fill(&mut pool);
    pool
});

/// Things that a run counts. Each run must reach the first four, and the fixed seeds all.
#[derive(Clone, Copy)]
enum Path {
    BucketHit,
    RegionHit,
    BucketOverflow,
    RegionReclaim,
    Retry,
    Blocked,
    Pinned,
    Expiry,
    Dropped,
    Displaced,
    Error,
    SwitchedOff,
}

const PATHS: [&str; 12] = [
    "bucket hits",
    "region hits",
    "bucket overflows",
    "region reclaims",
    "retried reads",
    "blocked calls",
    "inserts refused as pinned",
    "expiries",
    "drops",
    "displacements",
    "losses to errors",
    "shards switched off",
];

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Report {
    seeds: u64,
    seeds_with_faults: u64,
    ops: u64,
    ops_with_faults: u64,
    paths: [u64; PATHS.len()],
    /// Of every result, in order.
    pub digest: u64,
}

impl Report {
    pub fn add(&mut self, other: &Self) {
        self.seeds += other.seeds;
        self.seeds_with_faults += other.seeds_with_faults;
        self.ops += other.ops;
        self.ops_with_faults += other.ops_with_faults;
        (0..PATHS.len()).for_each(|path| self.paths[path] += other.paths[path]);
    }

    fn count(&mut self, path: Path) {
        self.paths[path as usize] += 1;
    }

    fn has_reached_flash(&self) -> bool {
        self.paths[..4].iter().all(|&count| count > 0)
    }

    pub fn assert_all_paths_were_taken(&self) {
        assert!(self.paths.iter().all(|&count| count > 0), "{self}");
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, count) in PATHS.iter().zip(self.paths) {
            writeln!(f, "{count:>12} {name}")?;
        }
        let (ops, seeds) = (self.ops_with_faults, self.seeds_with_faults);
        write!(
            f,
            "{} operations over {} seeds ({ops} over {seeds} with faults)",
            self.ops, self.seeds
        )
    }
}

#[derive(Clone, Debug)]
enum Op {
    Get,
    Insert(Range<usize>, Option<u64>),
    Remove,
    Flush,
}

#[derive(Clone, Debug)]
enum Client {
    Idle,
    Waiting(usize, Op),
    Blocked(usize, Op, Blocked),
}

type Held = (Box<dyn Deref<Target = [u8]>>, Range<usize>);

pub struct World {
    rng: Rng,
    scenario: Scenario,
    rig: Rig,
    model: Model,
    keys: Vec<Vec<u8>>,
    clients: Vec<Client>,
    held: Vec<Held>,
    report: Report,
    hides_hits: bool,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let scenario = Scenario::new(&mut rng);
        let hasher = KeyHasher::colliding(rng.u64(..), scenario.distinct_hashes);
        let rig = Rig::new(&scenario.config, scenario.shards, hasher, rng.u64(..));
        rig.disk.set_faults(scenario.faults);
        let new_key = |key: usize| {
            let padding = if key % 97 == 50 { 4090 } else { key % 7 };
            [key.to_string().as_bytes(), &vec![b'.'; padding]].concat()
        };
        let keys: Vec<Vec<u8>> = (0..scenario.keys).map(new_key).collect();
        let routes = keys.iter().map(|key| rig.route(key));
        Self {
            model: Model::new(
                &routes
                    .map(|(shard, key)| (shard, key.hash))
                    .collect::<Vec<_>>(),
            ),
            clients: vec![Client::Idle; scenario.clients],
            rng,
            scenario,
            rig,
            keys,
            held: Vec::new(),
            report: Report::default(),
            hides_hits: false,
        }
    }

    /// The same world, with a cache that seems to miss every time.
    pub fn hiding_every_hit(mut self) -> Self {
        self.hides_hits = true;
        self
    }

    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    pub fn run(mut self) -> Report {
        let mut steps = 0;
        while self.report.ops < OPS_PER_RUN || !self.report.has_reached_flash() {
            steps += 1;
            assert!(
                steps < MAX_STEPS,
                "the run is stuck, or never got to flash:\n{}",
                self.report
            );
            if self.report.ops == OPS_PER_RUN / 2 && !self.report.has_reached_flash() {
                self.scenario.ease();
                self.rig.disk.set_faults(self.scenario.faults);
            }
            self.step(true);
            if self.rng.u32(..1000) == 0 {
                self.rig.shards.iter().for_each(|shard| shard.validate());
                self.change_the_weather();
            }
        }
        self.rig.disk.set_condition(Condition::Healthy);
        self.rig.disk.set_faults(Faults::default());
        self.settle();
        for key in 0..self.keys.len() {
            self.attempt(0, key, Op::Get);
            self.settle();
        }
        self.check_the_books();
        self.report
    }

    /// Runs until no client waits.
    fn settle(&mut self) {
        for _ in 0..100_000 {
            if self
                .clients
                .iter()
                .all(|client| matches!(client, Client::Idle))
            {
                return;
            }
            self.step(false);
        }
        panic!("clients hang on a healthy disk: {:?}", self.clients);
    }

    fn check_the_books(&mut self) {
        self.rig.shards.iter().for_each(|shard| shard.validate());
        let (stats, flash) = (
            self.rig.stats(),
            self.scenario.config.flash.as_ref().unwrap(),
        );
        if !self.scenario.has_faults {
            assert_eq!(
                (
                    stats.flash_errors,
                    stats.lost_flash_error,
                    stats.lost_evicted
                ),
                (0, 0, 0)
            );
        }
        if flash.request.wait_when_busy
            && !self.scenario.has_faults
            && self.scenario.ttl_percent == 0
        {
            assert_eq!(
                stats.lost_flash_busy, 0,
                "writers wait, so nothing is dropped"
            );
        }
        // Handles outlive their shards.
        self.rig.shards.clear();
        (0..self.held.len()).for_each(|_| self.drop_a_held_item());
        let report = &mut self.report;
        report.paths[Path::SwitchedOff as usize] = stats.flash_off;
        report.seeds = 1;
        report.seeds_with_faults = self.scenario.has_faults.into();
        report.ops_with_faults = report.seeds_with_faults * report.ops;
    }

    fn change_the_weather(&mut self) {
        if !self.scenario.has_outages || !self.report.has_reached_flash() {
            return;
        }
        let (rng, disk) = (&mut self.rng, &self.rig.disk);
        match rng.u32(..40) {
            0 => disk.set_condition(Condition::Gone),
            1 => disk.set_condition(Condition::Full),
            2..6 => disk.set_condition(Condition::Stalled),
            6..9 => disk.with_bytes(|bytes| {
                let start = rng.usize(..bytes.len());
                let end = rng.usize(start..=bytes.len());
                match rng.bool() {
                    true => bytes[start..end].fill(0),
                    false => rng.fill(&mut bytes[start..end]),
                }
            }),
            _ => disk.set_condition(Condition::Healthy),
        }
    }

    fn step(&mut self, starts_ops: bool) {
        // Now and then time leaps, so that a stall can outlast the timeouts.
        let leaps = self.scenario.has_outages && self.rng.u32(..16) == 0;
        self.rig.clock.advance(if leaps {
            100
        } else {
            u64::from(self.rng.u8(..4) == 0)
        });
        if self.rng.u32(..100) < self.scenario.io_percent {
            return self.step_io();
        }
        if self.rng.u32(..20) == 0 {
            self.drop_a_held_item();
        }
        let client = self.rng.usize(..self.clients.len());
        match self.clients[client].clone() {
            Client::Idle if starts_ops => {
                let (key, op) = self.choose_op();
                self.report.ops += 1;
                self.attempt(client, key, op);
            }
            Client::Blocked(key, op, blocked) => {
                let (shard, _) = self.rig.route(&self.keys[key]);
                if self.rig.shards[shard].is_unblocked(blocked) {
                    self.attempt(client, key, op);
                }
            }
            Client::Idle | Client::Waiting(..) => {}
        }
    }

    fn step_io(&mut self) {
        let shard = match self.rng.u8(..4) {
            0 => return self.rig.poll_flusher(),
            1 => self.rig.return_job(),
            _ => {
                let shard = self.rng.usize(..self.rig.shards.len());
                self.rig.poll_shard(shard);
                Some(shard)
            }
        };
        if let Some(shard) = shard {
            self.read_journal(shard);
            self.take_answers(shard);
        }
    }

    fn choose_op(&mut self) -> (usize, Op) {
        let (rng, scenario) = (&mut self.rng, &self.scenario);
        // Often a key that somebody is waiting for, since that is where the races are.
        let key = match &self.clients[rng.usize(..self.clients.len())] {
            Client::Waiting(key, _) if rng.u8(..4) == 0 => *key,
            _ if rng.u8(..4) == 0 => rng.usize(..20),
            _ => rng.usize(..scenario.keys),
        };
        let op = match rng.u32(..200) {
            0 => Op::Flush,
            1..16 => Op::Remove,
            16..100 => {
                let len = match rng.u32(..100) {
                    0 if scenario.keys < 1000 => rng.usize(7000..17_000),
                    roll if roll < scenario.large_percent => rng.usize(LARGE_BYTES..5000),
                    _ => rng.usize(..scenario.max_small_bytes),
                };
                let start = rng.usize(..POOL.len() - len);
                let ttl = (rng.u32(..100) < scenario.ttl_percent).then(|| rng.u64(..600));
                Op::Insert(start..start + len, ttl)
            }
            _ => Op::Get,
        };
        (key, op)
    }

    fn attempt(&mut self, client: usize, key: usize, op: Op) {
        let (number, routed) = self.rig.route(&self.keys[key]);
        let (shard, now_millis) = (&mut self.rig.shards[number], self.rig.clock.now_millis());
        let (mut got, mut written) = (None, None);
        let waits = match &op {
            Op::Get => match shard.get(routed, Ticket(client)) {
                Lookup::Done(value) => Ok(got.replace(value).is_some()),
                Lookup::Waiting => Ok(true),
                Lookup::Blocked(blocked) => Err(blocked),
            },
            Op::Insert(value, ttl) => {
                let stored = Stored {
                    value: value.clone(),
                    expires_at: ttl.map(|ttl| now_millis + ttl),
                };
                match shard.insert(routed, &POOL[value.clone()], ttl.map(Duration::from_millis)) {
                    Err(InsertError::Blocked(blocked)) => Err(blocked),
                    result => {
                        self.check_insert(result, routed.bytes.len() + value.len());
                        Ok(written.replace(result.ok().map(|()| stored)).is_some())
                    }
                }
            }
            Op::Remove => shard
                .remove(routed)
                .map(|()| written.replace(None).is_some()),
            Op::Flush => shard.flush(Ticket(client)),
        };
        self.clients[client] = match waits {
            Ok(false) => Client::Idle,
            Ok(true) => Client::Waiting(key, op),
            Err(blocked) => {
                self.report.count(Path::Blocked);
                Client::Blocked(key, op, blocked)
            }
        };
        self.read_journal(number);
        written
            .into_iter()
            .for_each(|stored| self.model.write(key, stored));
        got.into_iter().for_each(|value| self.check_get(key, value));
        self.take_answers(number);
    }

    fn check_insert(&mut self, result: Result<(), InsertError>, bytes: usize) {
        match result {
            Err(InsertError::TooLarge) => assert!(bytes > self.scenario.config.max_item_bytes()),
            Err(_) => {
                assert!(
                    !self.held.is_empty(),
                    "an insert failed though nothing is pinned"
                );
                self.report.count(Path::Pinned);
            }
            Ok(()) => {}
        }
    }

    fn take_answers(&mut self, shard: usize) {
        let answers: Vec<_> = std::iter::from_fn(|| self.rig.shards[shard].next_answer()).collect();
        for (Ticket(client), answer) in answers {
            let Client::Waiting(key, op) =
                std::mem::replace(&mut self.clients[client], Client::Idle)
            else {
                panic!("client {client} was answered twice");
            };
            match (answer, op) {
                (Answer::Got(value), Op::Get) => {
                    if let Some(value) = &value {
                        let is_large = self.keys[key].len() + value.len() >= LARGE_BYTES;
                        self.report.count(if is_large {
                            Path::RegionHit
                        } else {
                            Path::BucketHit
                        });
                    }
                    self.check_get(key, value);
                }
                (Answer::Retry, op) => {
                    self.report.count(Path::Retry);
                    self.clients[client] = Client::Blocked(key, op, Blocked::Briefly);
                }
                (Answer::Flushed, Op::Flush) => {}
                (_, op) => panic!("{op:?} got the answer to something else"),
            }
        }
    }

    fn check_get(&mut self, key: usize, value: Option<LocalValue>) {
        let now_millis = self.rig.clock.now_millis();
        let outcome = value.as_ref().map_or(0, |value| value.len() as u64 + 1);
        self.report.digest = (self.report.digest ^ outcome).wrapping_mul(0x0100_0000_01b3);
        let Some(value) = value.filter(|_| !self.hides_hits) else {
            return self.model.miss(key, now_millis);
        };
        let (shard, routed) = self.rig.route(&self.keys[key]);
        let stored = self
            .model
            .hit(key, now_millis, self.rig.shards[shard].is_in_dram(routed));
        assert!(
            *value == POOL[stored.value.clone()],
            "key {key} has a stale or wrong value"
        );
        if self.held.len() < self.scenario.max_held && self.rng.bool() {
            let held: Box<dyn Deref<Target = [u8]>> = match self.rng.bool() {
                true => Box::new(value),
                false => Box::new(value.into_shared()),
            };
            self.held.push((held, stored.value));
        }
    }

    fn drop_a_held_item(&mut self) {
        if !self.held.is_empty() {
            let (held, value) = self.held.swap_remove(self.rng.usize(..self.held.len()));
            assert!(**held == POOL[value], "a held item changed");
        }
    }

    fn read_journal(&mut self, number: usize) {
        let shard = &self.rig.shards[number];
        for event in shard.take_journal() {
            let is_in_dram = |key: usize| shard.is_in_dram(self.rig.hasher.key(&self.keys[key]));
            self.model.note(number, event, is_in_dram);
            let path = match event {
                Event::Lost(Scope::Copy(_), Loss::FlashReclaimed) => Path::BucketOverflow,
                Event::Lost(_, Loss::FlashReclaimed) => Path::RegionReclaim,
                Event::Lost(_, Loss::Expired) => Path::Expiry,
                Event::Lost(_, Loss::FlashBusy) => Path::Dropped,
                Event::Lost(_, Loss::FlashIndex) => Path::Displaced,
                Event::Lost(_, Loss::FlashError) => Path::Error,
                _ => continue,
            };
            self.report.count(path);
        }
    }
}
