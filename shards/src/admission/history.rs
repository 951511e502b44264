//! How often and how recently keys were accessed, whether or not they are cached, in four bytes per
//! key.
//!
//! Time is measured in bytes that pass through the cache. A *span* is as many bytes as the shard's
//! flash holds. Keys are identified by a 12-bit tag, so a lookup can return another key's activity.
//! That costs at most a needless write or a hit.

use std::io;

use slabtier_io::PAGE_BYTES;

use super::rng::mix;
use crate::KeyHash;
use crate::item::key::scale;
use crate::raw::Table;

/// The resolution of ages.
pub(super) const TICKS_PER_SPAN: u32 = 64;
/// A key is forgotten at this age. Ticks wrap after 16 spans, so the sweep must clear the key's
/// entry before it looks young again.
const MAX_AGE_TICKS: u32 = 8 * TICKS_PER_SPAN;
/// The sweep visits every set once in this many spans.
const SWEEP_SPANS: u64 = 4;
const TICK_MASK: u32 = (1 << 10) - 1;
/// How much [`KeyActivity::log_count`] grows when the count doubles.
pub(super) const STEPS_PER_DOUBLING: u32 = 16;
const MAX_LOG_COUNT: u32 = (1 << 6) - 1;
/// A large table is rounded down to the commonest size of a huge page, so that it is the same on
/// every host. Huge pages stop at the table's end, so larger ones cost nothing.
const HUGE_PAGE_BYTES: usize = 2 << 20;
const HUGE_FROM_BYTES: usize = 16 * HUGE_PAGE_BYTES;

/// From the high bits down: a tag (12 bits, never 0), the tick of the last access (10), `log_count`
/// (6) and `log_gap` (4). Zero is an empty entry.
type PackedActivity = u32;
type HistorySet = [PackedActivity; 8];

/// A key's accesses, up to and including the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct KeyActivity {
    /// The time since the latest access.
    pub age_ticks: u32,
    /// The logarithm of the access count at the latest access, or 0 for a single access. An access
    /// loses half its weight with each span.
    pub log_count: u32,
    /// The [`magnitude`] of the ticks between the last two accesses, or 0 for a single access.
    pub log_gap: u32,
}

/// A coarse logarithm: the number of bits that `number` needs, plus one.
pub(super) fn magnitude(number: u64) -> u32 {
    u64::BITS + 1 - number.leading_zeros()
}

impl KeyActivity {
    fn unpack(entry: PackedActivity, tick: u32) -> Option<Self> {
        let activity = Self {
            age_ticks: tick.wrapping_sub(entry >> 10) & TICK_MASK,
            log_count: entry >> 4 & MAX_LOG_COUNT,
            log_gap: entry & 0xf,
        };
        (entry != 0 && activity.age_ticks < MAX_AGE_TICKS).then_some(activity)
    }

    /// `log_count` after its decay until now, scaled so that a doubling is `TICKS_PER_SPAN`.
    fn decayed_log_count(self) -> i32 {
        (self.log_count * (TICKS_PER_SPAN / STEPS_PER_DOUBLING)) as i32 - self.age_ticks as i32
    }
}

/// A set-associative table of [`KeyActivity`].
pub(super) struct AccessHistory {
    sets: Table<HistorySet>,
    span_bytes: u64,
    tick: u32,
    bytes_in_tick: u64,
    /// The next set to be swept.
    next_sweep: usize,
}

impl AccessHistory {
    /// Rounds an allowance of `bytes` down to whole pages, but to no less than one page.
    pub fn bytes_within(bytes: usize) -> usize {
        let page_bytes = match bytes >= HUGE_FROM_BYTES {
            true => HUGE_PAGE_BYTES,
            false => PAGE_BYTES,
        };
        (bytes / page_bytes).max(1) * page_bytes
    }

    /// A history in `bytes` of memory.
    pub fn new(bytes: usize, span_bytes: u64) -> io::Result<Self> {
        let sets = bytes / size_of::<HistorySet>();
        Ok(Self {
            sets: Table::new(sets, bytes >= HUGE_FROM_BYTES)?,
            span_bytes,
            tick: 0,
            bytes_in_tick: 0,
            next_sweep: 0,
        })
    }

    /// Advances time by `bytes`, and sweeps a proportional number of sets for forgotten keys.
    pub fn advance(&mut self, bytes: usize) {
        let tick_bytes = self.span_bytes.div_ceil(TICKS_PER_SPAN.into());
        let bytes = (bytes as u64).min(self.span_bytes);
        let swept_by = |bytes_in_tick: u64| {
            let round_bytes = SWEEP_SPANS * self.span_bytes;
            (u128::from(bytes_in_tick) * self.sets.len() as u128).div_ceil(round_bytes.into())
        };
        let sweeps = swept_by(self.bytes_in_tick + bytes) - swept_by(self.bytes_in_tick);
        self.bytes_in_tick += bytes;
        self.tick = (self.tick + (self.bytes_in_tick / tick_bytes) as u32) & TICK_MASK;
        self.bytes_in_tick %= tick_bytes;
        for _ in 0..sweeps {
            for entry in &mut self.sets[self.next_sweep] {
                *entry = KeyActivity::unpack(*entry, self.tick).map_or(0, |_| *entry);
            }
            self.next_sweep = (self.next_sweep + 1) % self.sets.len();
        }
    }

    /// The set and the tag of `hash`.
    fn locate(&self, hash: KeyHash) -> (usize, u32) {
        let bits = mix(hash.0);
        (scale(bits, self.sets.len()), (bits as u32 & 0xfff).max(1))
    }

    pub fn lookup(&self, hash: KeyHash) -> Option<KeyActivity> {
        let (set, tag) = self.locate(hash);
        let entry = self.sets[set].iter().find(|&&entry| entry >> 20 == tag)?;
        KeyActivity::unpack(*entry, self.tick)
    }

    /// Records an access to `hash`, and returns the key's activity before it. A new key replaces
    /// the entry of its set with the lowest decayed count.
    pub fn record(&mut self, hash: KeyHash) -> Option<KeyActivity> {
        let ((set, tag), tick) = (self.locate(hash), self.tick);
        let replacement_order = |entry: &&mut PackedActivity| {
            let decayed_log_count =
                KeyActivity::unpack(**entry, tick).map(KeyActivity::decayed_log_count);
            (**entry >> 20 != tag, decayed_log_count)
        };
        let entry = self.sets[set].iter_mut().min_by_key(replacement_order);
        let entry = entry.expect("a set has entries");
        let before = KeyActivity::unpack(*entry, tick).filter(|_| *entry >> 20 == tag);
        let (log_count, log_gap) = before.map_or((0, 0), |before| {
            let count = 1.0 + (before.decayed_log_count() as f32 / TICKS_PER_SPAN as f32).exp2();
            let log_count = (count.log2() * STEPS_PER_DOUBLING as f32).round() as u32;
            (
                log_count.min(MAX_LOG_COUNT),
                magnitude(before.age_ticks.into()),
            )
        });
        *entry = tag << 20 | tick << 10 | log_count << 4 | log_gap;
        before
    }
}
