//! The loops that load a cache and call it. They are generic, and so compiled for each cache, so
//! that every cache has the same overhead. The keys to get are computed before the clock starts.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::cache::{ComparedCache, ValueChecker, value_of};
use super::fixture::{ConcurrentFixture, Fixture};
use super::row::Row;
use super::trial::{Sample, Trial};
use crate::driver::OpCounts;
use crate::stats;
use crate::system::host;
use crate::workload::Popularity;
use crate::workload::synthetic::{self, KEY_BYTES, Key, ZIPF_EXPONENT};

/// The number of keys in a `get_many`, and also the number of gets in flight.
pub const BATCH_KEYS: usize = 64;
const KEYS_PER_CLOCK_READ: usize = 16 * BATCH_KEYS;
/// The key sequence has this many gets for each item. It repeats if time is left.
const GETS_PER_ITEM: u64 = 2;
/// A cache that evicts needs a longer sequence, or it could hold most of the keys that occur.
const EVICTING_GETS_PER_ITEM: u64 = 8;
const MAX_GETS: u64 = 16 << 20;
/// In `keep_in_flight`, each of the concurrent loops reads the clock after this many gets.
const GETS_PER_CLOCK_READ: usize = 16;
/// The memory row inserts this many times the items, which fills every cache's ghosts.
const CHURN_PER_ITEM: u64 = 3;
/// A warm-up lasts the row's duration divided by this.
pub const WARM_UP_DIVISOR: u32 = 4;
/// For a cache that drops writes, loading waits for flash after this many inserts.
const INSERTS_PER_WAIT: usize = 512;
/// The ids of the items on flash start here, far from the ids of the items that stay in DRAM.
const FIRST_FLASH_ID: u64 = 1 << 60;

/// A trial's items and key sequence, and the current position in that sequence.
#[derive(Clone)]
pub struct TrialWorkload {
    ids: Range<u64>,
    capacity: u64,
    pub value_bytes: usize,
    pub duration: Duration,
    has_flash: bool,
    /// The keys to get. The length is a multiple of [`KEYS_PER_CLOCK_READ`].
    pub sequence: Arc<Vec<Key>>,
    position: Cell<usize>,
    /// The id of the next key that no cache has seen.
    fresh_id: Cell<u64>,
    resident_before: u64,
}

impl TrialWorkload {
    /// The workload on flash if the trial's fixture has items there, and otherwise the workload on
    /// DRAM. Call this just before the cache is opened, because resident memory is counted from
    /// here.
    pub fn of(trial: &Trial) -> Result<Self> {
        match trial.fixture.flash_value_bytes() {
            Some(value_bytes) => Self::on_flash(trial, value_bytes),
            None => Self::in_dram(trial),
        }
    }

    pub fn in_dram(trial: &Trial) -> Result<Self> {
        let popularity = Popularity::zipf(trial.items, ZIPF_EXPONENT)?;
        Self::new(trial, 0..trial.items, None, |rng| popularity.sample(rng))
    }

    fn on_flash(trial: &Trial, value_bytes: usize) -> Result<Self> {
        let ids = FIRST_FLASH_ID..FIRST_FLASH_ID + trial.flash_items();
        Self::new(trial, ids.clone(), Some(value_bytes), |rng| {
            rng.random_range(ids.clone())
        })
    }

    fn new(
        trial: &Trial,
        ids: Range<u64>,
        flash_value_bytes: Option<usize>,
        draw: impl Fn(&mut SmallRng) -> u64,
    ) -> Result<Self> {
        let gets_per_item = match trial.fixture {
            Fixture::Memory | Fixture::TenfoldMemory | Fixture::Fill => 0,
            Fixture::Concurrent(ConcurrentFixture::Evicting) => EVICTING_GETS_PER_ITEM,
            _ => GETS_PER_ITEM,
        };
        let gets = ((ids.end - ids.start) * gets_per_item).min(MAX_GETS);
        let (gets, mut rng) = (
            gets.next_multiple_of(KEYS_PER_CLOCK_READ as u64),
            synthetic::seeded_rng(),
        );
        Ok(Self {
            capacity: trial.capacity(),
            value_bytes: flash_value_bytes.unwrap_or(trial.fixture.dram_value_bytes()),
            duration: trial.duration,
            has_flash: flash_value_bytes.is_some(),
            sequence: synthetic::try_collect(gets, |_| synthetic::key(draw(&mut rng)))?.into(),
            position: Cell::new(0),
            fresh_id: Cell::new(ids.end),
            ids,
            resident_before: host::resident_bytes()?,
        })
    }

