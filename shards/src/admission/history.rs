//! How often and how lately keys were seen, at four bytes a key and whether or not they are cached.
//!
//! Time here is bytes that have passed, and a *span* is as many as the shard's flash holds. What is
//! recalled may be wrong, since keys are known by a short tag: that costs a write or a hit, no more.

use std::io;

use slabtier_io::PAGE_BYTES;

use super::rng::mix;
use crate::KeyHash;
use crate::item::key::scale;
use crate::raw::{HUGE_PAGE_BYTES, Table};

/// The resolution of ages.
pub(super) const TICKS_PER_SPAN: u32 = 64;
/// A key is forgotten at this age, and wiped within half as long again: before its tick comes round.
const LIFE_TICKS: u32 = 8 * TICKS_PER_SPAN;
const SWEEP_SPANS: u64 = 4;
const TICK_MASK: u32 = (1 << 10) - 1;
pub(super) const HEAT_PER_DOUBLING: u32 = 16;
const MAX_HEAT: u32 = (1 << 6) - 1;
const HUGE_FROM_BYTES: usize = 16 * HUGE_PAGE_BYTES;

/// From the top: a tag (12 bits, never 0), a tick (10), a heat (6) and a gap (4). Zero is no key.
type Entry = u32;
type Set = [Entry; 8];

/// What is known of a key since it was last seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Recalled {
    pub age_ticks: u32,
    /// The logarithm of how often it had been seen by then, where a sighting loses half its worth
    /// with each span. It is 0 for once.
    pub heat: u32,
    /// The [`magnitude`] of the ticks between its last two sightings, or 0 if it has had one.
    pub gap: u32,
}

/// 1 for 0, and one more for each bit that `number` needs.
pub(super) fn magnitude(number: u64) -> u32 {
    u64::BITS + 1 - number.leading_zeros()
}

impl Recalled {
    fn of(entry: Entry, tick: u32) -> Option<Self> {
        let recalled = Self {
            age_ticks: tick.wrapping_sub(entry >> 10) & TICK_MASK,
            heat: entry >> 4 & MAX_HEAT,
            gap: entry & 0xf,
        };
        (entry != 0 && recalled.age_ticks < LIFE_TICKS).then_some(recalled)
    }

    /// The heat that is left of it now, in which a doubling is a span of ticks.
    fn warmth(self) -> i32 {
        (self.heat * (TICKS_PER_SPAN / HEAT_PER_DOUBLING)) as i32 - self.age_ticks as i32
    }
}

pub(super) struct History {
    sets: Table<Set>,
    span_bytes: u64,
    tick: u32,
    bytes_in_tick: u64,
    /// The next set to be swept.
    hand: usize,
}

impl History {
    /// The memory of a history that may have `bytes`: whole pages, and at least one.
    pub fn bytes_within(bytes: usize) -> usize {
        let page_bytes = match bytes >= HUGE_FROM_BYTES {
            true => HUGE_PAGE_BYTES,
            false => PAGE_BYTES,
        };
        (bytes / page_bytes).max(1) * page_bytes
    }

    /// A history in `bytes` of memory.
    pub fn new(bytes: usize, span_bytes: u64) -> io::Result<Self> {
        let sets = bytes / size_of::<Set>();
        Ok(Self {
            sets: Table::new(sets, bytes >= HUGE_FROM_BYTES)?,
            span_bytes,
            tick: 0,
            bytes_in_tick: 0,
            hand: 0,
        })
    }

    /// Lets `bytes` pass. The work is in proportion to them.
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
            for entry in &mut self.sets[self.hand] {
                *entry = Recalled::of(*entry, self.tick).map_or(0, |_| *entry);
            }
            self.hand = (self.hand + 1) % self.sets.len();
        }
    }

    /// The set and the tag of `hash`.
    fn place(&self, hash: KeyHash) -> (usize, u32) {
        let bits = mix(hash.0);
        (scale(bits, self.sets.len()), (bits as u32 & 0xfff).max(1))
    }

    pub fn recall(&self, hash: KeyHash) -> Option<Recalled> {
        let (set, tag) = self.place(hash);
        let entry = self.sets[set].iter().find(|&&entry| entry >> 20 == tag)?;
        Recalled::of(*entry, self.tick)
    }

    /// Notes a sighting of `hash`, and returns what was known before it. A new key takes the place
    /// of the coldest in its set.
    pub fn see(&mut self, hash: KeyHash) -> Option<Recalled> {
        let ((set, tag), tick) = (self.place(hash), self.tick);
        let keep_order = |entry: &&mut Entry| {
            let warmth = Recalled::of(**entry, tick).map(Recalled::warmth);
            (**entry >> 20 != tag, warmth)
        };
        let entry = self.sets[set].iter_mut().min_by_key(keep_order);
        let entry = entry.expect("a set has entries");
        let before = Recalled::of(*entry, tick).filter(|_| *entry >> 20 == tag);
        let (heat, gap) = before.map_or((0, 0), |before| {
            let sightings = 1.0 + (before.warmth() as f32 / TICKS_PER_SPAN as f32).exp2();
            let heat = (sightings.log2() * HEAT_PER_DOUBLING as f32).round() as u32;
            (heat.min(MAX_HEAT), magnitude(before.age_ticks.into()))
        });
        *entry = tag << 20 | tick << 10 | heat << 4 | gap;
        before
    }
}
