//! The learned policy: estimates the chance that an evicted item will be read again soon.
//!
//! The model samples candidates, admitted or not, and follows each sample for a *horizon*: until
//! DRAM has evicted twice as many bytes as flash holds. It then trains a logistic regression on
//! whether the key was read. Time is measured in evicted bytes, so the model behaves the same at
//! any load. All its memory is allocated at the start.

use std::collections::VecDeque;
use std::io;

use super::history::{AccessHistory, STEPS_PER_DOUBLING, magnitude};
use super::rng::{Rng, mix};
use crate::item::key::scale;
use crate::{Expiry, KeyHash};

const FEATURES: usize = 8;
const WEIGHTS: usize = 2048;
/// How long a sample is followed. Flash keeps an item for one span if everything is admitted, and
/// for several if little is. But the longer the horizon, the more the workload changes before the
/// model learns from a sample.
const HORIZON_SPANS: u64 = 2;
const SAMPLES_PER_HORIZON: usize = 2048;
const MAX_SAMPLES: usize = SAMPLES_PER_HORIZON * 5 / 4;
const PENDING_SLOTS: usize = 4 * SAMPLES_PER_HORIZON;

/// The untrained model assumes that the odds of reuse grow with the square of the key's recent read
/// count.
const PRIOR_LOG_ODDS: f32 = -0.75;
const PRIOR_PER_COUNT_STEP: f32 = 2.0 * std::f32::consts::LN_2 / STEPS_PER_DOUBLING as f32;
/// The evidence that the prior counts for, so that a few samples cannot overturn it.
const PRIOR_EVIDENCE: f32 = 50.0;
/// The fraction of a Newton step that a weight takes. It is below 1 because all of a sample's
/// weights move at once.
const STEP_SHARE: f32 = 0.7;
/// The fraction of a weight's evidence that remains after each horizon.
const EVIDENCE_KEPT: f32 = 0.75;
/// The learning rate of [`ReuseModel::phase_log_odds`].
const PHASE_STEP: f32 = 0.15;

/// The model's inputs for one candidate.
pub(super) struct ItemAttributes {
    pub hash: KeyHash,
    pub bytes: usize,
    pub dram_hits: u32,
    /// A hash of the pool and the key's prefix. Keys that share it probably hold the same type of
    /// data.
    pub prefix_hash: u64,
    pub expiry: Option<Expiry>,
}

#[derive(Clone, Copy, Default)]
struct Weight {
    log_odds: f32,
    /// How much training the weight has had. The more it has had, the less one sample moves it.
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
    /// For each feature, the index of the weight that its value selects.
    weights: [u16; FEATURES],
    prior_log_odds: f32,
}

struct Sample {
    hash: KeyHash,
    features: Features,
    expiry: Option<Expiry>,
    taken_at_bytes: u64,
    /// The training label: 0 if the key was not read, and otherwise from 1 for an immediate read
    /// down to 0.5 for a read at the horizon.
    reward: f32,
}

pub(super) struct ReuseModel {
    /// The gets that missed DRAM.
    history: AccessHistory,
    weights: Box<[Weight]>,
    /// A fast-moving bias that absorbs what the latest training samples have in common. Those
    /// samples show a phase of the workload that is already a horizon old, which the weights should
    /// not learn.
    phase_log_odds: f32,
    /// The average of `phase_log_odds`, which is the bias used in predictions.
    usual_phase: Weight,
    /// Oldest first. Samples have consecutive, wrapping numbers that start at `first_number`.
    samples: VecDeque<Sample>,
    first_number: u16,
    /// The numbers of the samples whose key has not been read yet, by key hash.
    pending: Box<[Option<u16>]>,
    horizon_bytes: u64,
    evicted_bytes: u64,
    next_sample_at_bytes: u64,
    next_decay_at_bytes: u64,
    now_millis: u64,
    rng: Rng,
}

impl ReuseModel {
    /// The model's memory, without its history.
    pub const BYTES: usize = WEIGHTS * size_of::<Weight>()
        + MAX_SAMPLES * size_of::<Sample>()
        + PENDING_SLOTS * size_of::<Option<u16>>();

    pub fn new(history_bytes: usize, span_bytes: u64, rng: Rng) -> io::Result<Self> {
        Ok(Self {
            history: AccessHistory::new(history_bytes, span_bytes)?,
            weights: vec![Weight::default(); WEIGHTS].into(),
            phase_log_odds: 0.0,
            usual_phase: Weight::default(),
            samples: VecDeque::with_capacity(MAX_SAMPLES),
            first_number: 0,
            pending: vec![None; PENDING_SLOTS].into(),
            horizon_bytes: HORIZON_SPANS * span_bytes,
            evicted_bytes: 0,
            next_sample_at_bytes: 0,
            next_decay_at_bytes: 0,
            now_millis: 0,
            rng,
        })
    }

    /// Records a get that missed DRAM, whether or not it hit flash.
    pub fn note_read(&mut self, hash: KeyHash) {
        self.history.record(hash);
        let (now_millis, evicted_bytes, horizon_bytes) =
            (self.now_millis, self.evicted_bytes, self.horizon_bytes);
        if let Some(sample) = self.take_pending(hash)
            && !sample
                .expiry
                .is_some_and(|expiry| expiry.is_due(now_millis))
        {
            let lateness = (evicted_bytes - sample.taken_at_bytes) as f32 / horizon_bytes as f32;
            sample.reward = (-lateness).exp2();
        }
    }

