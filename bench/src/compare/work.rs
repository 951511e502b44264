//! The work behind every row, written once and compiled for each cache, so that all pay
//! the same for the harness. Keys to get are laid out before the clock starts.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::row::{Row, Unit};
use super::stage::{Contents, Stage};
use super::subject::{Checker, Subject, value_of};
use super::timing;
use super::trial::{Sample, Trial};
use crate::synthetic::{self, KEY_BYTES, Key, ZIPF_EXPONENT};
use crate::tally::Tally;
use crate::workload::Popularity;
use crate::{host, units};

/// Keys in a `get_many`, and flash gets in flight.
pub const BATCH_KEYS: usize = 64;
const KEYS_PER_CLOCK_READ: usize = 16 * BATCH_KEYS;
/// The sequence of gets is this many times the items, and repeats if time is left.
const GETS_PER_ITEM: u64 = 2;
/// A cache that evicts needs a longer sequence, or it could hold most of the keys that occur.
const EVICTING_GETS_PER_ITEM: u64 = 8;
const MAX_GETS: u64 = 16 << 20;
/// Of the gets that each of those in flight makes.
const GETS_PER_CLOCK_READ: usize = 16;
/// The memory row inserts this many times the items, which fills every cache's ghosts.
const CHURN_PER_ITEM: u64 = 3;
/// A warm-up lasts the row's duration divided by this.
pub const WARM_UP_DIVISOR: u32 = 4;
/// How often loading waits for a cache that drops writes.
const INSERTS_PER_SETTLE: usize = 512;
/// The ids of the items on flash start here, apart from those that stay in DRAM.
const FIRST_FLASH_ID: u64 = 1 << 60;

/// A trial's work, and how far it has come.
#[derive(Clone)]
pub struct Work {
    ids: Range<u64>,
    capacity: u64,
    pub value_bytes: usize,
    pub duration: Duration,
    has_flash: bool,
    /// The keys to get: a whole number of [`KEYS_PER_CLOCK_READ`].
    pub sequence: Arc<Vec<Key>>,
    position: Cell<usize>,
    /// The id of the next key that no cache has seen.
    fresh_id: Cell<u64>,
    resident_before: u64,
}

