//! What a core's tasks are waiting for from other threads: above all, the messages that they have sent.
//!
//! A wake from another core costs both cores more than a DRAM hit does, and so does waiting for each
//! cache line in turn. So the loop sends gets in batches, looks for the replies itself and fetches
//! them together. It leaves a waker only with a reply that takes long, or before it parks.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use slab::Slab;

use super::core::rouse_own_core;
use crate::transport::endpoint::{ControlMessage, CoreEndpoint, Request};
use crate::transport::lanes::Pending;
use crate::transport::message::{Envelope, Message};
use crate::transport::router::Router;

const MAX_UNSENT: usize = 64;
const ROUNDS_OF_LOOKING: u64 = 1024;
/// Replies mostly come in order, and a look at one that is being written slows its writer. So most
/// rounds stop at the first that is not back.
const ROUNDS_PER_WHOLE_LOOK: u64 = 4;

struct Errand {
    /// `None` for a wait that is not for a message.
    pending: Option<Pending<Message>>,
    waker: Waker,
    /// A second relay in place of the first could miss the reply.
    has_relay: bool,
}

/// Has a core's loop wake a task. glommio notices a wake from another thread only in its reactor,
/// and its wakers are not safe to drop there while their task ends, so they stay on the core.
struct Relay(Arc<CoreEndpoint>, usize);

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        rouse_own_core();
        self.0.post(ControlMessage::Pass(self.1));
    }
}

pub(crate) struct PendingReplies {
    endpoint: Arc<CoreEndpoint>,
    pending_replies: Slab<Errand>,
    /// Those that the loop looks for, oldest first, each with the last round of that. A number that
    /// has been reused is there twice, which costs a needless wake.
    looked_for: Vec<(usize, u64)>,
    /// Each with the number of the core that it is for.
    unsent: Vec<(usize, Option<Request>)>,
    rounds: u64,
    /// The loop has ended, so tasks wake themselves until their replies are there.
    has_stopped: bool,
}

impl PendingReplies {
    pub(super) fn new(endpoint: Arc<CoreEndpoint>) -> Self {
        Self {
            endpoint,
            pending_replies: Slab::new(),
            looked_for: Vec::new(),
            unsent: Vec::new(),
            rounds: 0,
            has_stopped: false,
        }
    }

    /// Keeps a get for the next round, if others are out. Otherwise it is best sent at once.
    #[inline]
    pub fn defer(&mut self, core: usize, request: Request) -> Result<(), Request> {
        if self.looked_for.is_empty() || self.unsent.len() == MAX_UNSENT {
            return Err(request);
        }
        self.unsent.push((core, Some(request)));
        Ok(())
    }

    /// Takes `pending` over until the returned number is [removed](Self::remove). The loop looks
    /// for it if it `comes_soon`.
    #[inline]
    pub fn add(&mut self, pending: Pending<Message>, waker: &Waker, comes_soon: bool) -> usize {
        let number = self.insert(Some(pending), waker);
        match (self.has_stopped, comes_soon) {
            (true, _) => waker.wake_by_ref(),
            (_, true) => self
                .looked_for
                .push((number, self.rounds + ROUNDS_OF_LOOKING)),
            (_, false) => self.pending_replies[number].leave_relay(&self.endpoint, number),
        }
        number
    }

    #[inline]
    fn insert(&mut self, pending: Option<Pending<Message>>, waker: &Waker) -> usize {
        self.pending_replies.insert(Errand {
            pending,
            waker: waker.clone(),
            has_relay: false,
        })
    }

    #[inline]
    pub fn poll(&mut self, number: usize, cx: &mut Context<'_>) -> Poll<Envelope> {
        let errand = &mut self.pending_replies[number];
        if let Some(pending) = errand.pending.as_mut().filter(|pending| pending.is_done()) {
            return Pin::new(pending).poll(cx);
        }
        self.await_wake(number, cx.waker());
        Poll::Pending
    }

    /// What to leave with another thread in place of `waker`, for any other wait. The caller keeps
    /// its `number`, and removes that.
    pub fn relay(&mut self, number: &mut Option<usize>, waker: &Waker) -> Waker {
        let number = *number.get_or_insert_with(|| self.insert(None, waker));
        self.await_wake(number, waker);
        Arc::new(Relay(self.endpoint.clone(), number)).into()
    }

    #[inline]
    fn await_wake(&mut self, number: usize, waker: &Waker) {
        match self.has_stopped {
            true => waker.wake_by_ref(),
            false => self.pending_replies[number].waker.clone_from(waker),
        }
    }

    /// Returns what is to be dropped once this is no longer borrowed.
    #[inline]
    pub fn remove(&mut self, number: usize) -> impl Sized + use<> {
        self.pending_replies.remove(number)
    }

    pub(super) fn wake(&self, number: usize) {
        if let Some(errand) = self.pending_replies.get(number) {
            errand.waker.wake_by_ref();
        }
    }

    /// Sends what waits, as far as the lanes have room, and returns whether any had.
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

    /// Whether a lane was too full for any. Nothing says when that changes.
    pub(super) fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// Wakes the tasks whose replies are back, and returns whether there were any. Before the loop
    /// parks, it leaves wakers with all the rest.
    pub(super) fn look(&mut self, will_park: bool) -> bool {
        self.rounds += 1;
        let is_whole = will_park || self.rounds.is_multiple_of(ROUNDS_PER_WHOLE_LOOK);
        let (mut has_woken, mut goes_on) = (false, true);
        self.looked_for.retain(|&(number, last_round)| {
            let Some(errand) = self.pending_replies.get_mut(number) else {
                return false;
            };
            if let Some(message) = errand
                .pending
                .as_mut()
                .filter(|_| goes_on)
                .and_then(Pending::peek)
            {
                message.prefetch();
                errand.waker.wake_by_ref();
                has_woken = true;
                return false;
            }
            goes_on = is_whole;
            let gives_up = will_park || self.rounds >= last_round;
            if gives_up {
                errand.leave_relay(&self.endpoint, number);
            }
            !gives_up
        });
        has_woken
    }

    /// Has every task look for itself from now on, and returns the gets that will not be sent.
    pub(super) fn stop(&mut self, router: &Router) -> impl Sized + use<> {
        self.send(router);
        self.has_stopped = true;
        self.looked_for.clear();
        self.pending_replies
            .iter()
            .for_each(|(_, errand)| errand.waker.wake_by_ref());
        std::mem::take(&mut self.unsent)
    }
}

impl Errand {
    fn leave_relay(&mut self, endpoint: &Arc<CoreEndpoint>, number: usize) {
        if let Some(pending) = &mut self.pending
            && !std::mem::replace(&mut self.has_relay, true)
            && !pending.register(&Arc::new(Relay(endpoint.clone(), number)).into())
        {
            self.waker.wake_by_ref();
        }
    }
}
