//! The keys whose write-through is under way. If DRAM evicts such an item meanwhile, the eviction has to
//! get it to flash instead.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use crate::item::key::KeyHash;
use crate::item::record::Record;

#[derive(Default)]
pub(crate) struct AwaitedKeys {
    /// A claim ends when the last call that has it is dropped, on any thread.
    claims: BTreeMap<KeyHash, Weak<()>>,
    /// How many claims there were after those that had ended were last removed.
    kept_claims: usize,
}

impl AwaitedKeys {
    /// Makes the key with `hash` awaited for as long as the result is kept.
    pub fn claim(&mut self, hash: KeyHash) -> Arc<()> {
        if self.claims.len() > 2 * self.kept_claims {
            self.claims.retain(|_, claim| claim.strong_count() > 0);
            self.kept_claims = self.claims.len();
        }
        let entry = self.claims.entry(hash).or_default();
        let claim = entry.upgrade().unwrap_or_default();
        *entry = Arc::downgrade(&claim);
        claim
    }

    /// Ends one call's `claim` on `hash`, if it had one.
    pub fn release(&mut self, hash: KeyHash, claim: Option<Arc<()>>) {
        if claim.and_then(Arc::into_inner).is_some() {
            self.claims.remove(&hash);
        }
    }

    /// Whether `record`, which has `hash`, is an awaited item or one of its pieces.
    #[inline]
    pub fn contains(&self, hash: KeyHash, record: &Record<'_>) -> bool {
        !self.claims.is_empty()
            && (self.claims.get(&record.meta.owner().unwrap_or(hash)))
                .is_some_and(|claim| claim.strong_count() > 0)
    }
}
