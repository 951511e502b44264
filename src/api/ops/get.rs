//! The future of a get. It is written by hand, so that a hit allocates nothing even where it takes a
//! message, while the user's crate compiles none of the code that waits.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_lite::FutureExt;

use crate::api::boxed::{LocalCall, SendCall};
use crate::api::port::send::{Awaited, Sent, try_send};
use crate::api::port::{CorePort, Port, ThreadPort};
use crate::runtime::Core;
use crate::transport::message::{Envelope, Message, Op, Reply};
use crate::{Item, LocalItem, Result};

enum Stage<P: Port, C> {
    Start,
    /// It has missed, and its caller has been made to yield.
    Missed,
    Sent(Awaited<P>),
    /// It is one of the rarer cases, which the call `C` sees to the end.
    Boxed(C),
}

pub(crate) struct Get<'a, P: Port, C> {
    port: P,
    key: &'a [u8],
    stage: Stage<P, C>,
}

type Got<P> = Result<Option<<P as Port>::Item>>;

/// How a get is to go on, when its first message has not settled it.
enum Rest {
    Resend,
    ReadChain,
}

impl<'a, P: Port, C: Future<Output = Got<P>> + Unpin> Get<'a, P, C> {
    #[inline(always)]
    fn new(port: P, key: &'a [u8]) -> Self {
        let stage = Stage::Start;
        Self { port, key, stage }
    }

    /// The first step, if the short cut has not found the key: on this thread, or else by message.
    fn start(&mut self) -> Option<Result<Got<P>, Rest>> {
        let (shard, key) = match self.port.route(self.key) {
            Ok(routed) => routed,
            Err(error) => return Some(Ok(Err(error))),
        };
        if let Some(item) = self.port.get_now(shard, key) {
            return Some(Ok(Ok(item)));
        }
        match try_send(self.port, Message::keyed(shard, Op::Get, key, &[])) {
            Ok(Sent::Answered(envelope)) => return Some(Self::take_reply(envelope)),
            Ok(Sent::InFlight(sent)) => self.stage = Stage::Sent(Awaited::new(self.port, sent)),
            Err(_) => return Some(Err(Rest::Resend)),
        }
        None
    }

    fn yield_once(&self, cx: &mut Context<'_>) -> Poll<Got<P>> {
        let _: Poll<()> = self.port.give_way().poll(cx);
        Poll::Pending
    }

    fn take_reply(mut envelope: Envelope) -> Result<Got<P>, Rest> {
        let reply = mem::take(&mut envelope.contents().reply);
        Message::recycle(envelope);
        match reply {
            Reply::Got(item) => Ok(Ok(item.map(P::item_from_reply))),
            Reply::Chain => Err(Rest::ReadChain),
            _ => Err(Rest::Resend),
        }
    }

    #[inline(always)]
    fn step(
        &mut self,
        cx: &mut Context<'_>,
        go_on: impl Fn(P, &'a [u8], Rest) -> C,
    ) -> Poll<Got<P>> {
        loop {
            let outcome = match &mut self.stage {
                Stage::Start if self.port.core().is_some() && self.port.must_yield(1) => {
                    return self.yield_once(cx);
                }
                Stage::Start => match self.start() {
                    // A loop that waits for the key would keep the task that inserts it from running.
                    Some(Ok(Ok(None))) if self.port.core().is_none() && self.port.must_yield(1) => {
                        self.stage = Stage::Missed;
                        return self.yield_once(cx);
                    }
                    outcome => outcome,
                },
                Stage::Missed => return Poll::Ready(Ok(None)),
                Stage::Sent(awaited) => Some(Self::take_reply(ready!(awaited.poll(cx)))),
                Stage::Boxed(call) => return call.poll(cx),
            };
            match outcome {
                Some(Ok(got)) => return Poll::Ready(got),
                Some(Err(rest)) => self.stage = Stage::Boxed(go_on(self.port, self.key, rest)),
                None => {}
            }
        }
    }
}

macro_rules! get_on {
    ($port:ident, $call:ident, $item:ident, #[$inlining:meta]) => {
        impl<'a> $port<'a> {
            /// Serves most hits. `None` says nothing about the key, and is followed by `get`.
            #[$inlining]
            pub(crate) fn quick_hit(self, key: &[u8]) -> Option<$item> {
                self.core().is_none_or(Core::try_spend).then_some(())?;
                let (shard, key) = self.try_route(key)?;
                self.try_hit(shard, key)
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
                self.step(cx, |port, key, rest| match rest {
                    Rest::Resend => port.get_by_message(key),
                    Rest::ReadChain => port.get_chain(key),
                })
            }
        }
    };
}

get_on!(ThreadPort, SendCall, Item, #[inline(never)]);
get_on!(CorePort, LocalCall, LocalItem, #[inline(always)]);
