//! The registry of the pools and of the cache's size. Each change is checked and made here,
//! atomically. A core applies the change to its shards before it serves any call that could depend
//! on it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::Duration;

use slabtier_shards::persistence::RunRecord;
use slabtier_shards::{PoolId, PoolReader, PoolShares, ShardConfig};

use super::Pool;
use crate::error::Size;
use crate::persistence::RunRecordWriter;
use crate::transport::lanes::Pending;
use crate::{Error, ErrorKind, KIB, Result};

const MAX_POOLS: usize = 64;

/// What handles need to know about their pool. They read it without the registry's lock.
pub(crate) struct PoolRecord {
    pub id: PoolId,
    pub name: String,
    pub default_ttl: Option<Duration>,
    pub writes_through: bool,
    pub is_write_once: bool,
    /// Each shard's reader for direct reads, set once the shard has the pool. None is set if direct
    /// calls are off.
    pub readers: Box<[OnceLock<PoolReader>]>,
    is_removed: AtomicBool,
    uncached_loads: AtomicU64,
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

    /// Logs why a loaded value was not cached: the first time, and then more and more rarely.
    #[cold]
    pub fn warn_of_uncached_load(&self, error: &Error) {
        let before = self.uncached_loads.fetch_add(1, Ordering::Relaxed);
        if before.checked_ilog(32) != (before + 1).checked_ilog(32) {
            let (pool, times) = (&self.name, before + 1);
            tracing::warn!(pool, times, %error, "a loaded value is not cached, and will be loaded again");
        }
    }

    #[cold]
    fn removed(&self) -> Error {
        let message = format!("pool {:?} has been removed", self.name);
        Error::new(ErrorKind::NoSuchPool, message)
    }
}

/// How a pool came to exist.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PoolSource {
    Builder,
    AddPool,
    /// An earlier run called `add_pool` for it, and this run has not done so yet.
    Restored,
}

#[derive(Clone)]
struct PoolEntry {
    record: Arc<PoolRecord>,
    settings: Pool,
    source: PoolSource,
}

#[derive(Clone, Default)]
struct RegistryState {
    /// The default pool is first. Its size is recorded as zero, since it has what the others leave.
    pools: Vec<PoolEntry>,
    next_id: u32,
    /// How far `resize_dram` has shrunk the cache from the size that it was opened with.
    user_cut_bytes: u64,
    /// How much further the memory monitor has shrunk it.
    monitor_cut_bytes: u64,
}

pub(crate) struct PoolRegistry {
    state: Mutex<RegistryState>,
    /// Incremented by each change, so that a core can check for changes without the lock.
    version: AtomicU64,
    dram_bytes: u64,
    /// What the pools divide: `dram_bytes` less the compact caches.
    pools_bytes: u64,
    /// The sizes of the first shard, which are the same for every shard.
    shard: ShardConfig,
    shards: usize,
    /// Saves the pools for the next run, while the cache is open.
    run_records: OnceLock<Weak<RunRecordWriter>>,
    /// The error that names the state directory as full, if the cache has one.
    state_dir_full: OnceLock<Error>,
}

fn config_error(name: &str, problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Config, format!("pool {name:?} {problem}"))
}

impl RegistryState {
    fn find(&self, name: &str) -> Result<usize> {
        let mut names = self.pools.iter().map(|pool| &pool.record.name);
        names
            .clone()
            .position(|other| other == name)
            .ok_or_else(|| {
                let names: Vec<&String> = names.by_ref().collect();
                let message = format!("there is no pool {name:?}; this cache has {names:?}");
                Error::new(ErrorKind::NoSuchPool, message)
            })
    }

    /// Returns the index of the pool called `name`, or fails with `problem` if that is the default
    /// pool.
    fn find_non_default(&self, name: &str, problem: &str) -> Result<usize> {
        match self.find(name)? {
            0 => Err(config_error(name, problem)),
            index => Ok(index),
        }
    }
}