    /// The workload of the `nth` of two threads. It starts at its own position in the sequence, and
    /// gets only the keys that `is_wanted` accepts.
    pub fn for_thread(&self, nth: usize, is_wanted: impl FnMut(&Key) -> bool) -> Self {
        let mut keys = self.sequence.to_vec();
        keys.rotate_left(nth * self.sequence.len() / 2);
        keys.retain(is_wanted);
        let len = keys.len().next_multiple_of(KEYS_PER_CLOCK_READ);
        self.with_sequence(keys.iter().copied().cycle().take(len).collect())
    }

    /// A copy of this workload in which a random half of the gets are for one key, which was rare.
    pub fn with_hot_key(&self) -> Self {
        // The sequence was drawn from the seeded generator, so this choice needs a different
        // stream.
        let mut rng = SmallRng::from_rng(&mut synthetic::seeded_rng());
        let hot = synthetic::key(self.ids.end - 1);
        let choose = |key: &Key| if rng.random() { hot } else { *key };
        self.with_sequence(self.sequence.iter().map(choose).collect())
    }

    fn with_sequence(&self, keys: Vec<Key>) -> Self {
        Self {
            sequence: keys.into(),
            ..self.clone()
        }
    }

    pub fn checker(&self) -> ValueChecker {
        ValueChecker::new(self.value_bytes)
    }

    /// Inserts the items that the gets will ask for. Does nothing if the trial has no gets.
    pub async fn load(&self, cache: &impl ComparedCache) -> Result<()> {
        match self.sequence.is_empty() {
            true => Ok(()),
            false => self.fill(cache).await.map(drop),
        }
    }

    /// Inserts every item, and returns how long that took. The order is random, so that popular
    /// items are not neighbors in memory.
    async fn fill<S: ComparedCache>(&self, cache: &S) -> Result<Duration> {
        let mut ids = synthetic::try_collect(self.items(), |nth| self.ids.start + nth)?;
        ids.shuffle(&mut synthetic::seeded_rng());
        let started = Instant::now();
        for ids in ids.chunks(INSERTS_PER_WAIT) {
            self.insert(cache, ids.iter().copied()).await?;
            if self.has_flash && S::DROPS_WRITES {
                cache.finish_writes().await?;
            }
        }
        cache.finish_writes().await?;
        Ok(started.elapsed())
    }

    pub fn items(&self) -> u64 {
        self.ids.end - self.ids.start
    }

    /// Warms the cache up, and then measures the operations a second of `row`.
    pub async fn measure_rate(&self, row: Row, cache: &impl ComparedCache) -> Result<Sample> {
        if row == Row::Insert {
            // Fill the cache first, so that every timed insert evicts and ghosts are in use.
            self.insert(cache, self.fresh_ids(self.capacity)).await?;
        }
        self.position.set(0);
        let warm_up = self
            .repeat(row, cache, self.duration / WARM_UP_DIVISOR)
            .await?;
        let before = cache.flash_counts();
        let started = Instant::now();
        let mut counts = self.repeat(row, cache, self.duration).await?;
        let elapsed = started.elapsed();

        counts.wrong_values += warm_up.wrong_values;
        let flash = cache.flash_counts().since(before);
        Ok(Sample::of_rate(row, counts, elapsed, flash))
    }

