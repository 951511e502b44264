//! One shard's running copy of the admission policy. Policies decide, and do no I/O.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::history::{AccessHistory, TICKS_PER_SPAN};
use super::learned::ReuseModel;
use super::policy::{AdmissionPolicy, Candidate, Rule};
use super::request::AdmissionRequest;
use super::rng::Rng;
use super::write_limiter::{MAX_PRIORITY, Priority};
use crate::KeyHash;

/// A [`Rule`] with its state.
pub(super) enum PolicyState {
    All,
    Probability(f64, Rng),
    MinTtl(Duration),
    MaxIdle(Duration),
    RejectFirst(AccessHistory),
    Learned(Priority, Box<ReuseModel>),
    Custom(CustomPolicy),
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
}

impl PolicyState {
    /// Builds the state for `rule`. Each policy that keeps a history gets `history_bytes` for it.
    /// `span_bytes` is the size of the shard's flash.
    pub fn new(
        rule: &Rule,
        history_bytes: usize,
        span_bytes: u64,
        rng: &mut Rng,
    ) -> io::Result<Self> {
        let mut both = |[first, second]: &[Rule; 2]| -> io::Result<Box<[Self; 2]>> {
            let first = Self::new(first, history_bytes, span_bytes, rng)?;
            Ok(Box::new([
                first,
                Self::new(second, history_bytes, span_bytes, rng)?,
            ]))
        };
        Ok(match rule {
            Rule::All => Self::All,
            Rule::Probability(probability) => Self::Probability(*probability, rng.split()),
            Rule::MinTtl(ttl) => Self::MinTtl(*ttl),
            Rule::MaxIdle(idle) => Self::MaxIdle(*idle),
            Rule::RejectFirst => Self::RejectFirst(AccessHistory::new(history_bytes, span_bytes)?),
            Rule::Learned { min_chance } => {
                let learned = ReuseModel::new(history_bytes, span_bytes, rng.split())?;
                Self::Learned(*min_chance as Priority, Box::new(learned))
            }
            Rule::Custom(factory) => Self::Custom(CustomPolicy {
                policy: catch_unwind(AssertUnwindSafe(|| factory.0()))
                    .map_err(|_| io::Error::other("cloning the admission policy panicked"))?,
                has_panicked: false,
            }),
            Rule::And(rules) => Self::And(both(rules)?),
            Rule::Or(rules) => Self::Or(both(rules)?),
        })
    }

    /// The item's priority, or `None` if the policy rejects the item.
    pub fn evaluate(&mut self, request: &AdmissionRequest<'_>) -> Option<Priority> {
        let is_admitted = match self {
            Self::All => true,
            Self::Probability(probability, rng) => rng.next_f64() < *probability,
            Self::MinTtl(least) => request.ttl().is_none_or(|ttl| ttl >= *least),
            Self::MaxIdle(most) => request.idle() <= *most,
            // These two policies know nothing about a piece: its key is never evicted twice, and no
            // get asks for it.
            Self::RejectFirst(_) | Self::Learned(..) if request.key().is_none() => true,
            Self::RejectFirst(history) => {
                let before = history.record(request.victim.hash);
                history.advance(request.bytes());
                before.is_some_and(|before| before.age_ticks < TICKS_PER_SPAN)
            }
            Self::Learned(min_chance, learned) => {
                return Some(learned.predict(&request.attributes()))
                    .filter(|chance| chance >= min_chance);
            }
            Self::Custom(custom) => {
                // Reject the item if its pool has been removed.
                let pool = request.events.pools.name(request.victim.record.pool)?;
                custom.call(|policy| {
                    policy.admit(&Candidate {
                        request,
                        pool: &pool,
                    })
                })?
            }
            Self::And(both) => {
                return Some(both[0].evaluate(request)?.min(both[1].evaluate(request)?));
            }
            Self::Or(both) => {
                return both[0]
                    .evaluate(request)
                    .or_else(|| both[1].evaluate(request));
            }
        };
        is_admitted.then_some(MAX_PRIORITY)
    }

    /// Records a get that missed DRAM.
    pub fn note_read(&mut self, hash: KeyHash) {
        match self {
            Self::Learned(_, learned) => learned.note_read(hash),
            Self::Custom(custom) => {
                custom.call(|policy| policy.note_read(hash.0));
            }
            Self::And(both) | Self::Or(both) => {
                both.iter_mut().for_each(|policy| policy.note_read(hash));
            }
            _ => {}
        }
    }

    /// Records that the item has left DRAM, whether or not it was admitted.
    pub fn note_eviction(&mut self, request: &AdmissionRequest<'_>) {
        match self {
            Self::Learned(_, learned) => {
                let bytes = request.victim.record.payload_bytes();
                learned.note_eviction(bytes, request.clock.rough_millis());
            }
            Self::And(both) | Self::Or(both) => {
                both.iter_mut()
                    .for_each(|policy| policy.note_eviction(request));
            }
            _ => {}
        }
    }
}

/// A user's policy. Its panics are caught, and only the first is logged.
pub(super) struct CustomPolicy {
    policy: Box<dyn AdmissionPolicy>,
    has_panicked: bool,
}

impl CustomPolicy {
    fn call<T>(&mut self, call: impl FnOnce(&mut dyn AdmissionPolicy) -> T) -> Option<T> {
        let result = catch_unwind(AssertUnwindSafe(|| call(self.policy.as_mut()))).ok();
        if result.is_none() && !std::mem::replace(&mut self.has_panicked, true) {
            tracing::warn!("the admission policy panicked; each panic rejects its candidate");
        }
        result
    }
}
