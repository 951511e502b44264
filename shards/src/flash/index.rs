//! Everything that says what flash holds: the engine pairs, and the store that their tables are in.
//!
//! The store is committed before a write returns and before a job leaves. So a later run finds the
//! tables as they were between two operations, and only has to give up what was on its way to the device.

use std::io;
use std::ops::RangeInclusive;
use std::rc::Rc;

use super::config::{FlashConfig, Selector};
use super::engine::{CopyLost, JobOutcome, Location, ReadPlan, Sequence};
use super::format::ChecksumSeed;
use super::job::{EngineJob, Work};
use super::large::{SUMMARY_BYTES, SummaryKeys, SummaryReader};
use super::layout::TierHeader;
use super::memory::IndexMemory;
use super::pair::{EnginePair, PairStart};
use super::small::StagingJournal;
use crate::clock::Clock;
use crate::events::{EventScope, Loss, ShardEvents};
use crate::item::key::{Key, KeyHash, KeyHasher, PoolId};
use crate::item::record::{Record, StoredKey};
use crate::persistence::{ColdReason, RecoveryContext, ShardDir, digest};
use crate::raw::IndexStore;

#[derive(Clone, Copy)]
enum IndexState {
    Serving,
    /// Until the clear ends, flash appears empty and takes no items.
    Clearing,
    /// The device has failed, and the tables do not follow writes. Once the device works again, they
    /// are cleared.
    Off {
        is_clearing: bool,
    },
}

/// A bucket, a log page or a region entry that a walk has to read, as it was when the walk's step began.
#[derive(Clone, Copy)]
pub(crate) struct WalkTarget {
    pub(super) pair: usize,
    pub(super) plan: ReadPlan,
}

impl WalkTarget {
    pub fn seed(&self) -> ChecksumSeed {
        self.plan.seed
    }
}

pub(super) struct FlashIndex {
    store: IndexStore,
    header: TierHeader,
    pub memory: IndexMemory,
    pairs: Vec<EnginePair>,
    selector: Option<Selector>,
    sequence: Sequence,
    /// The serial of this run's sequence number 0.
    first_serial: u64,
    state: IndexState,
    hasher: KeyHasher,
    events: Rc<ShardEvents>,
}

impl FlashIndex {
    /// Opens the index, recovering what `resume` offers. Also returns why it is empty, if it is.
    pub fn open(
        config: &FlashConfig,
        hasher: KeyHasher,
        events: Rc<ShardEvents>,
        resume: &RecoveryContext<'_>,
    ) -> io::Result<(Self, Option<ColdReason>)> {
        let (store, mut header, cold) = config.open_store(resume)?;
        let mut config = config.clone();
        config.request.cache_id = header.cache_id();
        let secret = digest(&[hasher.secret(), resume.slice_id]);
        // Flash that was off or was being cleared starts empty.
        let wants_checkpoints = cold.is_some_and(|reason| reason != ColdReason::Abandoned);
        let mut readers = Vec::new();
        if let Some(checkpoints) = resume.checkpoints.as_ref().filter(|_| wants_checkpoints) {
            for (number, pair) in config.pairs.iter().enumerate() {
                let place = (pair, config.extent_map(number));
                readers.push(SummaryReader::new(checkpoints, place, hasher, secret));
            }
        }
        // The newest page says which of the others are valid.
        let labels = readers
            .iter()
            .filter_map(|reader| Some(reader.regions().last()?.label));
        let newest = labels.max_by_key(|label| label.serial);
        if let Some(label) = newest {
            header.set_abandoned(true);
            header.keep_regions_id(label.regions_id);
            header.set_first_valid_serial(label.first_valid_serial);
        }
        let summary_keys = SummaryKeys {
            secret,
            first_serial: resume.first_serial,
            first_valid_serial: header.first_valid_serial(),
        };
        let (mut pairs, mut sequence) = (Vec::new(), Sequence::default());
        for (number, pair) in config.pairs.iter().enumerate() {
            let open = |dir: &ShardDir| StagingJournal::open(dir, number, pair.small.staged_bytes);
            let journal = resume.dir.as_ref().map(open).transpose()?;
            let start = match (cold, newest) {
                (None, _) => PairStart::Tables,
                (_, None) => PairStart::Empty,
                (_, Some(label)) => {
                    PairStart::Summaries(&readers[number], label.first_valid_serial)
                }
            };
            pairs.push(EnginePair::open(
                (&config, number),
                &events,
                (&store, start),
                (header.region_seeds(resume.nonce), summary_keys),
                journal,
                &mut sequence,
            )?);
        }
        header.set_abandoned(false);
        (events.counters.pairs).get_or_init(|| pairs.iter().map(EnginePair::counters).collect());
        while store.trim_step() {}
        store.commit();
        let index = Self {
            memory: IndexMemory::new(&config, &store),
            store,
            header,
            pairs,
            selector: config.request.selector,
            sequence,
            first_serial: resume.first_serial,
            state: IndexState::Serving,
            hasher,
            events,
        };
        Ok((index, cold))
    }

