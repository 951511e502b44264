//! A DRAM tier by itself, for tests.

use std::rc::Rc;

use super::{Dram, EvictionSink, NoRoom, Policy, Victim};
use crate::events::ShardEvents;
use crate::item::record::{Meta, Record};
use crate::persistence::{RecoveryContext, ShardDir};
use crate::raw::ChunkRef;
use crate::{DramConfig, KeyHasher, PoolId};

/// A sink that records the keys of its victims.
#[derive(Default)]
pub struct Evicted(pub Vec<Vec<u8>>);

impl EvictionSink for Evicted {
    fn spill(&mut self, victim: &Victim<'_>) -> bool {
        self.0.push(victim.record.key.to_vec());
        true
    }
}

pub fn dram_with(config: &DramConfig) -> Dram {
    dram_in(config, None)
}

pub fn dram_in(config: &DramConfig, dir: Option<ShardDir>) -> Dram {
    let events = Rc::new(ShardEvents::new(Default::default(), false, None));
    let resume = RecoveryContext {
        dir,
        ..RecoveryContext::default()
    };
    Dram::open(config, KeyHasher::new(1), events, &resume, false)
        .unwrap()
        .0
}

pub fn new_dram(bytes: usize, slab_bytes: usize, policy: Policy) -> Dram {
    let mut config = DramConfig::new(bytes, slab_bytes);
    config.shares.pools[0].policy = policy;
    dram_with(&config)
}

fn record<'a>(key: &'a [u8], value: &'a [u8]) -> Record<'a> {
    let (pool, meta) = (PoolId::DEFAULT, Meta::default());
    Record {
        pool,
        key,
        value,
        meta,
    }
}

fn try_store(dram: &mut Dram, record: &Record<'_>, evicted: &mut Evicted) -> Result<(), NoRoom> {
    dram.insert(record.key(&dram.cx.hasher).hash, record, evicted)
        .map(drop)
}

pub fn store(dram: &mut Dram, record: &Record<'_>, evicted: &mut Evicted) -> Result<(), NoRoom> {
    let mut attempts = (0..1000).map(|_| try_store(dram, record, evicted));
    attempts
        .find(|result| *result != Err(NoRoom::Retry))
        .expect("room is made in the end")
}

pub fn try_insert(
    dram: &mut Dram,
    key: &[u8],
    value: &[u8],
    evicted: &mut Evicted,
) -> Result<(), NoRoom> {
    try_store(dram, &record(key, value), evicted)
}

pub fn insert(
    dram: &mut Dram,
    key: &[u8],
    value: &[u8],
    evicted: &mut Evicted,
) -> Result<(), NoRoom> {
    store(dram, &record(key, value), evicted)
}

/// The chunk of the key `number` in `pool`.
pub fn find(dram: &Dram, pool: PoolId, number: u32) -> Option<ChunkRef> {
    dram.find(dram.cx.hasher.key_in(pool, &number.to_le_bytes()))
}

/// Gets the key `number` of `pool`, and stores `value_bytes` if it misses. True if it hit.
pub fn request(dram: &mut Dram, pool: PoolId, number: u32, value_bytes: usize) -> bool {
    let (key, found) = (number.to_le_bytes(), find(dram, pool, number));
    match found {
        Some(chunk) => dram.touch(chunk, dram.cx.hasher.key_in(pool, &key).hash),
        None => {
            let value = vec![number as u8; value_bytes];
            store(
                dram,
                &Record {
                    pool,
                    ..record(&key, &value)
                },
                &mut Evicted::default(),
            )
            .unwrap();
        }
    }
    found.is_some()
}

/// Lets the workers finish all that they can now, and returns what they evicted.
pub fn maintain(dram: &mut Dram) -> Evicted {
    let mut evicted = Evicted::default();
    while dram.collect_dropped_handles()
        | dram.reap_step(&mut evicted)
        | dram.maintenance_step(&mut evicted).unwrap()
    {}
    dram.validate();
    evicted
}

/// The same random numbers in every run.
#[derive(Default)]
pub struct Draws(u64);

impl Draws {
    /// The next number, from 0 to 1.
    pub fn share(&mut self) -> f64 {
        self.0 += 1;
        KeyHasher::new(7).key(&self.0.to_le_bytes()).hash.0 as f64 / u64::MAX as f64
    }
}
