//! Implements [`ComparedCache`] for slabtier's three handles.

use std::time::Instant;

use anyhow::Result;
use futures_lite::future::block_on;
use slabtier::{Blocking, Cache, Local};

use crate::commands::compare::cache::{ComparedCache, ValueChecker};
use crate::commands::compare::concurrent::{Caller, impl_shared_cache};
use crate::commands::compare::trial::FlashCounts;
use crate::workload::synthetic::Key;

/// The handles differ only in whether their calls are awaited.
macro_rules! impl_compared_cache {
    ($handle:ident, may_wait: $may_wait:literal, $($await:tt)*) => {
        impl ComparedCache for $handle {
            const GETS_MAY_WAIT: bool = $may_wait;

            #[inline]
            async fn get(&self, key: &Key, checker: &mut ValueChecker) -> Result<()> {
                checker.check(key, $handle::get(self, key)$($await)*?.as_deref());
                Ok(())
            }

            #[inline]
            async fn get_many(&self, keys: &[Key], checker: &mut ValueChecker) -> Result<()> {
                checker.check_many(keys, $handle::get_many(self, keys)$($await)*?)
            }

            #[inline]
            async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
                Ok($handle::insert(self, key, value)$($await)*?)
            }

            async fn finish_writes(&self) -> Result<()> {
                Ok(self.flush()$($await)*?)
            }

            fn dram_items(&self) -> u64 {
                self.stats().dram_items
            }

            fn flash_counts(&self) -> FlashCounts {
                let stats = self.stats();
                FlashCounts {
                    hits: stats.flash_hits,
                    reads: stats.flash_reads,
                    bytes_written: stats.flash_bytes_written,
                }
            }
        }
    };
}

impl_compared_cache!(Local, may_wait: true, .await);
impl_compared_cache!(Cache, may_wait: true, .await);
impl_compared_cache!(Blocking, may_wait: false,);

impl_shared_cache!(
    Cache,
    fn serve_thread(&self, caller: Caller, deadline: Instant) -> Result<Caller> {
        block_on(caller.run(&self.blocking(), deadline))
    }
);
