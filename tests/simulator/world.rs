//! One run: clients and I/O take turns at random, and every result is checked as it comes.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use slabtier_io::sim::{Condition, Faults};
use slabtier_shards::{Answer, Blocked, Cause, Clock, KeyHasher, Listener};

use crate::keys::Keys;
use crate::machine::Machine;
use crate::model::Model;
use crate::ops::{Call, Op};
use crate::report::{Path, Report};
use crate::restarts::SavedState;
use crate::scenario::Scenario;
use crate::workers::{PoolStage, first_pool_stages};

const OPS_PER_RUN: u64 = 10_000;
/// A run goes on until it has taken every path that a run must, but no further than this.
const MAX_STEPS: u64 = 5_000_000;

pub enum Client {
    Idle,
    Waiting(Call),
    Blocked(Call, Blocked),
}

impl Client {
    pub fn call(&self) -> Option<&Call> {
        match self {
            Self::Idle => None,
            Self::Waiting(call) | Self::Blocked(call, _) => Some(call),
        }
    }
}

pub type Held = (Box<dyn Deref<Target = [u8]>>, Rc<[u8]>);
type Notifications = Vec<(Option<(usize, Vec<u8>)>, Cause)>;

pub struct World {
    pub rng: Rng,
    pub scenario: Scenario,
    pub machine: Machine,
    pub model: Model,
    pub keys: Rc<Keys>,
    pub pool_stages: Vec<PoolStage>,
    pub saved_state: SavedState,
    pub clients: Vec<Client>,
    /// The answer that the next dispatch delivers.
    pub answer: Option<Answer>,
    pub held: Vec<Held>,
    /// What the listener has been told since the last look.
    notified: Arc<Mutex<Notifications>>,
    pub report: Report,
    pub hides_hits: bool,
    is_traced: bool,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut scenario = Scenario::new(&mut rng);
        let notified: Arc<Mutex<Notifications>> = Arc::default();
        let theirs = notified.clone();
        scenario.config.listener = scenario.has_listener.then(|| {
            Listener(Arc::new(move |removal| {
                let pool = removal.pool().map(|name| name.parse().unwrap());
                let item = pool.zip(removal.key().map(<[u8]>::to_vec));
                theirs.lock().unwrap().push((item, removal.cause()));
            }))
        });
        let hasher = KeyHasher::colliding(rng.u64(..), scenario.distinct_hashes);
        let pools = scenario.config.dram.shares.pools.len();
        let machine = Machine::stopped(&scenario.config, scenario.shards, hasher, rng.u64(..));
        machine.disk.set_faults(scenario.faults);
        let keys = Keys::new(scenario.keys, pools, scenario.shards, hasher);
        let routes = (0..scenario.keys).map(|key| keys.route(key));
        let mut world = Self {
            saved_state: SavedState::new(scenario.has_state_dir),
            pool_stages: first_pool_stages(pools),
            model: Model::new(
                &routes
                    .map(|(shard, key)| (shard, key.hash))
                    .collect::<Vec<_>>(),
                scenario.has_listener,
                scenario.has_transactions,
            ),
            clients: (0..scenario.clients).map(|_| Client::Idle).collect(),
            notified,
            rng,
            scenario,
            machine,
            keys: keys.into(),
            answer: None,
            held: Vec::new(),
            report: Report::default(),
            hides_hits: false,
            is_traced: false,
        };
        world.start();
        world
    }

    /// The same world, with a cache that seems to miss every time.
    pub fn hiding_every_hit(mut self) -> Self {
        self.hides_hits = true;
        self
    }

    /// The same world, printing its scenario and every step.
    pub fn traced(mut self) -> Self {
        println!("{:#?}", self.scenario);
        self.is_traced = true;
        self
    }

    pub fn trace(&self, what: std::fmt::Arguments<'_>) {
        if self.is_traced {
            println!("step {}: {what}", self.model.step);
        }
    }

    /// A write-once pool uses only the regions, and the default pool may be the only one that is left.
    fn has_reached_flash(&self) -> bool {
        self.report.has_reached_flash(!self.is_write_once(0))
    }

    pub fn run(mut self) -> Report {
        let mut steps = 0;
        while self.report.ops < OPS_PER_RUN || !self.has_reached_flash() {
            steps += 1;
            assert!(
                steps < MAX_STEPS,
                "the run is stuck, or never got to flash:\n{}",
                self.report
            );
            if self.report.ops == OPS_PER_RUN / 2 && !self.has_reached_flash() {
                self.scenario.reduce_faults();
                self.machine.disk.set_faults(self.scenario.faults);
            }
            self.step(true);
            if self.rng.u32(..400) == 0 {
                self.change_pool_sizes();
            }
            if self.scenario.has_state_dir && self.rng.u32(..500) == 0 {
                self.change_state_dir_space();
            }
            if self.scenario.restarts && self.rng.u32(..4000) == 0 {
                self.restart();
            }
            if self.rng.u32(..1000) == 0 {
                self.machine
                    .shards
                    .iter()
                    .for_each(|shard| shard.validate());
                self.change_disk_condition();
                if self.scenario.has_busy_host() && self.rng.u8(..4) == 0 {
                    self.machine.starve_flusher(self.rng.u64(2000..5000));
                    self.report.count(Path::Starved);
                }
            }
        }
        self.machine.disk.set_condition(Condition::Healthy);
        self.machine.disk.set_faults(Faults::default());
        self.settle();
        self.wait_for_flash();
        for key in 0..self.scenario.keys {
            if self.is_served(key) {
                self.attempt(0, self.new_call(key, Op::Get));
                self.settle();
            }
        }
        self.check_final_stats();
        self.report
    }

    /// Runs until no client waits.
    pub fn settle(&mut self) {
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
        let calls: Vec<String> = self
            .clients
            .iter()
            .filter_map(Client::call)
            .map(Call::to_string)
            .collect();
        panic!("clients hang on a healthy disk: {calls:?}");
    }

    /// Runs until every shard has switched flash on again.
    fn wait_for_flash(&mut self) {
        for _ in 0..100_000 {
            if self.machine.stats().flash_shards_off == 0 {
                return;
            }
            self.machine.clock.advance(50);
            self.step_io();
        }
        panic!("flash stays off on a healthy disk");
    }

    fn check_final_stats(&mut self) {
        self.machine
            .shards
            .iter()
            .for_each(|shard| shard.validate());
        let (stats, flash) = (
            self.machine.stats(),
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
            && !self.scenario.has_transactions
        {
            assert_eq!(
                stats.lost_flash_busy, 0,
                "writers wait, so nothing is dropped"
            );
        }
        // Handles outlive their shards.
        self.machine.shards.clear();
        self.drop_held_items();
        let report = &mut self.report;
        report.count_stats(&stats);
        report.seeds = 1;
        report.seeds_with_faults = self.scenario.has_faults.into();
        report.ops_with_faults = report.seeds_with_faults * report.ops;
    }

    fn change_disk_condition(&mut self) {
        if !self.scenario.has_outages || !self.has_reached_flash() {
            return;
        }
        let (rng, disk) = (&mut self.rng, &self.machine.disk);
        match rng.u32(..40) {
            0..2 => disk.set_condition(Condition::Gone),
            2..4 => disk.set_condition(Condition::Full),
            4..8 => disk.set_condition(Condition::Stalled),
            8..11 => disk.with_bytes(|bytes| {
                let start = rng.usize(..bytes.len());
                let end = rng.usize(start..=bytes.len());
                match rng.bool() {
                    true => bytes[start..end].fill(0),
                    false => rng.fill(&mut bytes[start..end]),
                }
            }),
            // The condition stays, so that some stalls last until flash is switched off.
            11..25 => {}
            _ => disk.set_condition(Condition::Healthy),
        }
    }

    fn step(&mut self, starts_ops: bool) {
        // Now and then time leaps, so that a stall can outlast the timeouts.
        let leaps =
            (self.scenario.has_outages || self.scenario.has_busy_host()) && self.rng.u32(..16) == 0;
        self.machine.clock.advance(if leaps {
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
        match std::mem::replace(&mut self.clients[client], Client::Idle) {
            Client::Idle if starts_ops => {
                let call = self.choose_call();
                self.report.ops += 1;
                self.attempt_from_anywhere(client, call);
            }
            Client::Blocked(call, blocked)
                if self.machine.shards[call.shard].is_unblocked(blocked) =>
            {
                self.attempt_from_anywhere(client, call)
            }
            other => self.clients[client] = other,
        }
        (0..self.machine.shards.len()).for_each(|shard| self.take_answers(shard));
    }

    fn step_io(&mut self) {
        let shard = match self.rng.u8(..4) {
            0 => return self.machine.poll_flusher(),
            1 => self.machine.return_job(),
            _ => {
                let shard = self.rng.usize(..self.machine.shards.len());
                self.machine.poll_shard(shard);
                Some(shard)
            }
        };
        if let Some(shard) = shard {
            self.read_journal(shard, None);
            self.take_answers(shard);
            if self.rng.bool() {
                self.machine.shards[shard].maintain();
                self.read_journal(shard, None);
                self.take_answers(shard);
            }
        }
    }

    fn take_answers(&mut self, shard: usize) {
        while let Some(answer) = self.machine.shards[shard].next_answer() {
            let client = answer.call();
            let Client::Waiting(call) = std::mem::replace(&mut self.clients[client], Client::Idle)
            else {
                panic!("client {client} was answered twice");
            };
            if answer.is_retry() {
                self.report.count(Path::Retry);
            }
            self.answer = Some(answer);
            self.attempt(client, call);
            assert!(self.answer.is_none(), "the call has not taken its answer");
        }
    }

    pub fn drop_held_items(&mut self) {
        (0..self.held.len()).for_each(|_| self.drop_a_held_item());
    }

    fn drop_a_held_item(&mut self) {
        if !self.held.is_empty() {
            let (held, value) = self.held.swap_remove(self.rng.usize(..self.held.len()));
            assert!(**held == *value, "a held item changed");
        }
    }

    /// Passes a shard's events and notifications to the model. `written` is the key that a call has just written.
    pub fn read_journal(&mut self, number: usize, written: Option<usize>) {
        for (key, cause) in std::mem::take(&mut *self.notified.lock().unwrap()) {
            let key = key.map(|(pool, bytes)| self.keys.number(pool, &bytes));
            self.trace(format_args!("told of key {key:?}: {cause:?}"));
            let is_asked_for = matches!(cause, Cause::Removed | Cause::Replaced);
            assert!(
                !is_asked_for || key == written,
                "key {key:?} was {cause:?} by nobody"
            );
            assert!(cause != Cause::Failed || self.scenario.has_faults);
            self.model
                .notified(key, cause, self.machine.clock.now_millis());
            self.report.count(Path::Notified);
        }
        let shard = &self.machine.shards[number];
        for event in shard.take_journal() {
            self.trace(format_args!("shard {number}: {event:?}"));
            let is_in_dram = |key: usize| shard.is_in_dram(self.keys.route(key).1);
            self.model.note(number, event, is_in_dram);
            self.report.count_event(event);
        }
    }
}
