//! The public side of admission: the built-in policies, and the trait for a custom one.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::request::AdmissionRequest;

/// A policy that decides which of the items evicted from DRAM are written to flash. Pass it to
/// `Flash::admission`.
///
/// A rejected item leaves the cache, and is counted in
/// [`Stats::lost_rejected`](crate::Stats::lost_rejected). Each shard runs its own copy of the
/// policy. The policy is not asked about an item that is unchanged since it was read from flash and
/// is still there, because that item needs no write.
///
/// # Examples
/// ```
/// # use slabtier_shards as slabtier;
/// use std::time::Duration;
/// use slabtier::{Admission, Candidate};
///
/// // Skip items that expire within a minute. Of the rest, admit all thumbnails, and any other
/// // key the second time that it is evicted.
/// let thumbnails = Admission::custom(|item: &Candidate<'_>| item.pool() == "thumbnails");
/// let policy = Admission::min_ttl(Duration::from_secs(60))
///     .and(thumbnails.or(Admission::reject_first()));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Admission(pub(super) Rule);

/// The description of a policy, without any state.
#[derive(Clone, Debug)]
pub(super) enum Rule {
    All,
    Probability(f64),
    MinTtl(Duration),
    MaxIdle(Duration),
    RejectFirst,
    Learned { min_chance: f64 },
    Custom(PolicyFactory),
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
}

impl Rule {
    /// The policies that this rule combines, or just this rule if it is not a combination.
    pub fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::And(rules) | Self::Or(rules) => rules.iter().flat_map(Self::leaves).collect(),
            rule => vec![rule],
        }
    }
}

/// Makes one shard's copy of a user's policy.
#[derive(Clone)]
pub(super) struct PolicyFactory(pub Arc<dyn Fn() -> Box<dyn AdmissionPolicy> + Send + Sync>);

impl fmt::Debug for PolicyFactory {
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
    /// Admits every item. This is the default.
    pub fn all() -> Self {
        Self(Rule::All)
    }

    /// Admits each item at random with the given `probability`. Opening the cache fails unless it
    /// is from 0 to 1.
    #[doc(alias = "RejectRandomAP")]
    pub fn probability(probability: f64) -> Self {
        Self(Rule::Probability(probability))
    }

    /// Rejects an item that expires in less than `ttl`. Items without a TTL are admitted.
    pub fn min_ttl(ttl: Duration) -> Self {
        Self(Rule::MinTtl(ttl))
    }

    /// Rejects an item that has been [idle](Candidate::idle) for longer than `idle`.
    pub fn max_idle(idle: Duration) -> Self {
        Self(Rule::MaxIdle(idle))
    }

    /// Rejects a key the first time that it is evicted, and admits it if it is evicted again soon:
    /// before this policy has been asked about as many bytes as flash holds.
    #[doc(alias = "RejectFirstAP", alias = "enableRejectFirstAPForNvm")]
    pub fn reject_first() -> Self {
        Self(Rule::RejectFirst)
    }

    /// Admits an item whose estimated chance of being read again soon is at least `min_chance`.
    /// Start with 0.35; a higher value writes less. Opening the cache fails unless it is from 0 to
    /// 1.
    ///
    /// The estimate is learned while the cache runs, from whether earlier candidates were read
    /// again, admitted or not. When a write budget is nearly spent, the items with the highest
    /// chance get what is left.
    pub fn learned(min_chance: f64) -> Self {
        Self(Rule::Learned { min_chance })
    }

    /// Admits the items that your own `policy` accepts. Each shard gets its own clone of `policy`.
    pub fn custom(policy: impl AdmissionPolicy + Clone + Send + Sync + 'static) -> Self {
        let make = move || Box::new(policy.clone()) as Box<dyn AdmissionPolicy>;
        Self(Rule::Custom(PolicyFactory(Arc::new(make))))
    }

    /// Admits an item only if both `self` and `other` admit it. `other` is asked only about items
    /// that `self` admits.
    pub fn and(self, other: Self) -> Self {
        Self(Rule::And(Box::new([self.0, other.0])))
    }

    /// Admits an item if either `self` or `other` admits it. `other` is asked only about items that
    /// `self` rejects.
    pub fn or(self, other: Self) -> Self {
        Self(Rule::Or(Box::new([self.0, other.0])))
    }
}

/// A custom admission policy, for [`Admission::custom`]. Any closure that takes a `&Candidate` and
/// returns a `bool` implements this trait.
///
/// The policy runs on a shard's thread, so it must be quick and must not block or call the cache. A
/// panic in the policy is caught, and rejects the candidate. Memory that the policy allocates does
/// not count toward the cache's budget.
#[doc(alias = "NvmAdmissionPolicy", alias = "StorageFilter")]
pub trait AdmissionPolicy {
    /// Returns `true` to write `candidate` to flash, or `false` to drop it from the cache.
    fn admit(&mut self, candidate: &Candidate<'_>) -> bool;

    /// Called for a get that missed DRAM, whether or not it hit flash. `key_hash` equals the
    /// [`Candidate::key_hash`] of the key that was read. The default does nothing.
    fn note_read(&mut self, key_hash: u64) {
        let _ = key_hash;
    }
}

impl<F: FnMut(&Candidate<'_>) -> bool> AdmissionPolicy for F {
    fn admit(&mut self, candidate: &Candidate<'_>) -> bool {
        self(candidate)
    }
}

/// An item that is being evicted from DRAM, as an [`AdmissionPolicy`] sees it.
///
/// A value larger than a slab is stored in pieces. The policy is asked about such a value once,
/// when its first part is evicted. If that part is a piece, the candidate has no key and no TTL,
/// and its size is that of the piece.
pub struct Candidate<'a> {
    pub(super) request: &'a AdmissionRequest<'a>,
    pub(super) pool: &'a str,
}

impl Candidate<'_> {
    /// The item's key, or `None` if the item is a piece of a large value.
    pub fn key(&self) -> Option<&[u8]> {
        self.request.key()
    }

    /// A hash of the item's pool and key. It does not change while the cache is open.
    pub fn key_hash(&self) -> u64 {
        self.request.victim.hash.0
    }

    /// The name of the item's pool.
    pub fn pool(&self) -> &str {
        self.pool
    }

    /// The size of the item's key and value together, in bytes.
    pub fn item_bytes(&self) -> usize {
        self.request.bytes()
    }

    /// The time until the item expires, or [`Duration::MAX`] if it has no TTL.
    pub fn ttl(&self) -> Duration {
        self.request.ttl().unwrap_or(Duration::MAX)
    }

    /// The approximate time since the item was stored or last used. Only uses that the eviction
    /// policy has recorded count.
    pub fn idle(&self) -> Duration {
        self.request.idle()
    }

    /// Whether the eviction policy has recorded a use of the item since it entered DRAM.
    pub fn was_used(&self) -> bool {
        self.request.victim.hits > 0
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