    /// Records that DRAM has evicted `bytes`, and trains on the samples that have reached the
    /// horizon.
    pub fn note_eviction(&mut self, bytes: usize, now_millis: u64) {
        self.history.advance(bytes);
        self.evicted_bytes += bytes as u64;
        self.now_millis = now_millis;
        while let Some(oldest) = self.samples.front()
            && self.evicted_bytes - oldest.taken_at_bytes > self.horizon_bytes
        {
            let (features, reward) = (oldest.features, oldest.reward);
            self.pending[pending_slot(oldest.hash)].take_if(|number| *number == self.first_number);
            self.samples.pop_front();
            self.first_number = self.first_number.wrapping_add(1);
            self.train(features, reward);
        }
        if self.evicted_bytes >= self.next_decay_at_bytes {
            self.next_decay_at_bytes = self.evicted_bytes + self.horizon_bytes;
            let weights = self.weights.iter_mut().chain([&mut self.usual_phase]);
            weights.for_each(|weight| weight.evidence *= EVIDENCE_KEPT);
        }
    }

    /// The chance that `candidate` is read within the horizon, with a late read counting for less.
    /// The candidate may also become a sample.
    pub fn predict(&mut self, candidate: &ItemAttributes) -> f32 {
        // A sampled key that is evicted again without a read was overwritten. Writing the sampled
        // value to flash would have been a waste, so its reward stays 0.
        self.take_pending(candidate.hash);
        let features = self.features(candidate);
        if self.evicted_bytes + candidate.bytes as u64 > self.next_sample_at_bytes {
            self.take_sample(candidate, features);
        }
        self.chance(features, self.usual_phase.log_odds)
    }

    fn features(&self, candidate: &ItemAttributes) -> Features {
        let activity = self.history.lookup(candidate.hash);
        let log_count = activity.map_or(0, |activity| activity.log_count);
        // The number of recorded reads: 0, 1, or 2 for more than one.
        let reads = activity.map_or(0, |activity| activity.log_gap.min(1) + 1);
        let log_gap = activity.map_or(0, |activity| activity.log_gap);
        let age = activity.map_or(0, |activity| magnitude(activity.age_ticks.into()));
        let ttl = candidate.expiry.map_or(0, |expiry| {
            magnitude(expiry.millis().saturating_sub(self.now_millis))
        });
        let size = magnitude(candidate.bytes as u64);
        let (frequency, hits) = (
            log_count.div_ceil(STEPS_PER_DOUBLING / 4),
            candidate.dram_hits,
        );
        let pair = |first: u32, second: u32| u64::from(first) << 32 | u64::from(second);
        let values: [u64; FEATURES] = [
            pair(frequency, reads),
            pair(log_gap, reads),
            pair(frequency / 2, log_gap),
            pair(hits, reads),
            pair(age, reads),
            pair(size, reads),
            pair(ttl, reads),
            candidate.prefix_hash ^ u64::from(reads),
        ];
        // Each feature has its own range of weights, so that many key prefixes cannot disturb the
        // other features.
        const RANGE: usize = WEIGHTS / FEATURES;
        Features {
            weights: std::array::from_fn(|at| (at * RANGE + scale(mix(values[at]), RANGE)) as u16),
            prior_log_odds: PRIOR_LOG_ODDS + PRIOR_PER_COUNT_STEP * log_count as f32,
        }
    }

    fn chance(&self, features: Features, phase_log_odds: f32) -> f32 {
        let learned = features
            .weights
            .map(|at| self.weights[usize::from(at)].log_odds);
        let log_odds = features.prior_log_odds + phase_log_odds + learned.iter().sum::<f32>();
        1.0 / (1.0 + (-log_odds).exp())
    }

    fn train(&mut self, features: Features, reward: f32) {
        let chance = self.chance(features, self.phase_log_odds);
        let (error, evidence) = (reward - chance, chance * (1.0 - chance));
        for at in features.weights {
            self.weights[usize::from(at)].step(STEP_SHARE * error, evidence);
        }
        self.phase_log_odds += PHASE_STEP * error;
        let drift = self.phase_log_odds - self.usual_phase.log_odds;
        self.usual_phase.step(drift, 1.0);
    }

    fn take_sample(&mut self, candidate: &ItemAttributes, features: Features) {
        let slot = &mut self.pending[pending_slot(candidate.hash)];
        if slot.is_some() || self.samples.len() == MAX_SAMPLES {
            return;
        }
        *slot = Some(self.first_number.wrapping_add(self.samples.len() as u16));
        self.samples.push_back(Sample {
            hash: candidate.hash,
            features,
            expiry: candidate.expiry,
            taken_at_bytes: self.evicted_bytes,
            reward: 0.0,
        });
        // The gap is random. With a fixed gap, only one of two alternating types of key might ever
        // be sampled.
        let mean_gap_bytes = self.horizon_bytes as f64 / SAMPLES_PER_HORIZON as f64;
        let gap_bytes = 2.0 * self.rng.next_f64() * mean_gap_bytes;
        self.next_sample_at_bytes = self.evicted_bytes + candidate.bytes as u64 + gap_bytes as u64;
    }

    /// Returns the sample that is waiting for a read of `hash`, if any, and ends its wait.
    fn take_pending(&mut self, hash: KeyHash) -> Option<&mut Sample> {
        let slot = &mut self.pending[pending_slot(hash)];
        let sample = &mut self.samples[usize::from((*slot)?.wrapping_sub(self.first_number))];
        slot.take_if(|_| sample.hash == hash).map(|_| sample)
    }
}

fn pending_slot(hash: KeyHash) -> usize {
    mix(!hash.0) as usize % PENDING_SLOTS
}
