//! The calls as the library compiles them, once for each port.
//!
//! An `async fn` is compiled again in every crate that awaits it, with all that it awaits in turn. So
//! a public call only converts its arguments, and then awaits one of these boxed futures. The common
//! calls first try to finish without one.

use std::ops::Bound;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_lite::FutureExt;
use slabtier_shards::structured::tree::MapKind;

use crate::api::ops::compact::{CompactCall, CompactId};
use crate::api::ops::conditional::OldValue;
use crate::api::ops::get::{Fallback, Get};
use crate::api::ops::load::{Joined, Leader};
use crate::api::ops::write_many;
use crate::api::ops::write_many::WriteBatch;
use crate::api::ops::{
    compact, conditional, edits, get, get_many, iterate, load, pools, stats, write,
};
use crate::api::port::{CorePort, Port, ThreadPort};
use crate::api::{Cursor, Update};
use crate::{Draft, Item, LocalItem, Pool, PoolStats, Result, Snapshot, Version};

pub(crate) type SendCall<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;
pub(crate) type LocalCall<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + 'a>>;

/// A call that has finished on the caller's thread, or else continues as the boxed future `C`.
pub(crate) enum Started<T, C> {
    Done(Option<Result<T>>),
    Boxed(C),
}

impl<T: Unpin, C: Future<Output = Result<T>> + Unpin> Future for Started<T, C> {
    type Output = Result<T>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        match self.get_mut() {
            Self::Done(result) => Poll::Ready(result.take().expect("polled after it was ready")),
            Self::Boxed(call) => call.poll(cx),
        }
    }
}

/// Gives both ports a method for each call. In a return type, `PortItem` stands for the port's kind of item.
macro_rules! boxed {
    ($held:ident; $($calls:tt)+) => {
        boxed!(@port ThreadPort, SendCall, $held = Item; $($calls)+);
        boxed!(@port CorePort, LocalCall, $held = LocalItem; $($calls)+);
    };
    (@port $port:ident, $call:ident, $held:ident = $item:ident;
        $(fn $name:ident($($arg:ident: $type:ty),*) -> $output:ty = $op:path;)+
    ) => {
        const _: () = {
            type $held = $item;

            impl<'a> $port<'a> {
                $(
                    #[inline(never)]
                    pub(crate) fn $name(self, $($arg: $type),*) -> $call<'a, $output> {
                        Box::pin($op(self, $($arg),*))
                    }
                )+

                /// Inserts `value`, or without one removes the key.
                #[inline(never)]
                pub(crate) fn write(
                    self,
                    key: &'a [u8],
                    value: Option<&'a [u8]>,
                    ttl: Option<Duration>,
                ) -> Started<(), $call<'a, ()>> {
                    let yields = self.must_yield_to_copy(value.map_or(0, <[u8]>::len));
                    match (!yields).then(|| write::write_now(self, key, value, ttl)).flatten() {
                        Some(result) => Started::Done(Some(result)),
                        None => Started::Boxed(Box::pin(write::write_later(self, key, value, ttl, yields))),
                    }
                }

                /// Adds a write to `batch`. Returns a call to await if the batch must be sent first.
                #[inline(never)]
                pub(crate) fn add_write(
                    self,
                    batch: &'a mut WriteBatch,
                    key: &'a [u8],
                    value: Option<&'a [u8]>,
                ) -> Option<$call<'a, ()>> {
                    let due = batch.add(self, key, value)?;
                    Some(Box::pin(write_many::send_due(self, batch, due)))
                }

                /// This is inlined, so that the compiler sees the sizes of the key and the value.
                #[inline(always)]
                pub(crate) fn compact(
                    self,
                    cache: CompactId,
                    call: CompactCall,
                    key: &'a [u8],
                    value: &'a mut [u8],
                ) -> Started<bool, $call<'a, bool>> {
                    match compact::call_now(self, cache, call, key, value) {
                        Some(result) => Started::Done(Some(Ok(result))),
                        None => Started::Boxed(self.compact_later(cache, call, key, value)),
                    }
                }
            }
        };
    };
}

/// Gives a port its get. `$inlining` is that of the fast path.
macro_rules! get_on {
    ($port:ident, $call:ident, $item:ident, #[$inlining:meta]) => {
        impl<'a> $port<'a> {
            /// Serves most hits. `None` says nothing about the key, and is followed by `get`.
            #[$inlining]
            pub(crate) fn quick_hit(self, key: &[u8]) -> Option<$item> {
                self.route_and_try_hit(key)
            }

            #[inline]
            pub(crate) fn get(self, key: &'a [u8]) -> Get<'a, Self, $call<'a, Option<$item>>> {
                Get::new(self, key)
            }
        }

        impl<'a> Future for Get<'a, $port<'a>, $call<'a, Option<$item>>> {
            type Output = Result<Option<$item>>;

            #[inline(never)]
            fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
                self.poll_with(cx, $port::finish_get)
            }
        }
    };
}

