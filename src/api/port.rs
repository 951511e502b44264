//! How a handle reaches shards: through lanes, or in place for those on its own core. Also the
//! one loop that sends a message until it has an answer.

use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use slabtier_shards::{Failure, Key, LocalValue, PoolId, Shard};

use super::pools::Scope;
use crate::lanes::Pending;
use crate::message::{Envelope, Message, Reply, Verb};
use crate::post::Request;
use crate::router::Router;
use crate::runtime::{Core, Patience, is_on_cpu};
use crate::{Cache, Error, Item, Local, LocalItem, Result};

pub(super) trait Port: Copy + Unpin {
    type Item;

    fn router(&self) -> &Router;

    /// The core that the caller runs on, if it is one of this cache's.
    fn core(&self) -> Option<&Core>;

    fn patience(&self) -> Patience;

    fn scope(&self) -> &Scope;

    /// The TTL of what is written without one.
    #[inline]
    fn ttl(&self) -> Option<Duration> {
        self.scope().ttl
    }

    /// The handle's pool, unless that has been removed.
    #[inline]
    fn pool(&self) -> Result<PoolId> {
        let pool = &self.scope().pool;
        pool.check().map(|()| pool.id)
    }

    /// The shard of the key `bytes` in the handle's pool, and the key with its hash.
    #[inline]
    fn route<'a>(&self, bytes: &'a [u8]) -> Result<(usize, Key<'a>)> {
        self.router().route(self.pool()?, bytes)
    }

    /// Explains a shard's refusal.
    fn failed(&self, failure: Failure) -> Error {
        self.router().failed(&self.scope().pool, failure)
    }

    /// Makes the caller's own core, which it reaches without a lane, aware of every pool.
    fn follow_budget(&self) {
        self.core().into_iter().for_each(Core::follow_budget);
    }

    /// The same port, for one of several calls that are made together.
    fn without_patience(self) -> Self;

    fn item_in_place(value: LocalValue) -> Self::Item;

    fn item_from_reply(item: Item) -> Self::Item;

    #[inline(always)]
    fn in_place<T>(&self, shard: usize, call: impl FnOnce(&mut Shard) -> T) -> Option<T> {
        self.core()?.with_shard(shard, call)
    }

    /// Whether the caller must yield before it makes `calls` more, so that its core can serve
    /// others.
    #[inline(always)]
    fn must_yield(&self, calls: usize) -> bool {
        self.core().is_some_and(|core| core.spend(calls))
    }

    /// Lets the caller's thread do other work, once.
    #[inline]
    fn give_way(self) -> GiveWay<Self> {
        GiveWay(Some(self))
    }

    /// As [`must_yield`](Self::must_yield), for a call that copies `bytes`.
    #[inline(always)]
    fn must_yield_to_copy(&self, bytes: usize) -> bool {
        self.must_yield(1 + bytes / 1024)
    }
}

pub(super) struct GiveWay<P>(Option<P>);

impl<P: Port> Future for GiveWay<P> {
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

#[derive(Clone, Copy)]
pub(super) struct Remote<'a>(pub &'a Cache, pub Patience);

impl Port for Remote<'_> {
    type Item = Item;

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
    fn patience(&self) -> Patience {
        self.1
    }

    fn without_patience(self) -> Self {
        Self(self.0, Patience::None)
    }

    fn item_in_place(value: LocalValue) -> Item {
        Item::new(value)
    }

    #[inline]
    fn item_from_reply(item: Item) -> Item {
        item
    }
}

impl Port for &Local {
    type Item = LocalItem;

    #[inline]
    fn router(&self) -> &Router {
        &self.core.router
    }

    #[inline]
    fn scope(&self) -> &Scope {
        &self.scope
    }

    #[inline]
    fn core(&self) -> Option<&Core> {
        Some(&self.core)
    }

    fn patience(&self) -> Patience {
        Patience::None
    }

    fn without_patience(self) -> Self {
        self
    }

    #[inline]
    fn item_in_place(value: LocalValue) -> LocalItem {
        LocalItem::in_place(value)
    }

    fn item_from_reply(item: Item) -> LocalItem {
        LocalItem::routed(item)
    }
}

/// A message that is on its way.
pub(super) struct Sent {
    pending: Pending<Message>,
    is_to_neighbour: bool,
}

