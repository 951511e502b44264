//! A get that the fast path has not served. It tries the caller's thread, and then a message.
//!
//! The future is written by hand, so that a get allocates nothing even if it waits for a message or a read,
//! and so that the user's crate compiles none of the code that waits.

use std::mem;
use std::task::{Context, Poll, ready};

use futures_lite::FutureExt;
use slabtier_shards::Access;

use super::transact::{get_item, transact};
use crate::Result;
use crate::api::port::send::{ReplyFuture, call, try_send};
use crate::api::port::{GetStart, Port};
use crate::transport::message::{Message, MessageKind, Reply};

type GetResult<P> = Result<Option<<P as Port>::Item>>;

/// The rarer ways for a get to go on. They are boxed, to keep the common future small.
#[derive(Clone, Copy)]
pub(crate) enum Fallback {
    /// Send a message until it is answered: a lane was full, or the shard was blocked or has stopped.
    Resend,
    /// The item is a chain, which takes a transaction to read.
    ReadChain,
}

enum GetStage<P: Port, C> {
    Start,
    /// The get has missed, and has yielded to the caller's other tasks.
    Missed,
    Reading(P::FlashGet),
    Sent(ReplyFuture<P>),
    Fallback(C),
}

/// `C` is the boxed future of [`finish_get`].
pub(crate) struct Get<'a, P: Port, C> {
    port: P,
    key: &'a [u8],
    stage: GetStage<P, C>,
}

impl<'a, P: Port, C: Future<Output = GetResult<P>> + Unpin> Get<'a, P, C> {
    #[inline(always)]
    pub fn new(port: P, key: &'a [u8]) -> Self {
        let stage = GetStage::Start;
        Self { port, key, stage }
    }

    /// The body of `poll`. `fall_back` makes the boxed future.
    #[inline(always)]
    pub fn poll_with(
        &mut self,
        cx: &mut Context<'_>,
        fall_back: impl Fn(P, &'a [u8], Fallback) -> C,
    ) -> Poll<GetResult<P>> {
        let (port, key) = (self.port, self.key);
        loop {
            let mut envelope = match &mut self.stage {
                GetStage::Start if port.core().is_some() && port.must_yield(1) => {
                    return yield_once(port, cx);
                }
                GetStage::Start => {
                    let (shard, routed) = port.route(key)?;
                    match port.start_get(shard, routed) {
                        // Without a yield, a loop that waits for a key would starve the task that inserts it.
                        GetStart::Done(None) if port.core().is_none() && port.must_yield(1) => {
                            self.stage = GetStage::Missed;
                            return yield_once(port, cx);
                        }
                        GetStart::Done(item) => return Poll::Ready(Ok(item)),
                        GetStart::Reading(read) => self.stage = GetStage::Reading(read),
                        GetStart::NeedsMessage => {
                            let message = Message::keyed(shard, MessageKind::Get, routed, &[]);
                            self.stage = match try_send(port, message) {
                                Ok(sent) => GetStage::Sent(ReplyFuture::new(port, sent)),
                                Err(_) => {
                                    GetStage::Fallback(fall_back(port, key, Fallback::Resend))
                                }
                            };
                        }
                    }
                    continue;
                }
                GetStage::Missed => return Poll::Ready(Ok(None)),
                GetStage::Reading(read) => match ready!(read.poll(cx)) {
                    Some(item) => return Poll::Ready(Ok(item.map(P::item_from_reply))),
                    None => {
                        self.stage = GetStage::Fallback(fall_back(port, key, Fallback::Resend));
                        continue;
                    }
                },
                GetStage::Sent(reply) => ready!(reply.poll(cx)),
                GetStage::Fallback(call) => return call.poll(cx),
            };
            let reply = mem::take(&mut envelope.contents().reply);
            Message::recycle(envelope);
            let fallback = match reply {
                Reply::Got(item) => return Poll::Ready(Ok(item.map(P::item_from_reply))),
                Reply::Chain => Fallback::ReadChain,
                _ => Fallback::Resend,
            };
            self.stage = GetStage::Fallback(fall_back(port, key, fallback));
        }
    }
}

fn yield_once<P: Port, T>(port: P, cx: &mut Context<'_>) -> Poll<T> {
    let _: Poll<()> = port.yield_now().poll(cx);
    Poll::Pending
}

/// Finishes a get that has been tried on the caller's thread.
pub(crate) async fn finish_get<P: Port>(port: P, key: &[u8], fallback: Fallback) -> GetResult<P> {
    if let Fallback::Resend = fallback {
        let (shard, routed) = port.route(key)?;
        if let Reply::Got(item) =
            call(port, Message::keyed(shard, MessageKind::Get, routed, &[])).await?
        {
            return Ok(item.map(P::item_from_reply));
        }
    }
    let found = Box::pin(transact(port, key, Access::Use, get_item)).await?;
    Ok(found.map(|(item, _)| P::item_from_reply(item)))
}

/// Gets a key of a batch that is not in DRAM.
pub(crate) async fn get_from_flash<P: Port>(port: P, key: &[u8]) -> GetResult<P> {
    let (shard, routed) = port.route(key)?;
    // An outside thread has done all that it can do by itself.
    let read = match port.core().map(|_| port.start_get(shard, routed)) {
        Some(GetStart::Done(item)) => return Ok(item),
        Some(GetStart::Reading(read)) => Some(read),
        Some(GetStart::NeedsMessage) | None => None,
    };
    if let Some(read) = read
        && let Some(item) = read.await
    {
        return Ok(item.map(P::item_from_reply));
    }
    finish_get(port, key, Fallback::Resend).await
}
