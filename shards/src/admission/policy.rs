//! What users see of admission: the policies to choose from, and the trait for one of their own.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::AdmissionRequest;

/// Which of the items that DRAM evicts are written to flash. A rejected item leaves the cache, and
/// is counted in [`lost_rejected`](crate::Stats::lost_rejected).
///
/// Each shard decides for itself. An item that flash still holds needs no write, and is not asked
/// about.
#[derive(Clone, Debug)]
#[must_use]
pub struct Admission(pub(super) Rule);

#[derive(Clone, Debug)]
pub(super) enum Rule {
    All,
    Probability(f64),
    MinTtl(Duration),
    MaxIdle(Duration),
    RejectFirst,
    Learned { min_chance: f64 },
    Custom(Maker),
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
}

/// Makes one shard's copy of a user's policy.
#[derive(Clone)]
pub(super) struct Maker(pub Arc<dyn Fn() -> Box<dyn AdmissionPolicy> + Send + Sync>);

impl fmt::Debug for Maker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AdmissionPolicy")
    }
}

impl Default for Admission {
    fn default() -> Self {
        Self::all()
    }
}

impl Admission {
    /// Admits everything. This is the default.
    pub fn all() -> Self {
        Self(Rule::All)
    }

    /// Admits at random, with a `probability` from 0 to 1.
    pub fn probability(probability: f64) -> Self {
        Self(Rule::Probability(probability))
    }

    /// Rejects an item that has less than `ttl` left to live.
    pub fn min_ttl(ttl: Duration) -> Self {
        Self(Rule::MinTtl(ttl))
    }

    /// Rejects an item that has been [idle](Candidate::idle) for longer than `idle`.
    pub fn max_idle(idle: Duration) -> Self {
        Self(Rule::MaxIdle(idle))
    }

    /// Rejects a key on first sight, and admits it if it is evicted again before this policy has
    /// been offered as many bytes as flash holds.
    pub fn reject_first() -> Self {
        Self(Rule::RejectFirst)
    }

    /// Admits an item whose chance of being read again soon is at least `min_chance`, from 0 to 1.
    /// Try 0.35; a higher one writes less.
    ///
    /// The chance is learned while the cache runs, from what became of earlier candidates, whether
    /// they were admitted or not. Under a write budget, the likeliest items get what there is.
    pub fn learned(min_chance: f64) -> Self {
        Self(Rule::Learned { min_chance })
    }

    /// Asks `policy`, of which each shard has its own clone.
    pub fn custom(policy: impl AdmissionPolicy + Clone + Send + Sync + 'static) -> Self {
        let make = move || Box::new(policy.clone()) as Box<dyn AdmissionPolicy>;
        Self(Rule::Custom(Maker(Arc::new(make))))
    }

    /// Admits what both admit. `other` is asked only about what this one admits.
    pub fn and(self, other: Self) -> Self {
        Self(Rule::And(Box::new([self.0, other.0])))
    }

    /// Admits what either admits. `other` is asked only about what this one rejects.
    pub fn or(self, other: Self) -> Self {
        Self(Rule::Or(Box::new([self.0, other.0])))
    }
}

/// An admission policy of the user's own, for [`Admission::custom`]. A closure that takes a
/// `&Candidate` and returns a `bool` is one.
///
/// It runs on a shard's thread, so it must be quick and must not block or call the cache. A panic
/// in it is caught, and rejects the candidate. Its memory is outside the cache's budget.
pub trait AdmissionPolicy {
    /// Whether `candidate` is to be written to flash.
    fn admit(&mut self, candidate: &Candidate<'_>) -> bool;

    /// Tells of a read that DRAM could not serve, whether or not flash could. `key_hash` is the
    /// [`Candidate::key_hash`] of its key.
    fn note_read(&mut self, key_hash: u64) {
        let _ = key_hash;
    }
}

impl<F: FnMut(&Candidate<'_>) -> bool> AdmissionPolicy for F {
    fn admit(&mut self, candidate: &Candidate<'_>) -> bool {
        self(candidate)
    }
}

/// An item that DRAM is evicting.
///
/// A value that is stored in pieces is one candidate, when its first part is evicted. If that is a
/// piece, the candidate has no key and no TTL, and the size of the piece.
pub struct Candidate<'a> {
    pub(super) offer: &'a AdmissionRequest<'a>,
    pub(super) pool: &'a str,
}

impl Candidate<'_> {
    /// Its key, unless it is a piece of a large value.
    pub fn key(&self) -> Option<&[u8]> {
        self.offer.key()
    }

    /// A hash of its pool and key, which is the same for as long as the cache is open.
    pub fn key_hash(&self) -> u64 {
        self.offer.victim.hash.0
    }

    /// The name of its pool.
    pub fn pool(&self) -> &str {
        self.pool
    }

    /// The size of its key and value together.
    pub fn item_bytes(&self) -> usize {
        self.offer.bytes()
    }

    /// How long it has left, which is [`Duration::MAX`] if it has no TTL.
    pub fn ttl(&self) -> Duration {
        self.offer.ttl().unwrap_or(Duration::MAX)
    }

    /// About how long ago it was stored or, as far as the eviction policy recalls, last used.
    pub fn idle(&self) -> Duration {
        self.offer.idle()
    }

    /// Whether it was used after it came into DRAM, as far as the eviction policy recalls.
    pub fn was_used(&self) -> bool {
        self.offer.victim.hits > 0
    }
}

impl fmt::Debug for Candidate<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Candidate")
            .field("pool", &self.pool)
            .field("item_bytes", &self.item_bytes())
            .field("ttl", &self.ttl())
            .finish_non_exhaustive()
    }
}
