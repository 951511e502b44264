//! Taking a message to its shard, as often as it takes to get a result. A message is executed on the caller's
//! thread if the shard is there or can be borrowed, and otherwise goes through a lane.

use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use slabtier_shards::Blocked;

use crate::Result;
use crate::api::port::Port;
use crate::transport::endpoint::Request;
use crate::transport::lanes::{Pending, ReadBarrier};
use crate::transport::message::{Envelope, Message, MessageKind, Reply};

/// A message that has been executed, or is on its way.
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

/// Executes `message` on a borrowed shard. False if it has to go to the shard's core.
fn execute_borrowed<P: Port>(port: P, shard: usize, message: &mut Message) -> bool {
    // A get has been tried already, and a flush waits for the device.
    let may_borrow = message.kind.may_write();
    let is_done = may_borrow
        && port.in_place(shard, |shard| message.execute(shard, 0)) == Some(true)
        && !matches!(message.reply, Reply::Blocked(Blocked::OnWaiters));
    if may_borrow && !is_done {
        message.reply = Reply::Stopped;
    }
    is_done
}

/// Sends a message. If its lane is full, returns the request to send later.
#[inline]
pub(crate) fn try_send<P: Port>(
    port: P,
    mut envelope: Envelope,
) -> Result<Sent, (InFlight, Request)> {
    let message = envelope.contents();
    let (shard, is_write) = (usize::from(message.shard), message.kind.may_write());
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
        None if port.router().settings.is_inline => {
            port.router().execute_inline(message);
            return Ok(Sent::Answered(envelope));
        }
        None if execute_borrowed(port, shard, message) => return Ok(Sent::Answered(envelope)),
        _ => {}
    }
    let is_to_neighbour = endpoint.is_on_this_cpu();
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
    if let Some(core) = port
        .core()
        .filter(|_| matches!(request.kind, MessageKind::Get))
    {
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

/// A wait's number among the core's pending replies, once the core watches for it.
struct Registration<P: Port>(P, Option<usize>);

impl<P: Port> Drop for Registration<P> {
    #[inline]
    fn drop(&mut self) {
        if let Some((core, number)) = self.0.core().zip(self.1) {
            let registration = core.pending_replies().remove(number);
            drop(registration);
        }
    }
}

/// Awaits a future that another thread will wake. On an application's executor, the core relays the wake.
pub(crate) async fn relayed<P: Port, T>(port: P, future: impl Future<Output = T>) -> T {
    let (mut registration, mut future) = (Registration(port, None), pin!(future));
    poll_fn(move |cx| {
        let Registration(port, number) = &mut registration;
        let core = port.core().filter(|core| core.endpoint.is_attached);
        let relay = core.map(|core| core.pending_replies().relay(number, cx.waker()));
        future.as_mut().poll(&mut Context::from_waker(
            relay.as_ref().unwrap_or(cx.waker()),
        ))
    })
    .await
}

/// The future of a message's reply. On a core, the event loop watches for the reply while the caller waits.
pub(crate) struct ReplyFuture<P: Port> {
    /// `None` while the event loop has the message.
    sent: Option<Sent>,
    registration: Registration<P>,
}

impl<P: Port> ReplyFuture<P> {
    /// It first spins for the reply, for as long as the port's policy allows.
    #[inline]
    pub fn new(port: P, sent: Sent) -> Self {
        if let Sent::InFlight(sent) = &sent {
            (port.spin_policy()).wait(sent.is_to_neighbour, || sent.pending.is_done());
        }
        Self {
            sent: Some(sent),
            registration: Registration(port, None),
        }
    }
}

impl<P: Port> Future for ReplyFuture<P> {
    type Output = Envelope;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Envelope> {
        let Self {
            sent,
            registration: Registration(port, number),
        } = self.get_mut();
        let mut in_flight = match (sent.take(), port.core().zip(*number)) {
            (Some(Sent::Answered(envelope)), _) => return Poll::Ready(envelope),
            (Some(Sent::InFlight(in_flight)), _) => in_flight,
            (None, Some((core, number))) => return core.pending_replies().poll(number, cx),
            (None, None) => panic!("polled after it was ready"),
        };
        let comes_soon = !in_flight.is_to_neighbour;
        if let Some(core) = port.core()
            && (comes_soon || core.endpoint.is_attached)
            && !in_flight.pending.is_done()
        {
            *number = Some(
                core.pending_replies()
                    .add(in_flight.pending, cx.waker(), comes_soon),
            );
            return Poll::Pending;
        }
        let poll = Pin::new(&mut in_flight.pending).poll(cx);
        *sent = poll.is_pending().then_some(Sent::InFlight(in_flight));
        poll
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
        // The guard is declared first, so that it is dropped after the message has been abandoned.
        let guard = match &sent {
            Sent::InFlight(sent) if sent.is_write => {
                Some(WriteInFlight(&router.shards[sent.shard].barrier))
            }
            _ => None,
        };
        let mut envelope = ReplyFuture::new(port, sent).await;
        mem::forget(guard);
        let message = envelope.contents();
        let shard = usize::from(message.shard);
        match mem::take(&mut message.reply) {
            Reply::Stopped => return Err(router.stopped(shard)),
            Reply::Blocked(blocked) => match router.shards[shard].wait_queue(blocked) {
                // An inline cache has no core to release its waiters.
                Some(queue) if !router.settings.is_inline => {
                    relayed(port, router.core_of(shard).wait_at(queue)).await
                }
                _ => port.yield_now().await,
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
