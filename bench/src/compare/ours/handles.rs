//! slabtier's three handles as subjects of `compare`.

use std::time::Instant;

use anyhow::Result;
use futures_lite::future::block_on;
use slabtier::{Blocking, Cache, Local};

use crate::compare::concurrent::{Caller, shared_subject};
use crate::compare::subject::{Checker, Subject};
use crate::compare::trial::FlashCounts;
use crate::synthetic::Key;

/// The handles differ only in whether their calls are awaited.
macro_rules! subject {
    ($handle:ident, routes: $routes:literal, $($await:tt)*) => {
        impl Subject for $handle {
            const ROUTES: bool = $routes;

            #[inline]
            async fn get(&self, key: &Key, checker: &mut Checker) -> Result<()> {
                checker.check(key, $handle::get(self, key)$($await)*?.as_deref());
                Ok(())
            }

            #[inline]
            async fn get_many(&self, keys: &[Key], checker: &mut Checker) -> Result<()> {
                checker.check_many(keys, $handle::get_many(self, keys)$($await)*?)
            }

            #[inline]
            async fn insert(&self, key: &Key, value: &[u8]) -> Result<()> {
                Ok($handle::insert(self, key, value)$($await)*?)
            }

            async fn settle(&self) -> Result<()> {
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

subject!(Local, routes: true, .await);
subject!(Cache, routes: true, .await);
subject!(Blocking, routes: false,);

shared_subject!(
    Cache,
    fn serve_thread(&self, caller: Caller, deadline: Instant) -> Result<Caller> {
        block_on(caller.run(&self.blocking(), deadline))
    }
);
