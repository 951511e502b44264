//! Tests the driver against a model of a cache. The driver must pass a correct cache, catch one
//! that returns stale values, and count a stall against every request that it delayed.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::check::{CheckLevel, WriteHistory};
use super::client::Client;
use super::client_pool::ClientPool;
use super::generator::Route;
use super::load::{LoadSpec, Pace, Warmup};
use super::monitor::RunLimits;
use super::recorder::CallKind;
use super::target::TargetPool;
use super::*;
use crate::request::Op;
use crate::workload::{
    Action, MixSpec, MixWorkload, PoolMix, Popularity, SizeDistribution, WeightedChoice,
};

const KEYS: u64 = 20;
const REQUESTS: u64 = 20_000;
const STALL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    /// The model reports success for this operation, but keeps the old value.
    Loses(Op),
    /// One get in the whole run finds the value that the last write replaced.
    OneStaleGet,
    FlipsAByte,
    /// The first get takes [`STALL`].
    Stalls,
}

/// A key's values, the current one last. `None` stands for a remove.
type Values = Vec<Option<Vec<u8>>>;

#[derive(Clone)]
struct ModelCache {
    fault: Fault,
    clients: usize,
    values: Arc<Mutex<HashMap<Vec<u8>, Values>>>,
    gets: Arc<AtomicU64>,
}

impl ModelCache {
    /// Stores what `change` makes of the current value, unless that is `None`.
    fn change(
        &self,
        op: Op,
        key: &[u8],
        change: impl FnOnce(Option<&[u8]>) -> Option<Option<Vec<u8>>>,
    ) -> bool {
        // Give other clients a chance to run between the history's update and the cache's.
        thread::yield_now();
        let mut values = self.values.lock().unwrap();
        let values = values.entry(key.to_vec()).or_insert(vec![None]);
        let old = values.last().unwrap().as_deref();
        let is_lost = old.is_some() && self.fault == Fault::Loses(op);
        let Some(new) = change(old) else { return false };
        values.extend((!is_lost).then_some(new));
        true
    }
}

impl TargetPool for ModelCache {
    type Item = Vec<u8>;
    const MAY_BLOCK: bool = true;

    async fn get(&self, key: &[u8]) -> slabtier::Result<Option<(CallKind, Vec<u8>)>> {
        let is_first = || self.gets.fetch_add(1, Relaxed) == 0;
        if self.fault == Fault::Stalls && is_first() {
            thread::sleep(STALL);
        }
        let values = self.values.lock().unwrap();
        let mut found = match values.get(key).map(Vec::as_slice) {
            Some([.., Some(old), _]) if self.fault == Fault::OneStaleGet && is_first() => {
                Some(old.clone())
            }
            Some([.., current]) => current.clone(),
            _ => None,
        };
        if let Some(value) = found.as_mut().filter(|_| self.fault == Fault::FlipsAByte) {
            value[3] ^= 1;
        }
        Ok(found.map(|value| (CallKind::DramHit, value)))
    }

    async fn write(
        &self,
        op: Op,
        key: &[u8],
        value: &[u8],
        _: Option<Duration>,
    ) -> slabtier::Result<bool> {
        Ok(self.change(op, key, |old| match (op, old) {
            (Op::InsertIfAbsent, Some(_)) | (Op::Replace | Op::AppendTail, None) => None,
            (Op::AppendTail, Some(old)) => Some(Some([old, value].concat())),
            _ => Some(Some(value.to_vec())),
        }))
    }

    async fn update(
        &self,
        key: &[u8],
        change: impl Fn(usize) -> Vec<u8>,
    ) -> slabtier::Result<bool> {
        Ok(self.change(Op::Grow, key, |old| old.map(|old| Some(change(old.len())))))
    }

    async fn could_exist(&self, key: &[u8]) -> slabtier::Result<bool> {
        Ok(self.values.lock().unwrap().contains_key(key))
    }

    async fn remove(&self, key: &[u8]) -> slabtier::Result<()> {
        self.change(Op::Remove, key, |_| Some(None));
        Ok(())
    }
}

impl ClientPool for ModelCache {
    fn clients(&self) -> usize {
        self.clients
    }

    fn route(&self) -> Route {
        Route::RoundRobin
    }

