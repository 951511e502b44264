//! Which engine pair a key belongs to. Writes invalidate a key in every pair, so no answer of a
//! selector can bring an old value back.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::Flash;
use crate::PoolId;

type Select = dyn Fn(&str, &[u8]) -> Option<usize> + Send + Sync;

/// The user's function from a pool's name and a key to the number of a pair.
#[derive(Clone)]
pub struct Selector(pub Arc<Select>);

impl Selector {
    fn ask(&self, pool: &str, key: &[u8]) -> Option<usize> {
        catch_unwind(AssertUnwindSafe(|| self.0(pool, key))).unwrap_or_else(|_| {
            tracing::warn!("the selector of flash engines panicked");
            None
        })
    }
}

impl fmt::Debug for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Selector")
    }
}

impl Flash {
    /// The number of the pair for `key` of `pool`.
    #[inline]
    pub(super) fn select(&self, pool: PoolId, key: &[u8]) -> usize {
        match self.pairs.len() {
            1 => 0,
            _ => self.select_among_several(pool, key).unwrap_or(0),
        }
    }

    fn select_among_several(&self, pool: PoolId, key: &[u8]) -> Option<usize> {
        let pool = self.events.pools.name(pool)?;
        // The pieces of a chain have keys of the shard's own, so they go by their pool.
        let is_piece = || key.starts_with(&self.hasher.secret().to_le_bytes());
        let chosen = (self.selector.as_ref())
            .filter(|_| !is_piece())
            .and_then(|selector| selector.ask(&pool, key))
            .filter(|&pair| pair < self.pairs.len());
        chosen.or_else(|| self.pairs.iter().position(|pair| pair.is_for(&pool)))
    }
}
