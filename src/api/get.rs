//! The future of a get. It is written by hand, so that a hit allocates nothing even where it takes a
//! message, while the user's crate compiles none of the code that waits.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_lite::FutureExt;
use slabtier_shards::Key;

use super::boxed::{LocalCall, SendCall};
use super::port::{OnCore, Port, Remote};
use super::send::{Awaited, Sent, try_send};
use crate::message::{Envelope, Message, Reply, Verb};
use crate::{Item, LocalItem, Result};

enum Stage<P: Port, C> {
    Start,
    Sent(Awaited<P>),
    /// It is one of the rarer cases, which the call `C` sees to the end.
    Boxed(C),
}

pub(super) struct Get<'a, P: Port, C> {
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

    /// Serves the get on this thread. Otherwise it returns its shard and its key.
    #[inline(always)]
    fn start(&self) -> Result<Got<P>, (usize, Key<'a>)> {
        match self.port.route(self.key) {
            Ok((shard, key)) => self.port.get_now(shard, key).map(Ok).ok_or((shard, key)),
            Err(error) => Ok(Err(error)),
        }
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

    /// Sends the get for `unsent`, if there is one, and polls whatever it waits for.
    #[inline(always)]
    fn wait(
        &mut self,
        mut unsent: Option<(usize, Key<'_>)>,
        cx: &mut Context<'_>,
        go_on: impl Fn(P, &'a [u8], Rest) -> C,
    ) -> Poll<Got<P>> {
        loop {
            let outcome = match (&mut self.stage, unsent.take()) {
                (Stage::Start, Some((shard, key))) => {
                    match try_send(self.port, Message::keyed(shard, Verb::Get, key, &[])) {
                        Ok(Sent::Answered(envelope)) => Self::take_reply(envelope),
                        Ok(Sent::InFlight(in_flight)) => {
                            self.stage = Stage::Sent(Awaited::new(self.port, in_flight));
                            continue;
                        }
                        Err(_) => Err(Rest::Resend),
                    }
                }
                (Stage::Start, None) => unreachable!("a get starts with its key"),
                (Stage::Sent(awaited), _) => Self::take_reply(ready!(awaited.poll(cx))),
                (Stage::Boxed(call), _) => return call.poll(cx),
            };
            match outcome {
                Ok(got) => return Poll::Ready(got),
                Err(rest) => self.stage = Stage::Boxed(go_on(self.port, self.key, rest)),
            }
        }
    }
}

macro_rules! get_on {
    ($port:ident, $call:ident, $item:ident, #[$inlining:meta]) => {
        impl<'a> $port<'a> {
            #[inline(always)]
            pub(super) fn get(self, key: &'a [u8]) -> Get<'a, Self, $call<'a, Option<$item>>> {
                Get::new(self, key)
            }
        }

        impl<'a> Get<'a, $port<'a>, $call<'a, Option<$item>>> {
            #[inline(never)]
            fn poll_slowly(
                &mut self,
                unsent: Option<(usize, Key<'_>)>,
                cx: &mut Context<'_>,
            ) -> Poll<Result<Option<$item>>> {
                self.wait(unsent, cx, |port, key, rest| match rest {
                    Rest::Resend => port.get_by_message(key),
                    Rest::ReadChain => port.get_chain(key),
                })
            }
        }

        impl<'a> Future for Get<'a, $port<'a>, $call<'a, Option<$item>>> {
            type Output = Result<Option<$item>>;

            #[$inlining]
            fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
                if !matches!(self.stage, Stage::Start) {
                    return self.poll_slowly(None, cx);
                }
                if self.port.must_yield(1) {
                    ready!(self.port.give_way().poll(cx));
                }
                match self.start() {
                    Ok(got) => Poll::Ready(got),
                    Err(unsent) => self.poll_slowly(Some(unsent), cx),
                }
            }
        }
    };
}

get_on!(Remote, SendCall, Item, #[inline(never)]);
get_on!(OnCore, LocalCall, LocalItem, #[inline(always)]);
