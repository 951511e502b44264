//! The two ways from a handle to the shards. A [`CorePort`] calls the shards of its own core in place. A
//! [`ThreadPort`] reads shards directly or borrows them (`direct.rs`). Both fall back to a message (`send.rs`).

mod direct;
mod found;
pub mod send;

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use slabtier_shards::{Failure, Key, KeyHash, PoolId, Shard};

use crate::api::ops::pools::Scope;
use crate::item::InlineBytes;
use crate::runtime::{Core, FlashGet, SpinPolicy, TaskResult};
use crate::transport::lanes::thread_number;
use crate::transport::router::Router;
use crate::{Cache, Error, Item, Local, LocalItem, Result};

/// The misses and writes that async callers on one outside thread make between two yields. That is
/// about a millisecond's worth.
const CALLS_PER_YIELD: usize = 4096;

/// Counts `calls` of an async caller. True if the caller should yield first.
#[inline]
fn count_calls_on_this_thread(calls: usize) -> bool {
    thread_local!(static CALLS: Cell<usize> = const { Cell::new(0) });
    let count = CALLS.get() + calls;
    CALLS.set(if count >= CALLS_PER_YIELD { 0 } else { count });
    count >= CALLS_PER_YIELD
}

/// How far a get has come on the caller's thread.
pub(crate) enum GetStart<P: Port> {
    Done(Option<P::Item>),
    Reading(P::FlashGet),
    NeedsMessage,
}

/// A handle's way to the shards. Every call is written once, for any port.
pub(crate) trait Port: Copy + Unpin {
    /// What a get returns.
    type Item;
    /// A get that waits for a flash read on the caller's own core.
    type FlashGet: Future<Output = TaskResult> + Unpin;

    fn router(&self) -> &Router;

    /// The core that the caller runs on, if it is one of this cache's.
    fn core(&self) -> Option<&Core>;

    fn spin_policy(&self) -> SpinPolicy;

    fn scope(&self) -> &Scope;

    /// The same port for one of several calls that are in flight together, none of which should spin for its reply.
    fn without_spinning(self) -> Self;

    fn item_from_reply(item: Item) -> Self::Item;

    /// Runs `call` on `shard`, on this thread, if that can be done now.
    fn in_place<T: Send>(
        &self,
        shard: usize,
        call: impl FnOnce(&mut Shard) -> T + Send,
    ) -> Option<T>;

    /// The fast path of a get, which serves most hits. `None` says nothing about
    /// the key.
    fn try_hit(&self, shard: usize, key: Key<'_>) -> Option<Self::Item>;

    /// The result of a get, if it can be had on this thread and without reading flash.
    fn get_now(&self, shard: usize, key: Key<'_>) -> Option<Option<Self::Item>>;

    /// Takes a get as far as it can go on this thread. Only a core can start a read from flash.
    fn start_get(&self, shard: usize, key: Key<'_>) -> GetStart<Self>;

    /// The fast path of a get, with its routing. `None` says nothing about the key, and is not counted.
    #[inline(always)]
    fn route_and_try_hit(&self, key: &[u8]) -> Option<Self::Item> {
        self.core().is_none_or(Core::try_count_call).then_some(())?;
        let (shard, key) = self.try_route(key)?;
        self.try_hit(shard, key)
    }

    /// Starts loading the index line of `hash`. False if the shard is reached only by message.
    fn prefetch_line(&self, shard: usize, hash: KeyHash) -> bool;

    /// Starts loading the item of `hash`, which waits for its index line.
    fn prefetch_item(&self, shard: usize, hash: KeyHash);

    /// The handle's TTL, for writes that name none.
    #[inline]
    fn ttl(&self) -> Option<Duration> {
        self.scope().ttl
    }

    /// The handle's pool, unless the pool has been removed.
    #[inline]
    fn pool(&self) -> Result<PoolId> {
        let pool = &self.scope().pool;
        pool.check().map(|()| pool.id)
    }

    /// The shard of the key `bytes` in the handle's pool, and the key with its hash.
    #[inline(always)]
    fn route<'a>(&self, bytes: &'a [u8]) -> Result<(usize, Key<'a>)> {
        self.router().route(self.pool()?, bytes)
    }

    /// As [`route`](Self::route), with `None` in place of an error.
    #[inline(always)]
    fn try_route<'a>(&self, bytes: &'a [u8]) -> Option<(usize, Key<'a>)> {
        let pool = &self.scope().pool;
        (!pool.is_removed()).then_some(())?;
        self.router().try_route(pool.id, bytes)
    }

    /// The error for a write that a shard has failed.
    fn failed(&self, failure: Failure) -> Error {
        self.router().failed(&self.scope().pool, failure)
    }

    /// Applies any change of the pools to the caller's own core, which would otherwise do so only when it next
    /// reads its lanes.
    fn sync_pools(&self) {
        self.core().into_iter().for_each(Core::sync_pools);
    }

    /// Whether the caller must yield before it makes `calls` more, so that its thread can serve others.
    /// An outside thread is not asked this for a hit, which is always ready at once.
    #[inline(always)]
    fn must_yield(&self, calls: usize) -> bool {
        match self.core() {
            Some(core) => core.count_calls(calls),
            None => self.spin_policy() == SpinPolicy::Brief && count_calls_on_this_thread(calls),
        }
    }

    /// Lets the caller's thread do other work, once.
    #[inline]
    fn yield_now(self) -> YieldNow<Self> {
        YieldNow(Some(self))
    }

    /// As [`must_yield`](Self::must_yield), for a call that copies `bytes`.
    #[inline(always)]
    fn must_yield_to_copy(&self, bytes: usize) -> bool {
        self.must_yield(1 + bytes / 1024)
    }
}

pub(crate) struct YieldNow<P>(Option<P>);

impl<P: Port> Future for YieldNow<P> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        match self.0.take().as_ref().map(P::core) {
            None => return Poll::Ready(()),
            Some(Some(core)) => core.wake_after_round(cx.waker()),
            Some(None) => cx.waker().wake_by_ref(),
        }
        Poll::Pending
    }
}

