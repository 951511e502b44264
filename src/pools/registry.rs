//! The one record of the pools and of the cache's size. A change is checked and made here, whole
//! or not at all, and each core follows it before it serves a call that could depend on it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::Duration;

use slabtier_shards::persistence::Run;
use slabtier_shards::{PoolId, PoolReader, ShardConfig, Shares};

use super::Pool;
use crate::error::Size;
use crate::persistence::RunRecordWriter;
use crate::{Error, ErrorKind, KIB, Result};

const MAX_POOLS: usize = 64;

/// A pool, as its handles know it.
pub(crate) struct PoolRecord {
    pub id: PoolId,
    pub name: String,
    pub default_ttl: Option<Duration>,
    /// By shard, once that has the pool, and if direct reads are on.
    pub readers: Box<[OnceLock<PoolReader>]>,
    is_removed: AtomicBool,
}

impl PoolRecord {
    #[inline(always)]
    pub fn is_removed(&self) -> bool {
        self.is_removed.load(Ordering::Relaxed)
    }

    /// Fails if the pool has been removed.
    #[inline]
    pub fn check(&self) -> Result<()> {
        match self.is_removed() {
            true => Err(self.removed()),
            false => Ok(()),
        }
    }

    #[cold]
    fn removed(&self) -> Error {
        let message = format!("pool {:?} has been removed", self.name);
        Error::new(ErrorKind::NoSuchPool, message)
    }
}

/// Where a pool came from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Builder,
    Added,
    /// An earlier run added it, and this one has not yet.
    Restored,
}

#[derive(Clone)]
struct Entry {
    known: Arc<PoolRecord>,
    settings: Pool,
    origin: Origin,
}

#[derive(Clone, Default)]
struct State {
    /// The default pool first, with a size of zero.
    pools: Vec<Entry>,
    next_id: u32,
    /// What the user has taken off the size that the cache was opened with, and the monitor.
    cut_bytes: u64,
    given_up_bytes: u64,
}

pub(crate) struct PoolRegistry {
    state: Mutex<State>,
    /// Counts changes.
    version: AtomicU64,
    dram_bytes: u64,
    /// That, less the compact caches.
    pools_bytes: u64,
    /// All shards have the sizes of this one.
    shard: ShardConfig,
    shards: usize,
    /// Who puts the pools on record, while the cache is open.
    run_records: OnceLock<Weak<RunRecordWriter>>,
}

fn refuse(name: &str, problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Config, format!("pool {name:?} {problem}"))
}

impl State {
    fn find(&self, name: &str) -> Result<usize> {
        let mut names = self.pools.iter().map(|pool| &pool.known.name);
        names
            .clone()
            .position(|other| other == name)
            .ok_or_else(|| {
                let names: Vec<&String> = names.by_ref().collect();
                let message = format!("there is no pool {name:?}; this cache has {names:?}");
                Error::new(ErrorKind::NoSuchPool, message)
            })
    }

    /// As `find`, for a change that the default pool cannot have.
    fn find_named(&self, name: &str, problem: &str) -> Result<usize> {
        match self.find(name)? {
            0 => Err(refuse(name, problem)),
            at => Ok(at),
        }
    }
}

