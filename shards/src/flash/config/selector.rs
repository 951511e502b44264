//! The user's choice of an engine pair for each key.
//!
//! A write invalidates its key in every pair, so a selector that changes its answer, or panics, cannot
//! bring an old value back. It can only hide the current value from a get.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

type SelectFn = dyn Fn(&str, &[u8]) -> Option<usize> + Send + Sync;

/// The user's function from a pool's name and a key to the number of an engine pair.
#[derive(Clone)]
pub struct Selector(pub Arc<SelectFn>);

impl Selector {
    /// Calls the function. A panic counts as no choice.
    pub(in crate::flash) fn select(&self, pool: &str, key: &[u8]) -> Option<usize> {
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
