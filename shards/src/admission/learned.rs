//! The learned policy: an estimate of the chance that a candidate will be read again soon.
//!
//! It follows a sample of all candidates, admitted or not, until DRAM has evicted twice what flash
//! holds, and then trains a logistic regression on whether each was read. Its time is those bytes
//! and not the clock, so it works alike at any load. Its memory is fixed when it is made.

use std::collections::VecDeque;
use std::io;

use super::history::{HEAT_PER_DOUBLING, History, magnitude};
use super::rng::{Rng, mix};
use crate::item::key::scale;
use crate::{Expiry, KeyHash};

const FEATURES: usize = 8;
const WEIGHTS: usize = 2048;
/// How long a sample is followed. Flash keeps an item for one span if all is admitted, and for
/// several if little is; but the longer the wait, the more the workload has changed by its end.
const HORIZON_SPANS: u64 = 2;
const SAMPLES_PER_HORIZON: usize = 2048;
const MAX_SAMPLES: usize = SAMPLES_PER_HORIZON * 5 / 4;
const WATCH_SLOTS: usize = 4 * SAMPLES_PER_HORIZON;

/// Untrained, it takes the odds to grow with the square of how often a key has been read lately.
const PRIOR_LOG_ODDS: f32 = -0.75;
const PRIOR_PER_HEAT: f32 = 2.0 * std::f32::consts::LN_2 / HEAT_PER_DOUBLING as f32;
/// The evidence that the prior counts for, so that a few samples cannot overturn it.
const PRIOR_EVIDENCE: f32 = 50.0;
/// Of a Newton step, since all of a sample's weights move at once.
const STEP_SHARE: f32 = 0.7;
/// What is left of evidence after a horizon.
const EVIDENCE_KEPT: f32 = 0.75;
const PHASE_STEP: f32 = 0.15;

/// What the policy is told of a candidate.
pub(super) struct Traits {
    pub hash: KeyHash,
    pub bytes: usize,
    pub dram_hits: u32,
    /// The same for keys that are probably of one sort.
    pub family: u64,
    pub expiry: Option<Expiry>,
}

#[derive(Clone, Copy, Default)]
struct Weight {
    log_odds: f32,
    /// How much it has been trained. The more, the less one sample moves it.
    evidence: f32,
}

impl Weight {
    fn step(&mut self, error: f32, evidence: f32) {
        self.evidence += evidence;
        self.log_odds += error / (self.evidence + PRIOR_EVIDENCE);
    }
}

#[derive(Clone, Copy)]
struct Features {
    weights: [u16; FEATURES],
    prior_log_odds: f32,
}

struct Sample {
    hash: KeyHash,
    features: Features,
    expiry: Option<Expiry>,
    taken_at_bytes: u64,
    /// 0 if it was not read. A read at once is worth 1, and one at the horizon half of that.
    worth: f32,
}

pub(super) struct Learned {
    /// Of the reads that DRAM could not serve.
    history: History,
    weights: Box<[Weight]>,
    /// The log odds that the latest samples have in common. They tell of a phase of the workload
    /// that is a horizon old, so they explain those samples and keep that out of the weights.
    phase_log_odds: f32,
    /// Their average, which is what holds for a new candidate.
    usual_phase: Weight,
    /// Oldest first. They are numbered in turn, and the numbers wrap.
    samples: VecDeque<Sample>,
    first_number: u16,
    /// By hash, the number of a sample that still waits for a read.
    watched: Box<[Option<u16>]>,
    horizon_bytes: u64,
    evicted_bytes: u64,
    next_sample_at_bytes: u64,
    next_forgetting_at_bytes: u64,
    now_millis: u64,
    rng: Rng,
}

impl Learned {
    /// Its memory besides the history.
    pub const BYTES: usize = WEIGHTS * size_of::<Weight>()
        + MAX_SAMPLES * size_of::<Sample>()
        + WATCH_SLOTS * size_of::<Option<u16>>();

    pub fn new(history_bytes: usize, span_bytes: u64, rng: Rng) -> io::Result<Self> {
        Ok(Self {
            history: History::new(history_bytes, span_bytes)?,
            weights: vec![Weight::default(); WEIGHTS].into(),
            phase_log_odds: 0.0,
            usual_phase: Weight::default(),
            samples: VecDeque::with_capacity(MAX_SAMPLES),
            first_number: 0,
            watched: vec![None; WATCH_SLOTS].into(),
            horizon_bytes: HORIZON_SPANS * span_bytes,
            evicted_bytes: 0,
            next_sample_at_bytes: 0,
            next_forgetting_at_bytes: 0,
            now_millis: 0,
            rng,
        })
    }

    /// Notes a read that DRAM could not serve, whether or not flash could.
    pub fn note_read(&mut self, hash: KeyHash) {
        self.history.see(hash);
        let (now_millis, evicted_bytes, horizon_bytes) =
            (self.now_millis, self.evicted_bytes, self.horizon_bytes);
        if let Some(sample) = self.unwatch(hash)
            && !sample
                .expiry
                .is_some_and(|expiry| expiry.is_due(now_millis))
        {
            let lateness = (evicted_bytes - sample.taken_at_bytes) as f32 / horizon_bytes as f32;
            sample.worth = (-lateness).exp2();
        }
    }

