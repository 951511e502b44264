//! The one loop that takes a message to its shard until it has an answer. A message is carried out
//! on the caller's thread where it can be, and otherwise goes through a lane.

use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use slabtier_shards::{Blocked, Ticket};

use crate::Result;
use crate::api::port::Port;
use crate::runtime::{execute, is_on_cpu};
use crate::transport::endpoint::Request;
use crate::transport::lanes::{Pending, ReadBarrier};
use crate::transport::message::{Envelope, Message, Op, Reply};

/// A message that has been carried out, or is on its way.
pub(crate) enum Sent {
    Answered(Envelope),
    InFlight(InFlight),
}

pub(crate) struct InFlight {
    pending: Pending<Message>,
    shard: usize,
    is_to_neighbour: bool,
    is_write: bool,
}

/// Carries `message` out on a borrowed shard. False if it has to go to the shard's core.
fn execute_borrowed<P: Port>(port: P, shard: usize, message: &mut Message) -> bool {
    // A get has been tried already, and a flush waits for the device.
    let may_borrow = message.op.may_write();
    let is_done = may_borrow
        && port.in_place(shard, |shard| execute(shard, message, Ticket::new(0))) == Some(true)
        && !matches!(message.reply, Reply::Blocked(Blocked::OnWaiters));
    if may_borrow && !is_done {
        message.reply = Reply::Stopped;
    }
    is_done
}

/// Sends a message, unless its lane is full. It then comes back, with the request to send later.
#[inline]
pub(crate) fn try_send<P: Port>(
    port: P,
    mut envelope: Envelope,
) -> Result<Sent, (InFlight, Request)> {
    let message = envelope.contents();
    let (shard, is_write) = (usize::from(message.shard), message.op.may_write());
    let endpoint = port.router().core_of(shard);
    let in_flight = |pending: Pending<Message>, is_to_neighbour: bool| InFlight {
        pending,
        shard,
        is_to_neighbour,
        is_write,
    };
    match port.core() {
        Some(core) if std::ptr::eq(&*core.endpoint, endpoint) => {
            return Ok(match core.serve_own(envelope) {
                Ok(answered) => Sent::Answered(answered),
                Err(pending) => Sent::InFlight(in_flight(pending, true)),
            });
        }
        None if execute_borrowed(port, shard, message) => return Ok(Sent::Answered(envelope)),
        _ => {}
    }
    let is_to_neighbour = port
        .core()
        .is_some_and(|core| core.endpoint.cpu == endpoint.cpu)
        || is_on_cpu(endpoint.cpu);
    (message.is_from_neighbour, message.is_from_core) = (is_to_neighbour, port.core().is_some());
    let (pending, request) = envelope.split();
    match enter_lane(port, shard, request) {
        Ok(()) => Ok(Sent::InFlight(in_flight(pending, is_to_neighbour))),
        Err(request) => Err((in_flight(pending, is_to_neighbour), request)),
    }
}

#[inline]
fn enter_lane<P: Port>(port: P, shard: usize, mut request: Request) -> Result<(), Request> {
    let router = port.router();
    if let Some(core) = port.core().filter(|_| matches!(request.op, Op::Get)) {
        match core
            .pending_replies()
            .defer(router.shards[shard].core, request)
        {
            Ok(()) => return Ok(()),
            Err(unsent) => request = unsent,
        }
    }
    router.core_of(shard).inbox.send(request)
}

/// Sends a message, waiting for room in the lane if it must.
pub(crate) async fn send<P: Port>(port: P, envelope: Envelope) -> Sent {
    let (in_flight, mut request) = match try_send(port, envelope) {
        Ok(sent) => return sent,
        Err(unsent) => unsent,
    };
    let endpoint = port.router().core_of(in_flight.shard);
    loop {
        relayed(port, endpoint.wait_at(&endpoint.lane_waiters)).await;
        match enter_lane(port, in_flight.shard, request) {
            Ok(()) => return Sent::InFlight(in_flight),
            Err(unsent) => request = unsent,
        }
    }
}

/// The number of a wait that the caller's core has taken over, if it has.
struct Errand<P: Port>(P, Option<usize>);

impl<P: Port> Drop for Errand<P> {
    #[inline]
    fn drop(&mut self) {
        if let Some((core, number)) = self.0.core().zip(self.1) {
            let errand = core.pending_replies().remove(number);
            drop(errand);
        }
    }
}

/// Awaits what another thread will wake. On an application's executor, that goes by way of the core.
pub(crate) async fn relayed<P: Port, T>(port: P, future: impl Future<Output = T>) -> T {
    let (mut errand, mut future) = (Errand(port, None), pin!(future));
    poll_fn(move |cx| {
        let Errand(port, number) = &mut errand;
        let core = port.core().filter(|core| core.endpoint.is_attached);
        let relay = core.map(|core| core.pending_replies().relay(number, cx.waker()));
        future.as_mut().poll(&mut Context::from_waker(
            relay.as_ref().unwrap_or(cx.waker()),
        ))
    })
    .await
}

/// A message until it comes back. On a core, the loop takes it over while its caller waits.
pub(crate) struct Awaited<P: Port> {
    pending: Option<Pending<Message>>,
    is_to_neighbour: bool,
    errand: Errand<P>,
}

impl<P: Port> Awaited<P> {
    /// It first watches for the reply for as long as the port has patience.
    #[inline]
    pub fn new(port: P, sent: InFlight) -> Self {
        (port.spin_policy()).wait(sent.is_to_neighbour, || sent.pending.is_done());
        Self {
            pending: Some(sent.pending),
            is_to_neighbour: sent.is_to_neighbour,
            errand: Errand(port, None),
        }
    }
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
                return core.pending_replies().poll(number, cx);
            }
            let comes_soon = !*is_to_neighbour;
            let is_for_loop = |pending: &mut Pending<Message>| {
                (comes_soon || core.endpoint.is_attached) && !pending.is_done()
            };
            if let Some(pending) = pending.take_if(is_for_loop) {
                *number = Some(core.pending_replies().add(pending, cx.waker(), comes_soon));
                return Poll::Pending;
            }
        }
        Pin::new(pending.as_mut().expect("it is not an errand")).poll(cx)
    }
}

/// Tells direct readers of a write whose future is dropped while its core may be applying it.
struct WriteInFlight<'a>(&'a ReadBarrier);

impl Drop for WriteInFlight<'_> {
    fn drop(&mut self) {
        self.0.note_abandoned();
    }
}

/// Waits for the answer to a message, and sends it again for as long as it is blocked.
pub(crate) async fn receive<P: Port>(port: P, mut sent: Sent) -> Result<(Reply, Envelope)> {
    let router = port.router();
    loop {
        let mut envelope = match sent {
            Sent::Answered(envelope) => envelope,
            Sent::InFlight(sent) => {
                // It is declared first, so that it is dropped after the message has been abandoned.
                let write =
                    (sent.is_write).then(|| WriteInFlight(&router.shards[sent.shard].barrier));
                let envelope = Awaited::new(port, sent).await;
                mem::forget(write);
                envelope
            }
        };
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
pub(crate) async fn call<P: Port>(port: P, envelope: Envelope) -> Result<Reply> {
    let (reply, envelope) = receive(port, send(port, envelope).await).await?;
    Message::recycle(envelope);
    Ok(reply)
}