get_on!(ThreadPort, SendCall, Item, #[inline(never)]);
get_on!(CorePort, LocalCall, LocalItem, #[inline(always)]);

boxed! {
    PortItem;

    fn finish_get(key: &'a [u8], fallback: Fallback) -> Option<PortItem> = get::finish_get;
    fn get_many(keys: &'a [&'a [u8]]) -> Vec<Option<PortItem>> = get_many::get_many;
    fn finish_writes(batch: WriteBatch) -> () = write_many::finish;
    fn flush() -> () = write::flush;
    fn flush_dram() -> () = write::flush_dram;

    fn clear() -> () = iterate::clear;
    fn next_item(cursor: &'a mut Cursor) -> Option<(Vec<u8>, PortItem)> = iterate::next_item;
    fn next_key(cursor: &'a mut Cursor) -> Option<Vec<u8>> = iterate::next_key;

    fn peek(key: &'a [u8]) -> Option<PortItem> = conditional::peek;
    fn could_exist(key: &'a [u8]) -> bool = conditional::could_exist;
    fn ttl_of(key: &'a [u8]) -> Option<Duration> = conditional::ttl;
    fn set_ttl(key: &'a [u8], ttl: Duration) -> bool = conditional::set_ttl;
    fn insert_if_absent(key: &'a [u8], value: &'a [u8]) -> bool = conditional::insert_if_absent;
    fn replace(key: &'a [u8], value: &'a [u8]) -> bool = conditional::replace;
    fn get_with_version(key: &'a [u8]) -> Option<(PortItem, Version)> = conditional::get_with_version;
    fn compare_and_swap(key: &'a [u8], version: Version, value: &'a [u8]) -> bool = conditional::compare_and_swap;
    fn read_to_update(key: &'a [u8]) -> OldValue = conditional::read_to_update;
    fn apply_update(key: &'a [u8], old: OldValue, update: Update) -> bool = conditional::apply_update;
    fn allocate(key: &'a [u8], len: usize) -> Draft = conditional::allocate;
    fn publish(draft: Draft) -> () = conditional::publish;

    fn join_load(key: &'a [u8]) -> Joined<PortItem> = load::join;
    fn finish_load(key: &'a [u8], leader: Leader, loaded: Result<Item>) -> PortItem = load::finish;

    fn write_at(key: &'a [u8], offset: usize, bytes: &'a [u8]) -> bool = edits::write_at;
    fn append(key: &'a [u8], bytes: &'a [u8]) -> bool = edits::append;
    fn array_extend(key: &'a [u8], element_bytes: usize, elements: &'a [u8]) -> usize = edits::array_extend;
    fn array_get(key: &'a [u8], index: usize, element_bytes: usize) -> Option<Vec<u8>> = edits::array_get;
    fn array_set(key: &'a [u8], index: usize, element: &'a [u8]) -> bool = edits::array_set;
    fn records_push(key: &'a [u8], record: &'a [u8]) -> () = edits::records_push;
    fn tree_insert(kind: MapKind, key: &'a [u8], field: &'a [u8], value: &'a [u8]) -> bool = edits::tree_insert;
    fn tree_get(kind: MapKind, key: &'a [u8], field: &'a [u8]) -> Option<Vec<u8>> = edits::tree_get;
    fn tree_remove(kind: MapKind, key: &'a [u8], field: &'a [u8]) -> bool = edits::tree_remove;
    fn ordered_range(key: &'a [u8], bounds: [Bound<&'a [u8]>; 2], limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> = edits::ordered_range;

    fn add_pool(pool: Pool) -> () = pools::add_pool;
    fn resize_pool(name: &'a str, bytes: u64) -> () = pools::resize_pool;
    fn remove_pool(name: &'a str) -> () = pools::remove_pool;
    fn resize_dram(bytes: u64) -> () = pools::resize_dram;
    fn pool_stats() -> PoolStats = stats::pool_stats;
    fn snapshot() -> Snapshot = stats::snapshot;

    fn compact_later(cache: CompactId, call: CompactCall, key: &'a [u8], value: &'a mut [u8]) -> bool = compact::call_later;
}