/// The port of a [`Cache`] or a [`Blocking`](crate::Blocking), on any thread.
#[derive(Clone, Copy)]
pub(crate) struct ThreadPort<'a>(pub &'a Cache, pub SpinPolicy);

impl Port for ThreadPort<'_> {
    type Item = Item;
    type FlashGet = std::future::Pending<TaskResult>;

    #[inline]
    fn router(&self) -> &Router {
        self.0.router()
    }

    #[inline]
    fn scope(&self) -> &Scope {
        &self.0.scope
    }

    #[inline]
    fn core(&self) -> Option<&Core> {
        None
    }

    #[inline]
    fn spin_policy(&self) -> SpinPolicy {
        self.1
    }

    fn without_spinning(self) -> Self {
        Self(self.0, SpinPolicy::None)
    }

    #[inline]
    fn item_from_reply(item: Item) -> Item {
        item
    }

    #[inline(always)]
    fn in_place<T: Send>(
        &self,
        shard: usize,
        call: impl FnOnce(&mut Shard) -> T + Send,
    ) -> Option<T> {
        self.borrow(shard, self.wait_to_write(), call)
    }

    #[inline(always)]
    fn try_hit(&self, shard: usize, key: Key<'_>) -> Option<Item> {
        let (reader, mut bytes) = (self.reader(shard)?, InlineBytes::ZEROS);
        let len = reader.try_copy(key, thread_number(), &self.router().clock, &mut bytes.0)?;
        Some(Item::inline(bytes, len))
    }

    fn get_now(&self, shard: usize, key: Key<'_>) -> Option<Option<Item>> {
        self.get_on_this_thread(shard, key)
    }

    #[inline]
    fn start_get(&self, shard: usize, key: Key<'_>) -> GetStart<Self> {
        self.get_now(shard, key)
            .map_or(GetStart::NeedsMessage, GetStart::Done)
    }

    #[inline]
    fn prefetch_line(&self, shard: usize, hash: KeyHash) -> bool {
        let reader = self.reader(shard);
        reader
            .inspect(|reader| reader.prefetch_line(hash))
            .is_some()
    }

    #[inline]
    fn prefetch_item(&self, shard: usize, hash: KeyHash) {
        if let Some(reader) = self.reader(shard) {
            reader.prefetch_item(hash);
        }
    }
}

/// The port of a [`Local`].
#[derive(Clone, Copy)]
pub(crate) struct CorePort<'a>(pub &'a Local);

impl<'a> Port for CorePort<'a> {
    type Item = LocalItem;
    type FlashGet = FlashGet<'a>;

    #[inline]
    fn router(&self) -> &Router {
        &self.0.core.router
    }

    #[inline]
    fn scope(&self) -> &Scope {
        &self.0.scope
    }

    #[inline]
    fn core(&self) -> Option<&Core> {
        Some(&self.0.core)
    }

    fn spin_policy(&self) -> SpinPolicy {
        SpinPolicy::None
    }

    fn without_spinning(self) -> Self {
        self
    }

    fn item_from_reply(item: Item) -> LocalItem {
        LocalItem::routed(item)
    }

    #[inline(always)]
    fn in_place<T: Send>(
        &self,
        shard: usize,
        call: impl FnOnce(&mut Shard) -> T + Send,
    ) -> Option<T> {
        self.0.core.with_shard(shard, call)
    }

    #[inline(always)]
    fn try_hit(&self, shard: usize, key: Key<'_>) -> Option<LocalItem> {
        let value = self.0.core.with_shard(
            shard,
            #[inline(always)]
            |shard| shard.try_hit(key),
        );
        Some(LocalItem::in_place(value??))
    }

    fn get_now(&self, shard: usize, key: Key<'_>) -> Option<Option<LocalItem>> {
        LocalItem::from_lookup(
            self.0
                .core
                .with_shard(shard, |shard| shard.get_without_waiting(key))?,
        )
    }

    #[inline]
    fn start_get(&self, shard: usize, key: Key<'_>) -> GetStart<Self> {
        match self.0.core.start_get(shard, key) {
            Some(Ok(lookup)) => {
                LocalItem::from_lookup(lookup).map_or(GetStart::NeedsMessage, GetStart::Done)
            }
            Some(Err(read)) => GetStart::Reading(read),
            None => GetStart::NeedsMessage,
        }
    }

    #[inline(always)]
    fn prefetch_line(&self, shard: usize, hash: KeyHash) -> bool {
        let pool = self.scope().pool.id;
        (self.in_place(shard, |shard| shard.prefetch_line(pool, hash))).is_some()
    }

    #[inline(always)]
    fn prefetch_item(&self, shard: usize, hash: KeyHash) {
        let pool = self.scope().pool.id;
        self.in_place(shard, |shard| shard.prefetch_item(pool, hash));
    }
}