#[inline]
fn try_send<P: Port>(port: P, shard: usize, request: Request) -> Result<(), Request> {
    let post = port.router().core_of(shard);
    let request = match port.core() {
        Some(core) if std::ptr::eq(&*core.post, post) => {
            core.serve(request);
            return Ok(());
        }
        Some(core) if matches!(request.verb, Verb::Get) => {
            match core
                .errands()
                .defer(port.router().shards[shard].core, request)
            {
                Ok(()) => return Ok(()),
                Err(request) => request,
            }
        }
        _ => request,
    };
    post.inbox.send(request)
}

/// Sends a message, waiting for room in the lane if it must.
#[inline]
pub(super) async fn send<P: Port>(port: P, mut envelope: Envelope) -> Sent {
    let message = envelope.contents();
    let shard = usize::from(message.shard);
    let post = port.router().core_of(shard);
    let is_to_neighbour =
        port.core().is_some_and(|core| core.post.cpu == post.cpu) || is_on_cpu(post.cpu);
    message.is_from_neighbour = is_to_neighbour;
    let (pending, mut request) = envelope.split();
    while let Err(unsent) = try_send(port, shard, request) {
        request = unsent;
        relayed(port, post.wait_at(&post.lane_gate)).await;
    }
    Sent {
        pending,
        is_to_neighbour,
    }
}

/// The number of a wait that the caller's core has taken over, if it has.
struct Errand<P: Port>(P, Option<usize>);

impl<P: Port> Drop for Errand<P> {
    #[inline]
    fn drop(&mut self) {
        if let Some((core, number)) = self.0.core().zip(self.1) {
            let errand = core.errands().remove(number);
            drop(errand);
        }
    }
}

/// Awaits what another thread will wake. On an application's executor, that goes by way of the core.
pub(super) async fn relayed<P: Port, T>(port: P, future: impl Future<Output = T>) -> T {
    let (mut errand, mut future) = (Errand(port, None), pin!(future));
    poll_fn(move |cx| {
        let Errand(port, number) = &mut errand;
        let core = port.core().filter(|core| core.is_attached);
        let relay = core.map(|core| core.errands().relay(number, cx.waker()));
        future.as_mut().poll(&mut Context::from_waker(
            relay.as_ref().unwrap_or(cx.waker()),
        ))
    })
    .await
}

/// A message until it comes back. On a core, the loop takes it over while its caller waits.
struct Awaited<P: Port> {
    pending: Option<Pending<Message>>,
    is_to_neighbour: bool,
    errand: Errand<P>,
}

impl<P: Port> Future for Awaited<P> {
    type Output = Envelope;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Envelope> {
        let Self {
            pending,
            is_to_neighbour,
            errand: Errand(port, number),
        } = self.get_mut();
        if let Some(core) = port.core() {
            if let Some(number) = *number {
                return core.errands().poll(number, cx);
            }
            let comes_soon = !*is_to_neighbour;
            let is_for_loop = |pending: &mut Pending<Message>| {
                (comes_soon || core.is_attached) && !pending.is_done()
            };
            if let Some(pending) = pending.take_if(is_for_loop) {
                *number = Some(core.errands().add(pending, cx.waker(), comes_soon));
                return Poll::Pending;
            }
        }
        Pin::new(pending.as_mut().expect("it is not an errand")).poll(cx)
    }
}

/// Waits for the answer to a message, and sends it again for as long as it is blocked.
#[inline]
pub(super) async fn receive<P: Port>(port: P, mut sent: Sent) -> Result<(Reply, Envelope)> {
    let router = port.router();
    loop {
        port.patience()
            .wait(sent.is_to_neighbour, || sent.pending.is_done());
        let mut envelope = Awaited {
            pending: Some(sent.pending),
            is_to_neighbour: sent.is_to_neighbour,
            errand: Errand(port, None),
        }
        .await;
        let message = envelope.contents();
        let shard = usize::from(message.shard);
        match mem::take(&mut message.reply) {
            Reply::Stopped => return Err(router.stopped(shard)),
            Reply::Blocked(blocked) => match router.shards[shard].gate(blocked) {
                Some(gate) => relayed(port, router.core_of(shard).wait_at(gate)).await,
                None => port.give_way().await,
            },
            Reply::Failed(failure) => return Err(port.failed(failure)),
            reply => return Ok((reply, envelope)),
        }
        sent = send(port, envelope).await;
    }
}

/// Sends a message and returns its answer.
#[inline]
pub(super) async fn call<P: Port>(port: P, envelope: Envelope) -> Result<Reply> {
    let (reply, envelope) = receive(port, send(port, envelope).await).await?;
    Message::recycle(envelope);
    Ok(reply)
}