    /// Notes that DRAM has evicted `bytes`, and learns from the samples whose time is up.
    pub fn note_eviction(&mut self, bytes: usize, now_millis: u64) {
        self.history.advance(bytes);
        self.evicted_bytes += bytes as u64;
        self.now_millis = now_millis;
        while let Some(oldest) = self.samples.front()
            && self.evicted_bytes - oldest.taken_at_bytes > self.horizon_bytes
        {
            let (features, worth) = (oldest.features, oldest.worth);
            self.watched[watch_slot(oldest.hash)].take_if(|number| *number == self.first_number);
            self.samples.pop_front();
            self.first_number = self.first_number.wrapping_add(1);
            self.train(features, worth);
        }
        if self.evicted_bytes >= self.next_forgetting_at_bytes {
            self.next_forgetting_at_bytes = self.evicted_bytes + self.horizon_bytes;
            let weights = self.weights.iter_mut().chain([&mut self.usual_phase]);
            weights.for_each(|weight| weight.evidence *= EVIDENCE_KEPT);
        }
    }

    /// The chance that a candidate is read again within the horizon, by the worth of that read.
    pub fn judge(&mut self, candidate: &Traits) -> f32 {
        // If it is here again unread it was overwritten, and its last write would have been wasted.
        self.unwatch(candidate.hash);
        let features = self.features(candidate);
        if self.evicted_bytes + candidate.bytes as u64 > self.next_sample_at_bytes {
            self.take_sample(candidate, features);
        }
        self.chance(features, self.usual_phase.log_odds)
    }

    fn features(&self, candidate: &Traits) -> Features {
        let recalled = self.history.recall(candidate.hash);
        let heat = recalled.map_or(0, |recalled| recalled.heat);
        // 0 if it was stored without having been asked for.
        let reads = recalled.map_or(0, |recalled| recalled.gap.min(1) + 1);
        let gap = recalled.map_or(0, |recalled| recalled.gap);
        let stay = recalled.map_or(0, |recalled| magnitude(recalled.age_ticks.into()));
        let ttl = candidate.expiry.map_or(0, |expiry| {
            magnitude(expiry.millis().saturating_sub(self.now_millis))
        });
        let size = magnitude(candidate.bytes as u64);
        let (warmth, hits) = (heat.div_ceil(HEAT_PER_DOUBLING / 4), candidate.dram_hits);
        let pair = |first: u32, second: u32| u64::from(first) << 32 | u64::from(second);
        let values: [u64; FEATURES] = [
            pair(warmth, reads),
            pair(gap, reads),
            pair(warmth / 2, gap),
            pair(hits, reads),
            pair(stay, reads),
            pair(size, reads),
            pair(ttl, reads),
            candidate.family ^ u64::from(reads),
        ];
        // Each feature has a range of weights to itself, so many families cannot blur the rest.
        const RANGE: usize = WEIGHTS / FEATURES;
        Features {
            weights: std::array::from_fn(|at| (at * RANGE + scale(mix(values[at]), RANGE)) as u16),
            prior_log_odds: PRIOR_LOG_ODDS + PRIOR_PER_HEAT * heat as f32,
        }
    }

    fn chance(&self, features: Features, phase_log_odds: f32) -> f32 {
        let learned = features
            .weights
            .map(|at| self.weights[usize::from(at)].log_odds);
        let log_odds = features.prior_log_odds + phase_log_odds + learned.iter().sum::<f32>();
        1.0 / (1.0 + (-log_odds).exp())
    }

    fn train(&mut self, features: Features, worth: f32) {
        let chance = self.chance(features, self.phase_log_odds);
        let (error, evidence) = (worth - chance, chance * (1.0 - chance));
        for at in features.weights {
            self.weights[usize::from(at)].step(STEP_SHARE * error, evidence);
        }
        self.phase_log_odds += PHASE_STEP * error;
        let drift = self.phase_log_odds - self.usual_phase.log_odds;
        self.usual_phase.step(drift, 1.0);
    }

    fn take_sample(&mut self, candidate: &Traits, features: Features) {
        let slot = &mut self.watched[watch_slot(candidate.hash)];
        if slot.is_some() || self.samples.len() == MAX_SAMPLES {
            return;
        }
        *slot = Some(self.first_number.wrapping_add(self.samples.len() as u16));
        self.samples.push_back(Sample {
            hash: candidate.hash,
            features,
            expiry: candidate.expiry,
            taken_at_bytes: self.evicted_bytes,
            worth: 0.0,
        });
        // At even steps, it would see only one of two sorts of keys that take turns.
        let mean_gap_bytes = self.horizon_bytes as f64 / SAMPLES_PER_HORIZON as f64;
        let gap_bytes = 2.0 * self.rng.roll() * mean_gap_bytes;
        self.next_sample_at_bytes = self.evicted_bytes + candidate.bytes as u64 + gap_bytes as u64;
    }

    /// Stops waiting for a read of `hash`, and returns the sample that did.
    fn unwatch(&mut self, hash: KeyHash) -> Option<&mut Sample> {
        let slot = &mut self.watched[watch_slot(hash)];
        let sample = &mut self.samples[usize::from((*slot)?.wrapping_sub(self.first_number))];
        slot.take_if(|_| sample.hash == hash).map(|_| sample)
    }
}

fn watch_slot(hash: KeyHash) -> usize {
    mix(!hash.0) as usize % WATCH_SLOTS
}