    fn start(&self, client: Client) -> Result<()> {
        client.serve_on_a_thread(vec![self.clone()])
    }
}

fn run(fault: Fault, clients: usize, load: &LoadSpec, requests: u64) -> RunOutcome {
    let sizes = |least: f64, end: f64| SizeDistribution::new(&[least, end], &[1.0], 1000).unwrap();
    let writes = [
        Op::Insert,
        Op::InsertIfAbsent,
        Op::Replace,
        Op::AppendTail,
        Op::Remove,
    ];
    let weights = [(Op::Get, 3.0), (Op::GetOrInsert, 3.0)]
        .into_iter()
        .chain(writes.map(|op| (op, 1.0)));
    let pool = PoolMix {
        pool: 0,
        first_id: 0,
        popularity: Popularity::normal(KEYS).unwrap(),
        actions: WeightedChoice::new(weights.map(|(op, weight)| (Action::OnKnownKey(op), weight)))
            .unwrap(),
        key_sizes: sizes(1.0, 20.0),
        value_sizes: sizes(8.0, 200.0),
        chained_items: Some((sizes(1.0, 3.0), sizes(8.0, 50.0))),
    };
    let mix = MixSpec {
        keys: KEYS,
        pools: vec![pool],
        shares: WeightedChoice::new([(0, 1.0)]).unwrap(),
    };
    let input = RunInput {
        workloads: vec![Box::new(MixWorkload::new(Arc::new(mix), 1, 0, 1))],
        history: WriteHistory::new(if load.check == CheckLevel::History {
            KEYS
        } else {
            0
        })
        .unwrap(),
        limits: RunLimits {
            requests: Some(requests),
            ..RunLimits::default()
        },
        warmup: Warmup::Requests(0),
        max_value_bytes: 1000,
        clock: None,
        depends_on_time: false,
    };
    let model = ModelCache {
        fault,
        clients,
        values: Arc::default(),
        gets: Arc::default(),
    };
    let outcome = drive(load, input, &model, None).unwrap();
    assert!(outcome.counts.requests == requests && outcome.counts.hits > requests / 4);
    outcome
}

fn wrong_values(fault: Fault, clients: usize, check: CheckLevel) -> u64 {
    run(fault, clients, &LoadSpec::new(check), REQUESTS)
        .counts
        .wrong_values
}

#[test]
fn a_faithful_cache_passes_however_its_clients_race() {
    for (clients, check) in [
        (1, CheckLevel::History),
        (8, CheckLevel::History),
        (8, CheckLevel::Bytes),
    ] {
        assert_eq!(wrong_values(Fault::None, clients, check), 0);
    }
}

#[test]
fn a_cache_that_returns_stale_values_is_caught() {
    for op in [Op::Insert, Op::Replace, Op::AppendTail, Op::Remove] {
        for clients in [1, 4] {
            assert!(
                wrong_values(Fault::Loses(op), clients, CheckLevel::History) > 0,
                "{op:?}"
            );
        }
    }
    assert_eq!(wrong_values(Fault::OneStaleGet, 1, CheckLevel::History), 1);
}

#[test]
fn every_damaged_value_is_caught_unless_checks_are_off() {
    for check in [CheckLevel::History, CheckLevel::Bytes] {
        let counts = run(Fault::FlipsAByte, 1, &LoadSpec::new(check), 300).counts;
        assert_eq!(counts.wrong_values, counts.hits);
    }
    assert_eq!(wrong_values(Fault::FlipsAByte, 1, CheckLevel::None), 0);
}

/// All requests are due within the first half of the stall, so no machine is fast enough to fail.
#[test]
fn an_open_loop_charges_a_stall_to_every_request_behind_it() {
    let load = LoadSpec {
        pace: Pace::Open(1000.0 / (STALL / 2).as_secs_f64()),
        ..LoadSpec::new(CheckLevel::History)
    };
    let recorder = run(Fault::Stalls, 1, &load, 1000).measured;
    let hits = &recorder.latencies[CallKind::DramHit as usize];
    assert_eq!(hits.len(), recorder.counts.hits);
    assert!(u128::from(hits.min()) >= (STALL / 3).as_nanos());
}