    pub async fn measure_fill(&self, cache: &impl ComparedCache) -> Result<Sample> {
        let elapsed = self.fill(cache).await?;
        // Items that are still in DRAM may not have been written, so count no more than flash took.
        let flash = cache.flash_counts();
        let bytes = (self.items() * (KEY_BYTES + self.value_bytes) as u64).min(flash.bytes_written);
        Ok(Sample {
            flash,
            ..Sample::of(Row::FlashFill, stats::rate(bytes, elapsed))
        })
    }

    pub async fn measure_memory(&self, row: Row, cache: &impl ComparedCache) -> Result<Sample> {
        self.insert(cache, self.fresh_ids(self.items() * CHURN_PER_ITEM))
            .await?;
        cache.finish_writes().await?;
        let growth = host::resident_bytes()?.saturating_sub(self.resident_before);
        let items = cache.dram_items();
        ensure!(items > 0, "the cache kept no items");
        Ok(Sample::of(
            row,
            growth as f64 / items as f64 - (KEY_BYTES + self.value_bytes) as f64,
        ))
    }

    /// Makes a row's calls until `duration` has passed.
    async fn repeat<S: ComparedCache>(
        &self,
        row: Row,
        cache: &S,
        duration: Duration,
    ) -> Result<OpCounts> {
        let deadline = Instant::now() + duration;
        if self.has_flash || (row == Row::TwoAny && S::GETS_MAY_WAIT) {
            return self.keep_in_flight(cache, deadline, async || Ok(())).await;
        }
        let mut checker = self.checker();
        loop {
            match row {
                Row::Insert => {
                    self.insert(cache, self.fresh_ids(KEYS_PER_CLOCK_READ as u64))
                        .await?;
                    checker.counts.inserts += KEYS_PER_CLOCK_READ as u64;
                }
                Row::GetMany | Row::RoutedGetMany | Row::TwoAnyMany => {
                    for keys in self.next_keys(KEYS_PER_CLOCK_READ).chunks(BATCH_KEYS) {
                        cache.get_many(keys, &mut checker).await?;
                    }
                }
                _ => {
                    for key in self.next_keys(KEYS_PER_CLOCK_READ) {
                        cache.get(key, &mut checker).await?;
                    }
                }
            }
            if Instant::now() >= deadline {
                return Ok(checker.counts);
            }
        }
    }

    /// Keeps [`BATCH_KEYS`] gets in flight until the deadline, and follows each with `between`.
    pub async fn keep_in_flight(
        &self,
        cache: &impl ComparedCache,
        deadline: Instant,
        between: impl AsyncFn() -> Result<()>,
    ) -> Result<OpCounts> {
        let get_loop = async || -> Result<OpCounts> {
            let mut checker = self.checker();
            loop {
                for _ in 0..GETS_PER_CLOCK_READ {
                    cache.get(&self.next_keys(1)[0], &mut checker).await?;
                    between().await?;
                }
                if Instant::now() >= deadline {
                    return Ok(checker.counts);
                }
            }
        };
        let mut total = OpCounts::default();
        for counts in try_join_all((0..BATCH_KEYS).map(|_| get_loop())).await? {
            total.add(counts);
        }
        Ok(total)
    }

    async fn insert(
        &self,
        cache: &impl ComparedCache,
        ids: impl Iterator<Item = u64>,
    ) -> Result<()> {
        let mut buffer = Vec::new();
        for id in ids {
            let key = synthetic::key(id);
            cache
                .insert(&key, value_of(&key, self.value_bytes).write(&mut buffer))
                .await?;
        }
        Ok(())
    }

    #[inline]
    pub fn next_keys(&self, count: usize) -> &[Key] {
        let start = self.position.get();
        let end = start + count;
        self.position
            .set(if end == self.sequence.len() { 0 } else { end });
        &self.sequence[start..start + count]
    }

    fn fresh_ids(&self, count: u64) -> Range<u64> {
        let start = self.fresh_id.replace(self.fresh_id.get() + count);
        start..start + count
    }
}