impl PoolRegistry {
    /// A cache of `dram_bytes` in `shards`, with `pools`, of which the first is the default one.
    /// They keep the ids that they had in the `earlier` run, and those that it added are restored.
    pub fn new<'a>(
        dram_bytes: u64,
        shards: &[ShardConfig],
        pools: impl IntoIterator<Item = &'a Pool>,
        earlier: Option<&Run>,
    ) -> Result<Self> {
        let compact_bytes: usize = shards[0].compact.iter().map(|part| part.bytes).sum();
        let budget = Self {
            state: Mutex::default(),
            run_records: OnceLock::new(),
            version: AtomicU64::new(0),
            dram_bytes,
            pools_bytes: dram_bytes - (compact_bytes * shards.len()) as u64,
            shard: shards[0].clone(),
            shards: shards.len(),
        };
        let saved = earlier.map_or(&[][..], |run| &run.pools);
        let mut state = State {
            next_id: earlier.map_or(0, |run| run.next_pool).max(1),
            ..State::default()
        };
        for pool in pools {
            let known = saved
                .iter()
                .find(|saved| saved.name == pool.name)
                .map(|saved| saved.id);
            let id = if state.pools.is_empty() {
                Some(PoolId::DEFAULT)
            } else {
                known
            };
            budget.add(&mut state, pool.clone(), id, Origin::Builder)?;
        }
        for saved in saved.iter().filter(|saved| saved.is_added) {
            if state.find(&saved.name).is_err()
                && let Err(error) = budget.add(
                    &mut state,
                    Pool::from_saved(saved.clone()),
                    Some(saved.id),
                    Origin::Restored,
                )
            {
                tracing::warn!("a pool of the last run is dropped: {error}");
            }
        }
        *budget.state() = state;
        Ok(budget)
    }

    /// Has `run_records` put the pools on record, now and before each change.
    pub fn record_with(&self, run_records: &Arc<RunRecordWriter>) -> Result<()> {
        self.run_records.get_or_init(|| Arc::downgrade(run_records));
        self.change(|_| Ok(()))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = self.state();
        let mut changed = state.clone();
        let result = change(&mut changed)?;
        if let Some(run_records) = self.run_records.get().and_then(Weak::upgrade) {
            let save = |pool: &Entry| {
                pool.settings
                    .saved(pool.known.id, pool.origin != Origin::Builder)
            };
            run_records.note_pools(
                changed.pools[1..].iter().map(save).collect(),
                changed.next_id,
            )?;
        }
        let is_gone = |pool: &&Entry| {
            changed
                .pools
                .iter()
                .all(|other| other.known.id != pool.known.id)
        };
        state
            .pools
            .iter()
            .filter(is_gone)
            .for_each(|pool| pool.known.is_removed.store(true, Ordering::Relaxed));
        *state = changed;
        self.version.fetch_add(1, Ordering::Release);
        Ok(result)
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// What slabs and indexes have of the whole budget.
    fn usable_bytes(&self) -> u64 {
        (self.shard.dram.bytes * self.shards) as u64
    }

    /// The most that can be taken off the cache's size while it has `pools`.
    fn max_cut_bytes(&self, pools: usize) -> u64 {
        let least_bytes = self.shard.dram.min_pool_bytes() * self.shards * pools;
        self.usable_bytes().saturating_sub(least_bytes as u64)
    }

    /// What every shard should have now.
    pub fn shares(&self) -> Shares {
        let state = self.state();
        let cut_bytes = (state.cut_bytes.saturating_add(state.given_up_bytes))
            .min(self.max_cut_bytes(state.pools.len()));
        let pools = state.pools.iter();
        Shares {
            pools: pools
                .map(|pool| pool.settings.config(pool.known.id, self.pools_bytes))
                .collect(),
            kept: 1.0 - cut_bytes as f64 / self.usable_bytes() as f64,
        }
    }

    pub fn default_pool(&self) -> Arc<PoolRecord> {
        self.state().pools[0].known.clone()
    }

    pub fn find(&self, name: &str) -> Result<Arc<PoolRecord>> {
        let state = self.state();
        Ok(state.pools[state.find(name)?].known.clone())
    }

    pub fn pools(&self) -> Vec<Arc<PoolRecord>> {
        let state = self.state();
        state.pools.iter().map(|pool| pool.known.clone()).collect()
    }

    pub fn names(&self) -> Vec<String> {
        self.pools().iter().map(|pool| pool.name.clone()).collect()
    }

    /// The most bytes of key and value in an item of `pool`, unless the optimizer has resized it.
    pub fn max_item_bytes(&self, pool: PoolId) -> usize {
        let shares = self.shares();
        let nth = shares.pools.iter().position(|other| other.id == pool);
        let share = nth.map_or(0.0, |nth| shares.share_of(nth));
        (self
            .shard
            .dram
            .max_chain_bytes(share, shares.kept, shares.pools.len()))
        .max(self.shard.max_whole_bytes())
    }

    /// Checks `pool`, which is to be the `nth`.
    fn check(&self, state: &State, nth: usize, pool: &Pool) -> Result<()> {
        if let Some(problem) = pool.problem(self.shard.max_whole_bytes()) {
            return Err(refuse(&pool.name, problem));
        }
        let others = state.pools.iter().enumerate().filter(|&(at, _)| at != nth);
        let left_bytes =
            self.pools_bytes - others.map(|(_, other)| other.settings.bytes).sum::<u64>();
        let least_share = self.shard.dram.min_pool_bytes() as f64 / self.shard.dram.bytes as f64;
        let least_bytes = ((self.pools_bytes as f64 * least_share) as u64).next_multiple_of(KIB);
        let [size, least, left] = [pool.bytes, least_bytes, left_bytes].map(Size);
        let problem = if nth > 0 && pool.bytes < least_bytes {
            format!("has {size}, and needs at least {least} for two slabs in each shard")
        } else if pool.bytes > left_bytes {
            format!("has {size}, and the other pools leave {left} of `dram`; make some smaller")
        } else {
            return Ok(());
        };
        Err(refuse(&pool.name, problem))
    }

    /// Adds `pool`, under `id` or else a new one.
    fn add(&self, state: &mut State, pool: Pool, id: Option<PoolId>, origin: Origin) -> Result<()> {
        if state.find(&pool.name).is_ok() {
            return Err(refuse(&pool.name, "exists already; choose another name"));
        }
        let next_id = state.next_id.checked_add(id.is_none().into());
        let Some(next_id) = next_id.filter(|_| state.pools.len() < MAX_POOLS) else {
            let problem = format!("is one more than the {MAX_POOLS} that a cache may have");
            return Err(refuse(&pool.name, problem));
        };
        self.check(state, state.pools.len(), &pool)?;
        let known = PoolRecord {
            id: id.unwrap_or(PoolId(std::mem::replace(&mut state.next_id, next_id))),
            name: pool.name.clone(),
            default_ttl: pool.default_ttl,
            readers: (0..self.shards).map(|_| OnceLock::new()).collect(),
            is_removed: AtomicBool::new(false),
        };
        state.pools.push(Entry {
            known: Arc::new(known),
            settings: pool,
            origin,
        });
        Ok(())
    }

    /// A program that adds a pool each time that it starts must work warm as it does cold. So this
    /// takes over a restored pool: with its items, unless more than its sizes differ.
    pub fn add_pool(&self, pool: Pool) -> Result<()> {
        self.change(|state| {
            let found = state.find(&pool.name).ok();
            if let Some(at) = found.filter(|&at| state.pools[at].origin == Origin::Restored) {
                let (id, old) = (state.pools[at].known.id, state.pools[at].settings.clone());
                let resized = Pool {
                    bytes: pool.bytes,
                    bounds: pool.bounds.clone(),
                    ..old.clone()
                };
                if resized.saved(id, true) == pool.saved(id, true)
                    && old.bounds.is_some() == pool.bounds.is_some()
                {
                    self.check(state, at, &pool)?;
                    (state.pools[at].settings, state.pools[at].origin) = (pool, Origin::Added);
                    return Ok(());
                }
                state.pools.remove(at);
            }
            self.add(state, pool, None, Origin::Added)
        })
    }

    pub fn resize_pool(&self, name: &str, bytes: u64) -> Result<()> {
        self.change(|state| {
            let at = state.find_named(name, "has what the others leave; resize those")?;
            let pool = &mut state.pools[at].settings;
            pool.bytes = bytes;
            pool.bounds = (pool.bounds.take())
                .map(|bounds| bytes.min(*bounds.start())..=bytes.max(*bounds.end()));
            self.check(state, at, &state.pools[at].settings)
        })
    }

    /// The pool called `name`, if it can be removed.
    pub fn find_removable(&self, name: &str) -> Result<Arc<PoolRecord>> {
        let state = self.state();
        let at = state.find_named(name, "cannot be removed; `clear` empties it")?;
        Ok(state.pools[at].known.clone())
    }

    pub fn remove_pool(&self, pool: &PoolRecord) -> Result<()> {
        self.change(|state| {
            pool.check()?;
            state.pools.retain(|other| other.known.id != pool.id);
            Ok(())
        })
    }

    pub fn resize(&self, bytes: u64) -> Result<()> {
        self.change(|state| {
            let least_bytes = self.dram_bytes - self.max_cut_bytes(state.pools.len());
            if !(least_bytes..=self.dram_bytes).contains(&bytes) {
                let least_bytes = least_bytes.next_multiple_of(64 * KIB).min(self.dram_bytes);
                let [size, least, most] = [bytes, least_bytes, self.dram_bytes].map(Size);
                let message = format!(
                    "dram cannot be resized to {size}: this cache needs at least {least}, and \
                     cannot pass the {most} that it was opened with"
                );
                return Err(Error::new(ErrorKind::Config, message));
            }
            state.cut_bytes = self.dram_bytes - bytes;
            Ok(())
        })
    }

    /// Sets the percentage of the cache's size that the monitor has given up.
    pub fn give_up(&self, percent: u32) {
        self.state().given_up_bytes = self.dram_bytes / 100 * u64::from(percent);
        self.version.fetch_add(1, Ordering::Release);
    }
}
