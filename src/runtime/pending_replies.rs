//! What a core's tasks wait for from other threads, which is mostly the replies to their messages.
//!
//! A wake from another core costs both cores more than a DRAM hit does, and so does waiting for each
//! cache line in turn. So a task does not register its waker with a message. The event loop sends the
//! tasks' gets in batches, polls for the replies, and prefetches them together. Only if a reply takes long,
//! or the loop is about to park, does the loop register a waker, which relays the wake to the task.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use slab::Slab;

use super::core::unpark_own_core;
use crate::transport::endpoint::{ControlMessage, CoreEndpoint, Request};
use crate::transport::lanes::Pending;
use crate::transport::message::{Envelope, Message};
use crate::transport::router::Router;

const MAX_UNSENT: usize = 64;
const ROUNDS_WATCHED: u64 = 1024;
/// Replies mostly come in order, and checking a reply that is being written slows its writer. So most
/// rounds stop at the first reply that has not come.
const ROUNDS_PER_FULL_CHECK: u64 = 4;

struct PendingReply {
    /// `None` for a wait that is not for a message.
    pending: Option<Pending<Message>>,
    waker: Waker,
    /// A relay is registered only once, since replacing it could miss the reply.
    has_relay: bool,
}

/// Has a core's loop wake a task. glommio notices a wake from another thread only in its reactor,
/// and its wakers are not safe to drop there while their task ends, so they stay on the core.
struct WakeRelay(Arc<CoreEndpoint>, usize);

impl Wake for WakeRelay {
    fn wake(self: Arc<Self>) {
        unpark_own_core();
        self.0.post(ControlMessage::RelayedWake(self.1));
    }
}

pub(crate) struct PendingReplies {
    endpoint: Arc<CoreEndpoint>,
    entries: Slab<PendingReply>,
    /// The numbers of the entries that the loop polls, oldest first, each with the last round in which it does.
    /// A number that has been reused is here twice, which costs a needless wake.
    watched: Vec<(usize, u64)>,
    /// Gets for the next round, each with the number of the core that it is for.
    unsent: Vec<(usize, Option<Request>)>,
    rounds: u64,
    /// The loop has ended, so tasks wake themselves until their replies are there.
    has_stopped: bool,
}

impl PendingReplies {
    pub(super) fn new(endpoint: Arc<CoreEndpoint>) -> Self {
        Self {
            endpoint,
            entries: Slab::new(),
            watched: Vec::new(),
            unsent: Vec::new(),
            rounds: 0,
            has_stopped: false,
        }
    }

    /// Keeps a get for the next round if other replies are pending. Otherwise returns it, to be sent at once.
    #[inline]
    pub fn defer(&mut self, core: usize, request: Request) -> Result<(), Request> {
        if self.watched.is_empty() || self.unsent.len() == MAX_UNSENT {
            return Err(request);
        }
        self.unsent.push((core, Some(request)));
        Ok(())
    }

    /// Holds `pending` until the returned number is [removed](Self::remove). The loop polls for the reply if it
    /// `comes_soon`.
    #[inline]
    pub fn add(&mut self, pending: Pending<Message>, waker: &Waker, comes_soon: bool) -> usize {
        let number = self.insert(Some(pending), waker);
        match (self.has_stopped, comes_soon) {
            (true, _) => waker.wake_by_ref(),
            (_, true) => self.watched.push((number, self.rounds + ROUNDS_WATCHED)),
            (_, false) => self.entries[number].leave_relay(&self.endpoint, number),
        }
        number
    }

    #[inline]
    fn insert(&mut self, pending: Option<Pending<Message>>, waker: &Waker) -> usize {
        self.entries.insert(PendingReply {
            pending,
            waker: waker.clone(),
            has_relay: false,
        })
    }

    #[inline]
    pub fn poll(&mut self, number: usize, cx: &mut Context<'_>) -> Poll<Envelope> {
        let reply = &mut self.entries[number];
        if let Some(pending) = reply.pending.as_mut().filter(|pending| pending.is_done()) {
            return Pin::new(pending).poll(cx);
        }
        self.await_wake(number, cx.waker());
        Poll::Pending
    }

    /// For a wait that is not for a message: the waker to give another thread in place of `waker`. The caller
    /// keeps `number`, and removes it when the wait ends.
    pub fn relay(&mut self, number: &mut Option<usize>, waker: &Waker) -> Waker {
        let number = *number.get_or_insert_with(|| self.insert(None, waker));
        self.await_wake(number, waker);
        Arc::new(WakeRelay(self.endpoint.clone(), number)).into()
    }

    #[inline]
    fn await_wake(&mut self, number: usize, waker: &Waker) {
        match self.has_stopped {
            true => waker.wake_by_ref(),
            false => self.entries[number].waker.clone_from(waker),
        }
    }

    /// Returns the entry, which the caller drops once this table is no longer borrowed.
    #[inline]
    pub fn remove(&mut self, number: usize) -> impl Sized + use<> {
        self.entries.remove(number)
    }

    pub(super) fn wake(&self, number: usize) {
        if let Some(reply) = self.entries.get(number) {
            reply.waker.wake_by_ref();
        }
    }

    /// Sends the deferred gets, as far as the lanes have room. True if it sent any.
    pub(super) fn send(&mut self, router: &Router) -> bool {
        let before = self.unsent.len();
        if before == 0 {
            return false;
        }
        self.unsent.sort_unstable_by_key(|&(core, _)| core);
        for batch in self.unsent.chunk_by_mut(|a, b| a.0 == b.0) {
            let inbox = &router.cores[batch[0].0].inbox;
            inbox.send_all(batch.iter_mut().map(|(_, request)| request));
        }
        self.unsent.retain(|(_, request)| request.is_some());
        self.unsent.len() < before
    }

    /// Whether any get is left because its lane was full. Nothing signals when the lane has room again.
    pub(super) fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// Wakes the tasks whose replies are back, and returns whether there were any. Before the loop
    /// parks, this registers a relay with each of the other messages.
    pub(super) fn check_replies(&mut self, will_park: bool) -> bool {
        self.rounds += 1;
        let is_full_check = will_park || self.rounds.is_multiple_of(ROUNDS_PER_FULL_CHECK);
        let (mut has_woken, mut keeps_checking) = (false, true);
        self.watched.retain(|&(number, last_round)| {
            let Some(reply) = self.entries.get_mut(number) else {
                return false;
            };
            if let Some(message) = reply
                .pending
                .as_mut()
                .filter(|_| keeps_checking)
                .and_then(Pending::peek)
            {
                message.prefetch();
                reply.waker.wake_by_ref();
                has_woken = true;
                return false;
            }
            keeps_checking = is_full_check;
            let gives_up = will_park || self.rounds >= last_round;
            if gives_up {
                reply.leave_relay(&self.endpoint, number);
            }
            !gives_up
        });
        has_woken
    }

    /// Has every task poll for its own replies from now on, and returns the gets that will not be sent.
    pub(super) fn stop(&mut self, router: &Router) -> impl Sized + use<> {
        self.send(router);
        self.has_stopped = true;
        self.watched.clear();
        self.entries
            .iter()
            .for_each(|(_, reply)| reply.waker.wake_by_ref());
        std::mem::take(&mut self.unsent)
    }
}

impl PendingReply {
    fn leave_relay(&mut self, endpoint: &Arc<CoreEndpoint>, number: usize) {
        if let Some(pending) = &mut self.pending
            && !std::mem::replace(&mut self.has_relay, true)
            && !pending.register(&Arc::new(WakeRelay(endpoint.clone(), number)).into())
        {
            self.waker.wake_by_ref();
        }
    }
}