impl PoolRegistry {
    /// Creates the registry for the builder's `pools`, of which the first is the default pool. A
    /// pool keeps the id that it had in the `earlier` run, and the pools added while that run was
    /// serving are restored.
    pub fn new<'a>(
        dram_bytes: u64,
        shards: &[ShardConfig],
        pools: impl IntoIterator<Item = &'a Pool>,
        earlier: Option<&RunRecord>,
    ) -> Result<Self> {
        let compact_bytes: usize = shards[0].compact.iter().map(|part| part.bytes).sum();
        let registry = Self {
            state: Mutex::default(),
            run_records: OnceLock::new(),
            state_dir_full: OnceLock::new(),
            version: AtomicU64::new(0),
            dram_bytes,
            pools_bytes: dram_bytes - (compact_bytes * shards.len()) as u64,
            shard: shards[0].clone(),
            shards: shards.len(),
        };
        let saved = earlier.map_or(&[][..], |run| &run.pools);
        let mut state = RegistryState {
            next_id: earlier.map_or(0, |run| run.next_pool).max(1),
            ..RegistryState::default()
        };
        for pool in pools {
            let saved_id = saved
                .iter()
                .find(|saved| saved.name == pool.name)
                .map(|saved| saved.id);
            let id = if state.pools.is_empty() {
                Some(PoolId::DEFAULT)
            } else {
                saved_id
            };
            registry.add(&mut state, pool.clone(), id, PoolSource::Builder)?;
        }
        for saved in saved.iter().filter(|saved| saved.is_added) {
            if state.find(&saved.name).is_err()
                && let Err(error) = registry.add(
                    &mut state,
                    Pool::from_saved(saved.clone()),
                    Some(saved.id),
                    PoolSource::Restored,
                )
            {
                tracing::warn!("a pool of the last run is dropped: {error}");
            }
        }
        *registry.state() = state;
        Ok(registry)
    }

    /// Saves the pools through `run_records`, now and before each later change takes effect.
    pub fn save_with(&self, run_records: &Arc<RunRecordWriter>) -> Result<()> {
        self.run_records.get_or_init(|| Arc::downgrade(run_records));
        if let Some(dir) = &run_records.dir {
            self.state_dir_full.get_or_init(|| dir.full());
        }
        self.change(|_| Ok(()))
    }

    /// Ends once the changes so far to the write-once pools are recorded on flash.
    pub fn recorded(&self) -> Option<Pending<()>> {
        self.run_records.get()?.upgrade()?.flash_record_written()
    }

    /// Returns the error for a write that found no memory because the state directory is full.
    pub fn state_dir_full(&self) -> Error {
        let error = self.state_dir_full.get();
        error.expect("only a state directory can be full").clone()
    }

    fn state(&self) -> MutexGuard<'_, RegistryState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Applies `change` to a copy of the state, saves the result, and only then makes it current.
    /// An error at either step changes nothing.
    fn change<T>(&self, change: impl FnOnce(&mut RegistryState) -> Result<T>) -> Result<T> {
        let mut state = self.state();
        let mut changed = state.clone();
        let result = change(&mut changed)?;
        if let Some(run_records) = self.run_records.get().and_then(Weak::upgrade) {
            let save = |pool: &PoolEntry| {
                pool.settings
                    .saved(pool.record.id, pool.source != PoolSource::Builder)
            };
            let write_once = changed
                .pools
                .iter()
                .filter(|pool| pool.record.is_write_once);
            run_records.note_pools(
                changed.pools[1..].iter().map(save).collect(),
                write_once.map(|pool| pool.record.id).collect(),
                changed.next_id,
            )?;
        }
        let is_gone = |pool: &&PoolEntry| {
            changed
                .pools
                .iter()
                .all(|other| other.record.id != pool.record.id)
        };
        state
            .pools
            .iter()
            .filter(is_gone)
            .for_each(|pool| pool.record.is_removed.store(true, Ordering::Relaxed));
        *state = changed;
        self.version.fetch_add(1, Ordering::Release);
        Ok(result)
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// Returns the part of the memory budget that is for slabs and DRAM indexes.
    fn usable_bytes(&self) -> u64 {
        (self.shard.dram.bytes * self.shards) as u64
    }

    /// Returns how far the cache can shrink and still give each of `pools` its minimum size.
    fn max_cut_bytes(&self, pools: usize) -> u64 {
        let min_bytes = self.shard.dram.min_pool_bytes() * self.shards * pools;
        self.usable_bytes().saturating_sub(min_bytes as u64)
    }

    /// Returns how every shard should divide its DRAM now.
    pub fn shares(&self) -> PoolShares {
        let state = self.state();
        let cut_bytes = (state.user_cut_bytes.saturating_add(state.monitor_cut_bytes))
            .min(self.max_cut_bytes(state.pools.len()));
        let pools = state.pools.iter();
        PoolShares {
            pools: pools
                .map(|pool| pool.settings.config(pool.record.id, self.pools_bytes))
                .collect(),
            kept: 1.0 - cut_bytes as f64 / self.usable_bytes() as f64,
        }
    }

    pub fn default_pool(&self) -> Arc<PoolRecord> {
        self.state().pools[0].record.clone()
    }

    pub fn find(&self, name: &str) -> Result<Arc<PoolRecord>> {
        let state = self.state();
        Ok(state.pools[state.find(name)?].record.clone())
    }

    pub fn pools(&self) -> Vec<Arc<PoolRecord>> {
        let state = self.state();
        state.pools.iter().map(|pool| pool.record.clone()).collect()
    }

    pub fn names(&self) -> Vec<String> {
        self.pools().iter().map(|pool| pool.name.clone()).collect()
    }

    /// Returns the most bytes of key and value in an item of `pool`, ignoring any resizing by the
    /// optimizer.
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

    /// Checks the settings and the size of `pool`, which is to be at index `nth` of `state.pools`.
    fn check(&self, state: &RegistryState, nth: usize, pool: &Pool) -> Result<()> {
        if let Some(problem) = pool.problem(self.shard.max_whole_bytes()) {
            return Err(config_error(&pool.name, problem));
        }
        let others = state
            .pools
            .iter()
            .enumerate()
            .filter(|&(index, _)| index != nth);
        let left_bytes =
            self.pools_bytes - others.map(|(_, other)| other.settings.bytes).sum::<u64>();
        let min_share = self.shard.dram.min_pool_bytes() as f64 / self.shard.dram.bytes as f64;
        let min_bytes = ((self.pools_bytes as f64 * min_share) as u64).next_multiple_of(KIB);
        let [size, min, left] = [pool.bytes, min_bytes, left_bytes].map(Size);
        let problem = if nth > 0 && pool.bytes < min_bytes {
            format!("has {size}, and needs at least {min} for two slabs in each shard")
        } else if pool.bytes > left_bytes {
            format!("has {size}, and the other pools leave {left} of `dram`; make some smaller")
        } else {
            return Ok(());
        };
        Err(config_error(&pool.name, problem))
    }

    /// Adds `pool` under `id`, or under a new id if that is `None`.
    fn add(
        &self,
        state: &mut RegistryState,
        pool: Pool,
        id: Option<PoolId>,
        source: PoolSource,
    ) -> Result<()> {
        if state.find(&pool.name).is_ok() {
            return Err(config_error(
                &pool.name,
                "exists already; choose another name",
            ));
        }
        let next_id = state.next_id.checked_add(id.is_none().into());
        let Some(next_id) = next_id.filter(|_| state.pools.len() < MAX_POOLS) else {
            let problem = format!("is one more than the {MAX_POOLS} that a cache may have");
            return Err(config_error(&pool.name, problem));
        };
        self.check(state, state.pools.len(), &pool)?;
        let record = PoolRecord {
            id: id.unwrap_or(PoolId(std::mem::replace(&mut state.next_id, next_id))),
            name: pool.name.clone(),
            default_ttl: pool.default_ttl,
            writes_through: pool.writes_through,
            is_write_once: pool.is_write_once,
            readers: (0..self.shards).map(|_| OnceLock::new()).collect(),
            is_removed: AtomicBool::new(false),
            uncached_loads: AtomicU64::new(0),
        };
        state.pools.push(PoolEntry {
            record: Arc::new(record),
            settings: pool,
            source,
        });
        Ok(())
    }

    /// Adds `pool`. A restored pool of the same name is not an error, because a program that adds
    /// its pools at every start must work both warm and cold. The restored pool keeps its id, and
    /// so its items, if only its size or the values of its bounds differ. Otherwise it is replaced.
    pub fn add_pool(&self, pool: Pool) -> Result<()> {
        self.change(|state| {
            let found = state.find(&pool.name).ok();
            let is_restored = |&index: &usize| state.pools[index].source == PoolSource::Restored;
            if let Some(index) = found.filter(is_restored) {
                let restored = &state.pools[index];
                let (id, old) = (restored.record.id, &restored.settings);
                let resized = Pool {
                    bytes: pool.bytes,
                    bounds: pool.bounds.clone(),
                    ..old.clone()
                };
                if resized.saved(id, true) == pool.saved(id, true)
                    && old.bounds.is_some() == pool.bounds.is_some()
                {
                    self.check(state, index, &pool)?;
                    state.pools[index].settings = pool;
                    state.pools[index].source = PoolSource::AddPool;
                    return Ok(());
                }
                state.pools.remove(index);
            }
            self.add(state, pool, None, PoolSource::AddPool)
        })
    }

    pub fn resize_pool(&self, name: &str, bytes: u64) -> Result<()> {
        self.change(|state| {
            let index = state.find_non_default(name, "has what the others leave; resize those")?;
            let pool = &mut state.pools[index].settings;
            pool.bytes = bytes;
            pool.bounds = (pool.bounds.take())
                .map(|bounds| bytes.min(*bounds.start())..=bytes.max(*bounds.end()));
            self.check(state, index, &state.pools[index].settings)
        })
    }

    /// Returns the pool called `name`, or fails if that is the default pool.
    pub fn find_removable(&self, name: &str) -> Result<Arc<PoolRecord>> {
        let state = self.state();
        let index = state.find_non_default(name, "cannot be removed; `clear` empties it")?;
        Ok(state.pools[index].record.clone())
    }

    pub fn remove_pool(&self, pool: &PoolRecord) -> Result<()> {
        self.change(|state| {
            pool.check()?;
            state.pools.retain(|other| other.record.id != pool.id);
            Ok(())
        })
    }

    /// Resizes the cache. The size is not saved, since every run starts at its own `dram`.
    pub fn resize(&self, bytes: u64) -> Result<()> {
        let mut state = self.state();
        let min_bytes = self.dram_bytes - self.max_cut_bytes(state.pools.len());
        if !(min_bytes..=self.dram_bytes).contains(&bytes) {
            let min_bytes = min_bytes.next_multiple_of(64 * KIB).min(self.dram_bytes);
            let [size, min, max] = [bytes, min_bytes, self.dram_bytes].map(Size);
            let message = format!(
                "dram cannot be resized to {size}: this cache needs at least {min}, and cannot \
                 pass the {max} that it was opened with"
            );
            return Err(Error::new(ErrorKind::Config, message));
        }
        state.user_cut_bytes = self.dram_bytes - bytes;
        self.version.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// Sets the percentage by which the memory monitor has shrunk the cache.
    pub fn set_monitor_cut_percent(&self, percent: u32) {
        self.state().monitor_cut_bytes = self.dram_bytes / 100 * u64::from(percent);
        self.version.fetch_add(1, Ordering::Release);
    }
}
