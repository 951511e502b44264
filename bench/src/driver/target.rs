//! What clients call: one of the cache's three handles, or the null cache.

use std::hint::black_box;
use std::ops::Deref;
use std::time::Duration;

use slabtier::{Blocking, Cache, Item, Local, LocalItem, Result, Update};

use super::recorder::CallKind;
use crate::request::Op;

/// A handle for one pool of the cache under test.
pub trait TargetPool {
    type Item: Deref<Target = [u8]>;

    /// Whether the client has a thread to itself, which it may put to sleep.
    const MAY_BLOCK: bool;

    /// Whether the client is a tokio task, which keeps its worker from other tasks until it yields.
    const MUST_YIELD: bool = false;

    /// For a hit, returns the tier that served it and the item.
    async fn get(&self, key: &[u8]) -> Result<Option<(CallKind, Self::Item)>>;

    /// Inserts, conditionally inserts or appends `value`, according to `op`. Returns false if the
    /// key was left unchanged.
    async fn write(&self, op: Op, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<bool>;

    /// Replaces the key's value with the result of `change`, which is given the old value's length.
    /// Returns false if the key is absent.
    async fn update(&self, key: &[u8], change: impl Fn(usize) -> Vec<u8>) -> Result<bool>;

    async fn could_exist(&self, key: &[u8]) -> Result<bool>;

    async fn remove(&self, key: &[u8]) -> Result<()>;
}

fn hit_kind(is_from_flash: bool) -> CallKind {
    match is_from_flash {
        true => CallKind::FlashHit,
        false => CallKind::DramHit,
    }
}

/// The handles differ only in their kind of item, and in whether their calls are awaited.
macro_rules! target {
    ($handle:ident, $item:ident, may_block: $may_block:literal, must_yield: $must_yield:literal, $($await:tt)*) => {
        impl TargetPool for $handle {
            type Item = $item;
            const MAY_BLOCK: bool = $may_block;
            const MUST_YIELD: bool = $must_yield;

            #[inline]
            async fn get(&self, key: &[u8]) -> Result<Option<(CallKind, $item)>> {
                let item = $handle::get(self, key)$($await)*?;
                Ok(item.map(|item| (hit_kind(item.is_from_flash()), item)))
            }

            #[inline]
            async fn write(&self, op: Op, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<bool> {
                let handle = || ttl.map_or_else(|| self.clone(), |ttl| self.with_ttl(ttl));
                // The rare calls are boxed, to keep the future of the common one small.
                match (op, ttl) {
                    (Op::InsertIfAbsent, _) => Box::pin(async { handle().insert_if_absent(key, value)$($await)* }).await,
                    (Op::Replace, _) => Box::pin(async { handle().replace(key, value)$($await)* }).await,
                    (Op::AppendTail, _) => Box::pin(async { self.append(key, value)$($await)* }).await,
                    (_, Some(ttl)) => self.insert_with_ttl(key, value, ttl)$($await)*.map(|()| true),
                    (_, None) => self.insert(key, value)$($await)*.map(|()| true),
                }
            }

            async fn update(&self, key: &[u8], change: impl Fn(usize) -> Vec<u8>) -> Result<bool> {
                let mut is_present = false;
                let seen = &mut is_present;
                let change = move |old: Option<&[u8]>| {
                    *seen = old.is_some();
                    old.map_or(Update::Keep, |old| Update::Set(change(old.len())))
                };
                Box::pin(async move { $handle::update(self, key, change)$($await)* }).await?;
                Ok(is_present)
            }

            async fn could_exist(&self, key: &[u8]) -> Result<bool> {
                $handle::could_exist(self, key)$($await)*
            }

            async fn remove(&self, key: &[u8]) -> Result<()> {
                $handle::remove(self, key)$($await)*
            }
        }
    };
}

target!(Blocking, Item, may_block: true, must_yield: false,);
target!(Cache, Item, may_block: false, must_yield: true, .await);
target!(Local, LocalItem, may_block: false, must_yield: false, .await);

/// A cache that stores nothing, so that a run measures the load generator alone.
pub struct NullCache;

impl TargetPool for NullCache {
    type Item = Item;
    const MAY_BLOCK: bool = true;

    #[inline]
    async fn get(&self, key: &[u8]) -> Result<Option<(CallKind, Item)>> {
        black_box(key);
        Ok(None)
    }

    #[inline]
    async fn write(&self, _: Op, key: &[u8], value: &[u8], _: Option<Duration>) -> Result<bool> {
        black_box((key, value));
        Ok(true)
    }

    async fn update(&self, key: &[u8], _: impl Fn(usize) -> Vec<u8>) -> Result<bool> {
        self.could_exist(key).await
    }

    async fn could_exist(&self, key: &[u8]) -> Result<bool> {
        self.remove(key).await.map(|()| false)
    }

    #[inline]
    async fn remove(&self, key: &[u8]) -> Result<()> {
        black_box(key);
        Ok(())
    }
}