    pub fn store(&self) -> &IndexStore {
        &self.store
    }

    #[inline]
    pub fn is_serving(&self) -> bool {
        matches!(self.state, IndexState::Serving)
    }

    #[inline]
    pub fn is_off(&self) -> bool {
        matches!(self.state, IndexState::Off { .. })
    }

    /// The tables follow the writes only while they serve, so a later run must use them only then.
    fn set_state(&mut self, state: IndexState) {
        self.state = state;
        self.header.set_abandoned(!self.is_serving());
        self.store.commit();
    }

    #[inline]
    pub fn pairs(&self) -> &[EnginePair] {
        &self.pairs
    }

    #[inline]
    pub fn pair_mut(&mut self, number: usize) -> &mut EnginePair {
        &mut self.pairs[number]
    }

    /// The number of the pair that `key` of `pool` belongs to.
    #[inline]
    pub fn select(&self, pool: PoolId, key: &[u8]) -> usize {
        match self.pairs.len() {
            1 => 0,
            _ => self.select_among_several(pool, key).unwrap_or(0),
        }
    }

    fn select_among_several(&self, pool: PoolId, key: &[u8]) -> Option<usize> {
        let pool = self.events.pools.name(pool)?;
        // The key of a piece is not the user's, so a piece goes to the pair of its pool.
        let is_piece = || key.starts_with(&self.hasher.secret().to_le_bytes());
        let chosen = (self.selector.as_ref())
            .filter(|_| !is_piece())
            .and_then(|selector| selector.select(&pool, key))
            .filter(|&pair| pair < self.pairs.len());
        chosen.or_else(|| self.pairs.iter().position(|pair| pair.serves_pool(&pool)))
    }

