//! One shard's policies at work. They decide, and do no I/O.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::history::{History, TICKS_PER_SPAN};
use super::learned::Learned;
use super::policy::Rule;
use super::rng::Rng;
use super::{AdmissionPolicy, AdmissionRequest, Candidate};
use crate::KeyHash;

/// How much a policy wants an item that it admits, from 0 to 1. Only a tight budget looks at it.
pub(super) type Merit = f32;
/// That of a policy that only says yes or no.
const FULL_MERIT: Merit = 1.0;

/// A [`Rule`] with its state.
pub(super) enum PolicyState {
    All,
    Probability(f64, Rng),
    MinTtl(Duration),
    MaxIdle(Duration),
    RejectFirst(History),
    Learned(Merit, Box<Learned>),
    Custom(Guarded),
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
}

impl PolicyState {
    /// Each policy that needs a history gets `history_bytes`. Flash holds `span_bytes`.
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
            Rule::RejectFirst => Self::RejectFirst(History::new(history_bytes, span_bytes)?),
            Rule::Learned { min_chance } => {
                let learned = Learned::new(history_bytes, span_bytes, rng.split())?;
                Self::Learned(*min_chance as Merit, Box::new(learned))
            }
            Rule::Custom(maker) => Self::Custom(Guarded {
                policy: catch_unwind(AssertUnwindSafe(|| maker.0()))
                    .map_err(|_| io::Error::other("cloning the admission policy panicked"))?,
                has_panicked: false,
            }),
            Rule::And(rules) => Self::And(both(rules)?),
            Rule::Or(rules) => Self::Or(both(rules)?),
        })
    }

    /// The merit of `offer`, or `None` if it is rejected.
    pub fn judge(&mut self, offer: &AdmissionRequest<'_>) -> Option<Merit> {
        let is_admitted = match self {
            Self::All => true,
            Self::Probability(probability, rng) => rng.roll() < *probability,
            Self::MinTtl(least) => offer.ttl().is_none_or(|ttl| ttl >= *least),
            Self::MaxIdle(most) => offer.idle() <= *most,
            // A piece's key is never seen twice, and never read: these two know nothing of it.
            Self::RejectFirst(_) | Self::Learned(..) if offer.key().is_none() => true,
            Self::RejectFirst(history) => {
                let before = history.see(offer.victim.hash);
                history.advance(offer.bytes());
                before.is_some_and(|before| before.age_ticks < TICKS_PER_SPAN)
            }
            Self::Learned(min_chance, learned) => {
                return Some(learned.judge(&offer.traits())).filter(|chance| chance >= min_chance);
            }
            Self::Custom(guarded) => {
                // An item of a pool that has been removed is of no use.
                let pool = offer.events.pools.name(offer.victim.record.pool)?;
                guarded.call(|policy| policy.admit(&Candidate { offer, pool: &pool }))?
            }
            Self::And(both) => return Some(both[0].judge(offer)?.min(both[1].judge(offer)?)),
            Self::Or(both) => return both[0].judge(offer).or_else(|| both[1].judge(offer)),
        };
        is_admitted.then_some(FULL_MERIT)
    }

    /// Notes a read that DRAM could not serve.
    pub fn note_read(&mut self, hash: KeyHash) {
        match self {
            Self::Learned(_, learned) => learned.note_read(hash),
            Self::Custom(guarded) => {
                guarded.call(|policy| policy.note_read(hash.0));
            }
            Self::And(both) | Self::Or(both) => {
                both.iter_mut().for_each(|judge| judge.note_read(hash));
            }
            _ => {}
        }
    }

    /// Notes that `offer` has left DRAM, whatever became of it.
    pub fn note_eviction(&mut self, offer: &AdmissionRequest<'_>) {
        match self {
            Self::Learned(_, learned) => {
                let bytes = offer.victim.record.payload_bytes();
                learned.note_eviction(bytes, offer.clock.rough_millis());
            }
            Self::And(both) | Self::Or(both) => {
                both.iter_mut().for_each(|judge| judge.note_eviction(offer));
            }
            _ => {}
        }
    }
}

/// A user's policy, whose panics stop here.
pub(super) struct Guarded {
    policy: Box<dyn AdmissionPolicy>,
    has_panicked: bool,
}

impl Guarded {
    fn call<T>(&mut self, call: impl FnOnce(&mut dyn AdmissionPolicy) -> T) -> Option<T> {
        let result = catch_unwind(AssertUnwindSafe(|| call(self.policy.as_mut()))).ok();
        if result.is_none() && !std::mem::replace(&mut self.has_panicked, true) {
            tracing::warn!("the admission policy panicked; each panic rejects its candidate");
        }
        result
    }
}