impl Work {
    /// The work on flash if the trial's stage has any, and otherwise that on DRAM.
    /// Call this just before the cache is opened: resident memory is counted from here.
    pub fn of(trial: &Trial) -> Result<Self> {
        match trial.stage.flash_value_bytes() {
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
        let gets_per_item = match trial.stage {
            Stage::Memory | Stage::TenfoldMemory | Stage::Fill => 0,
            Stage::Concurrent(Contents::Quarter) => EVICTING_GETS_PER_ITEM,
            _ => GETS_PER_ITEM,
        };
        let gets = ((ids.end - ids.start) * gets_per_item).min(MAX_GETS);
        let (gets, mut rng) = (
            gets.next_multiple_of(KEYS_PER_CLOCK_READ as u64),
            synthetic::seeded_rng(),
        );
        Ok(Self {
            capacity: trial.capacity(),
            value_bytes: flash_value_bytes.unwrap_or(trial.stage.dram_value_bytes()),
            duration: trial.duration,
            has_flash: flash_value_bytes.is_some(),
            sequence: synthetic::table(gets, |_| synthetic::key(draw(&mut rng)))?.into(),
            position: Cell::new(0),
            fresh_id: Cell::new(ids.end),
            ids,
            resident_before: host::resident_bytes()?,
        })
    }

    /// The work of the `nth` of two threads, which starts at a place of its own and gets only the
    /// keys that `is_wanted` accepts.
    pub fn part(&self, nth: usize, is_wanted: impl FnMut(&Key) -> bool) -> Self {
        let mut keys = self.sequence.to_vec();
        keys.rotate_left(nth * self.sequence.len() / 2);
        keys.retain(is_wanted);
        let len = keys.len().next_multiple_of(KEYS_PER_CLOCK_READ);
        self.with_sequence(keys.iter().copied().cycle().take(len).collect())
    }

    /// This work with a random half of its keys replaced by one that was rare before.
    pub fn with_hot_key(&self) -> Self {
        // The sequence was drawn with the seed, so the choice needs other numbers.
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

    pub fn checker(&self) -> Checker {
        Checker::new(self.value_bytes)
    }

    /// Inserts the items that gets will ask for, if any will.
    pub async fn load(&self, subject: &impl Subject) -> Result<()> {
        match self.sequence.is_empty() {
            true => Ok(()),
            false => self.fill(subject).await.map(drop),
        }
    }

    /// Inserts every item, and returns how long that took. The order is random, or the popular
    /// ones would be neighbours in memory.
    async fn fill<S: Subject>(&self, subject: &S) -> Result<Duration> {
        let mut ids = synthetic::table(self.items(), |nth| self.ids.start + nth)?;
        ids.shuffle(&mut synthetic::seeded_rng());
        let started = Instant::now();
        for ids in ids.chunks(INSERTS_PER_SETTLE) {
            self.insert(subject, ids.iter().copied()).await?;
            if self.has_flash && S::DROPS_WRITES {
                subject.settle().await?;
            }
        }
        subject.settle().await?;
        Ok(started.elapsed())
    }

    pub fn items(&self) -> u64 {
        self.ids.end - self.ids.start
    }

    pub async fn measure(&self, row: Row, subject: &impl Subject) -> Result<Sample> {
        match row.unit() {
            Unit::BytesPerItem => return self.measure_memory(row, subject).await,
            Unit::BytesPerSec => return self.measure_fill(subject).await,
            Unit::Nanoseconds => return timing::time_gets(row, self, subject).await,
            Unit::ShareOfCore => return timing::idle_cpu(self.duration),
            // Every timed insert must evict, in a cache whose ghosts are in use.
            Unit::OpsPerSec if row == Row::Insert => {
                self.insert(subject, self.fresh_ids(self.capacity)).await?
            }
            Unit::OpsPerSec => {}
        }
        self.position.set(0);
        let warm_up = self
            .repeat(row, subject, self.duration / WARM_UP_DIVISOR)
            .await?;
        let before = subject.flash_counts();
        let started = Instant::now();
        let mut tally = self.repeat(row, subject, self.duration).await?;
        let elapsed = started.elapsed();

        tally.wrong_values += warm_up.wrong_values;
        let flash = subject.flash_counts().since(before);
        Ok(Sample::of_rate(row, tally, elapsed, flash))
    }

    async fn measure_fill(&self, subject: &impl Subject) -> Result<Sample> {
        let elapsed = self.fill(subject).await?;
        // What DRAM still holds need not have been written.
        let flash = subject.flash_counts();
        let bytes = (self.items() * (KEY_BYTES + self.value_bytes) as u64).min(flash.bytes_written);
        Ok(Sample {
            flash,
            ..Sample::of(Row::FlashFill, units::rate(bytes, elapsed))
        })
    }

    async fn measure_memory(&self, row: Row, subject: &impl Subject) -> Result<Sample> {
        self.insert(subject, self.fresh_ids(self.items() * CHURN_PER_ITEM))
            .await?;
        subject.settle().await?;
        let growth = host::resident_bytes()?.saturating_sub(self.resident_before);
        let items = subject.dram_items();
        ensure!(items > 0, "the cache kept no items");
        Ok(Sample::of(
            row,
            growth as f64 / items as f64 - (KEY_BYTES + self.value_bytes) as f64,
        ))
    }

    /// Does a row's work until `duration` has passed.
    async fn repeat<S: Subject>(&self, row: Row, subject: &S, duration: Duration) -> Result<Tally> {
        let deadline = Instant::now() + duration;
        if self.has_flash || (row == Row::TwoAny && S::ROUTES) {
            return self
                .keep_in_flight(subject, deadline, async || Ok(()))
                .await;
        }
        let mut checker = self.checker();
        loop {
            match row {
                Row::Insert => {
                    self.insert(subject, self.fresh_ids(KEYS_PER_CLOCK_READ as u64))
                        .await?;
                    checker.tally.inserts += KEYS_PER_CLOCK_READ as u64;
                }
                Row::GetMany | Row::RoutedGetMany | Row::TwoAnyMany => {
                    for keys in self.next_keys(KEYS_PER_CLOCK_READ).chunks(BATCH_KEYS) {
                        subject.get_many(keys, &mut checker).await?;
                    }
                }
                _ => {
                    for key in self.next_keys(KEYS_PER_CLOCK_READ) {
                        subject.get(key, &mut checker).await?;
                    }
                }
            }
            if Instant::now() >= deadline {
                return Ok(checker.tally);
            }
        }
    }

    /// Keeps [`BATCH_KEYS`] gets in flight until the deadline, and follows each with `between`.
    pub async fn keep_in_flight(
        &self,
        subject: &impl Subject,
        deadline: Instant,
        between: impl AsyncFn() -> Result<()>,
    ) -> Result<Tally> {
        let get_on = async || -> Result<Tally> {
            let mut checker = self.checker();
            loop {
                for _ in 0..GETS_PER_CLOCK_READ {
                    subject.get(&self.next_keys(1)[0], &mut checker).await?;
                    between().await?;
                }
                if Instant::now() >= deadline {
                    return Ok(checker.tally);
                }
            }
        };
        let mut total = Tally::default();
        for tally in try_join_all((0..BATCH_KEYS).map(|_| get_on())).await? {
            total.add(tally);
        }
        Ok(total)
    }

    async fn insert(&self, subject: &impl Subject, ids: impl Iterator<Item = u64>) -> Result<()> {
        let mut buffer = Vec::new();
        for id in ids {
            let key = synthetic::key(id);
            subject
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