    /// False if no pair has an item with `hash`.
    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        self.pairs.iter().any(|pair| pair.may_hold(hash))
    }

    /// Queues `record` for the device in the pair numbered `pair`, or says why that cannot take it.
    #[inline]
    pub fn insert(&mut self, pair: usize, hash: KeyHash, record: &Record<'_>) -> Result<(), Loss> {
        let result = self.pairs[pair].insert(hash, record, &mut self.sequence);
        self.store.commit();
        result
    }

    /// Drops the copies with `hash` from every pair.
    #[inline]
    pub fn invalidate(&mut self, hash: KeyHash) {
        if !self.is_off() {
            (self.pairs.iter_mut()).for_each(|pair| pair.invalidate(hash, &mut self.sequence));
            self.store.commit();
        }
    }

    /// Sets the pools whose items have checkpoints.
    pub fn set_write_once_pools(&mut self, pools: &[PoolId]) {
        (self.pairs.iter_mut()).for_each(|pair| pair.checkpointed().set_write_once_pools(pools));
        if !pools.is_empty() {
            self.memory
                .set_other_bytes(self.pairs.len() * SUMMARY_BYTES);
        }
    }

    /// Has the next checkpoint say that the copy of `key` is gone, if it has one and its pool is write-once.
    #[inline]
    pub fn list_removal(&mut self, key: Key<'_>) {
        let is_serving = self.is_serving();
        for engine in self.pairs.iter_mut().map(EnginePair::checkpointed) {
            if engine.is_write_once(key.pool) && is_serving {
                engine.list_removal(key.hash, key.pool, &mut self.sequence);
            }
        }
    }

    /// When [`next_work`](Self::next_work) will make the next checkpoint.
    #[inline]
    pub fn checkpoint_millis(&self) -> Option<u64> {
        let times = self.pairs.iter().filter_map(EnginePair::checkpoint_millis);
        times.min().filter(|_| self.is_serving())
    }

    /// Seals every partly full buffer, and makes a checkpoint. Returns a sequence number that is above all queued changes.
    pub fn seal(&mut self) -> u64 {
        let is_serving = self.is_serving();
        for pair in &mut self.pairs {
            pair.seal(&mut self.sequence);
            if is_serving {
                pair.checkpointed().checkpoint(&mut self.sequence);
            }
        }
        self.store.commit();
        self.sequence.next()
    }

    /// The sequence number of the oldest change that is still to be written.
    pub fn oldest_unwritten(&self) -> Option<u64> {
        let unwritten = self.pairs.iter().filter_map(EnginePair::oldest_unwritten);
        unwritten.min().filter(|_| !self.is_off())
    }

    /// The engines' next job, with the number of its pair. Flash must not be off.
    #[inline]
    pub fn next_work(&mut self, clock: &dyn Clock) -> Option<Work> {
        if self.is_serving() {
            for pair in &mut self.pairs {
                (pair.checkpointed()).checkpoint_if_due(clock, &mut self.sequence);
            }
        }
        let mut pairs = self.pairs.iter_mut().enumerate();
        let work =
            pairs.find_map(|(number, pair)| Some(Work::Engine(number, pair.next_job(clock)?)));
        self.store.commit();
        work
    }

    /// Whether [`next_work`](Self::next_work) has something to do even if it returns no job.
    #[inline]
    pub fn has_upkeep(&self) -> bool {
        !self.is_off() && self.pairs.iter().any(EnginePair::has_upkeep)
    }

    pub fn next_job_id(&mut self) -> u64 {
        self.sequence.next()
    }

    /// Applies the outcome of a job of the pair numbered `pair`, and reports each copy that the job has
    /// dropped to `copy_lost`.
    pub fn finish_job(
        &mut self,
        pair: usize,
        done: (EngineJob, &JobOutcome),
        now_millis: u64,
        copy_lost: &mut impl CopyLost,
    ) {
        let context = (&self.hasher, now_millis);
        self.pairs[pair].finish_job(done, context, &mut self.sequence, copy_lost);
        self.store.commit();
    }

    /// How many ranges a walk must divide the keys into, to keep each step bounded.
    pub fn walk_steps(&self) -> usize {
        self.pairs
            .iter()
            .map(EnginePair::walk_steps)
            .fold(1, usize::max)
    }

    /// The places on the device that may hold keys with `positions`, or `None` if one is being written.
    /// Keys that are still in a buffer go to `add_key`.
    pub fn walk_targets(
        &self,
        positions: &RangeInclusive<u64>,
        mut add_key: impl FnMut(StoredKey),
    ) -> Option<Vec<WalkTarget>> {
        let mut targets = Vec::new();
        for (pair, engines) in self.pairs.iter().enumerate().filter(|_| self.is_serving()) {
            for location in engines.locate_range(positions) {
                match location {
                    Location::Absent => {}
                    Location::Memory(record) => add_key(record.into()),
                    Location::BeingWritten => return None,
                    Location::Device(plan) => targets.push(WalkTarget { pair, plan }),
                }
            }
        }
        Some(targets)
    }

    /// Starts a clear, or starts the current one over.
    pub fn start_clearing(&mut self) {
        if !self.is_off() {
            self.set_state(IndexState::Clearing);
            self.start_clearing_pairs();
        }
    }

    fn start_clearing_pairs(&mut self) {
        let serial = self.first_serial + self.sequence.next();
        self.header.set_first_valid_serial(serial);
        (self.pairs.iter_mut()).for_each(|pair| pair.start_clearing(serial));
    }

    /// Takes one step of a clear. True once the clear is complete.
    pub fn clear_step(&mut self) -> bool {
        if matches!(self.state, IndexState::Clearing) && self.clear_pairs_step() {
            self.set_state(IndexState::Serving);
        }
        !matches!(self.state, IndexState::Clearing)
    }

    fn clear_pairs_step(&mut self) -> bool {
        let is_complete = self.pairs.iter_mut().all(EnginePair::clear_step);
        self.store.commit();
        is_complete
    }

    /// Gives up every item, because the device has failed.
    pub fn switch_off(&mut self) {
        self.set_state(IndexState::Off { is_clearing: false });
        let items = self.pairs.iter().map(EnginePair::count_all_lost).sum();
        (self.events).lose(EventScope::Range(0, u64::MAX), Loss::FlashError, items);
        self.events.counters.flash_shards_off.set(1);
    }

    /// Takes one step of clearing the tables of a tier that is off and has no job out. True once the tier
    /// is empty and serves again.
    pub fn switch_on_step(&mut self) -> bool {
        let IndexState::Off { is_clearing } = self.state else {
            return true;
        };
        if !is_clearing {
            self.state = IndexState::Off { is_clearing: true };
            self.start_clearing_pairs();
        }
        if self.clear_pairs_step() {
            self.set_state(IndexState::Serving);
            self.events.counters.flash_shards_restored.add(1);
            self.events.counters.flash_shards_off.set(0);
        }
        self.is_serving()
    }

    pub fn start_closing(&mut self, incoming_bytes: usize) {
        (self.pairs.iter_mut()).for_each(|pair| pair.start_closing(incoming_bytes));
    }

    pub fn finish_closing(&mut self) {
        self.pairs.iter_mut().for_each(EnginePair::finish_closing);
    }

    /// Panics if an engine's invariant is broken, or a count of items is wrong.
    pub fn validate(&self) {
        let mut sum = 0;
        for pair in &self.pairs {
            for (counters, items) in pair.counters().iter().zip(pair.validate()) {
                let expected = if self.is_off() { 0 } else { items as u64 };
                assert_eq!(counters.items.get(), expected);
                sum += expected;
            }
        }
        assert_eq!(self.events.counters.flash_items.get(), sum);
    }
}
