//! What one executor owns: its shards, and the requests that wait on them. It is shared, on that
//! one thread, by the loop that drives it and by the tasks that call it in place.

use std::cell::{Cell, RefCell, RefMut};
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};

use futures_lite::FutureExt;
use slab::Slab;
use slabtier_shards::Shard;

use super::pending_replies::PendingReplies;
use crate::transport::borrow::Custody;
use crate::transport::endpoint::{CoreEndpoint, Request};
use crate::transport::lanes::Shards;
use crate::transport::router::Router;

/// In-place calls that a task may make before it must let the lanes have a turn.
const CALLS_PER_TURN: usize = 256;

pub(crate) struct Core {
    pub router: Arc<Router>,
    pub endpoint: Arc<CoreEndpoint>,
    /// Empty while they are lent, and once the core has stopped.
    pub(super) shards: RefCell<Shards>,
    pub(super) custody: Cell<Custody>,
    /// Requests that have been served, and are answered when the custody next changes.
    pub(super) replies: Cell<Vec<Request>>,
    /// By ticket. The shards bound how many there are.
    pub(super) waiting: RefCell<Slab<Request>>,
    calls_left: Cell<usize>,
    /// The version of the budget that the shards have.
    pub(super) budget_version: Cell<u64>,
    pub(super) state: Cell<State>,
    /// The waker of the loop, while that rests.
    resting: Cell<Option<Waker>>,
    /// Until the loop ends: the tasks that have given way.
    pub(super) giving_way: RefCell<Option<Vec<Waker>>>,
    pub(super) pending_replies: RefCell<PendingReplies>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Running,
    /// The loop is awake, and has lent the shards.
    Lending,
    /// The loop is parked, and must be told of a call in place, which may leave it work.
    Resting,
    /// A panic came out of a shard, whose state can no longer be trusted.
    Poisoned,
}

thread_local! {
    static RESTING: Cell<Option<Rc<Core>>> = const { Cell::new(None) };
}

/// Ends the rest of this thread's loop, if it has one, without the system calls of its doorbell.
pub(super) fn rouse_own_core() {
    let core = RESTING.try_with(Cell::take).ok().flatten();
    core.into_iter().for_each(|core| core.rouse());
}

/// Poisons the core unless it is forgotten.
struct Poison<'a>(&'a Core);

impl Drop for Poison<'_> {
    fn drop(&mut self) {
        self.0.poison();
    }
}

impl Core {
    pub(super) fn new(router: Arc<Router>, endpoint: Arc<CoreEndpoint>, shards: Shards) -> Self {
        let core = Self {
            budget_version: Cell::new(u64::MAX),
            pending_replies: RefCell::new(PendingReplies::new(endpoint.clone())),
            router,
            endpoint,
            shards: RefCell::new(shards),
            waiting: RefCell::default(),
            calls_left: Cell::new(CALLS_PER_TURN),
            state: Cell::new(State::Running),
            resting: Cell::new(None),
            giving_way: RefCell::new(Some(Vec::new())),
            custody: Cell::new(Custody::Kept),
            replies: Cell::default(),
        };
        core.sync_pools();
        core
    }

    /// Stops all use of the shards, after a panic.
    pub(super) fn poison(&self) {
        self.rouse();
        self.state.set(State::Poisoned);
        self.calls_left.set(0);
        self.router.stop_direct_reads(&self.endpoint);
    }

    pub(super) fn is_poisoned(&self) -> bool {
        self.state.get() == State::Poisoned
    }

    /// For the loop: waits until `woken`, or until something on this thread needs it.
    pub(super) async fn rest(self: &Rc<Self>, woken: impl Future<Output = ()>) {
        self.state.set(State::Resting);
        RESTING.set(Some(self.clone()));
        let roused = poll_fn(|cx| match self.state.get() {
            State::Resting => {
                self.resting.set(Some(cx.waker().clone()));
                Poll::Pending
            }
            State::Running | State::Lending | State::Poisoned => Poll::Ready(()),
        });
        roused.or(woken).await;
        self.end_rest();
    }

    pub(super) fn end_rest(&self) {
        self.resting.take();
        self.rouse();
        let _ = RESTING.try_with(Cell::take);
    }

    #[cold]
    fn rouse(&self) {
        if self.state.get() == State::Resting {
            self.state.set(match self.custody.get() {
                Custody::Lent => State::Lending,
                _ => State::Running,
            });
            self.endpoint.inbox.doorbell.disarm();
            self.resting.take().into_iter().for_each(Waker::wake);
        }
    }

    /// For a task that gives way. One that woke itself could keep the lanes or glommio's reactor from
    /// having their turn.
    pub fn wake_after_round(&self, waker: &Waker) {
        self.rouse();
        match &mut *self.giving_way.borrow_mut() {
            Some(wakers) => wakers.push(waker.clone()),
            None => waker.wake_by_ref(),
        }
    }

    /// What its tasks have sent. The loop is told, since it may be left work.
    #[inline]
    pub fn pending_replies(&self) -> RefMut<'_, PendingReplies> {
        if self.state.get() == State::Resting {
            self.rouse();
        }
        self.pending_replies.borrow_mut()
    }

    /// Calls `shard` in place, if it is here and running. `call` must not run users' code.
    #[inline(always)]
    pub fn with_shard<T>(&self, shard: usize, call: impl FnOnce(&mut Shard) -> T) -> Option<T> {
        if self.state.get() != State::Running && !self.resume() {
            return None;
        }
        let mut shards = self.shards.borrow_mut();
        let shard = shards.get_mut(shard)?.as_deref_mut()?;
        let poison = Poison(self);
        let result = call(shard);
        std::mem::forget(poison);
        Some(result)
    }

    /// Gets the shards back for a task. False if they cannot be used.
    #[cold]
    fn resume(&self) -> bool {
        self.rouse();
        self.keep(Custody::Kept);
        !self.is_poisoned()
    }

    /// Has the shards take up any change of the pools or of the cache's size.
    #[inline]
    pub fn sync_pools(&self) {
        let version = self.router.pools.version();
        if self.budget_version.replace(version) != version {
            self.apply_budget();
        }
    }

    #[cold]
    fn apply_budget(&self) {
        // A pool that is added in between is left for the next version.
        let (pools, shares) = (self.router.pools.pools(), self.router.pools.shares());
        for shard in 0..self.router.shards.len() {
            if let Some(Err(error)) = self.with_shard(shard, |shard| shard.set_shares(&shares)) {
                tracing::error!(shard, %error, "a new pool has no address space, and takes no items");
            }
            for pool in pools
                .iter()
                .filter(|pool| pool.readers[shard].get().is_none())
            {
                if let Some(Some(reader)) = self.with_shard(shard, |shard| shard.reader(pool.id)) {
                    pool.readers[shard].get_or_init(|| reader);
                }
            }
        }
    }

    /// Notes that the lanes have had their turn. True if tasks have made calls since the last.
    pub(super) fn start_turn(&self) -> bool {
        self.calls_left.replace(CALLS_PER_TURN) != CALLS_PER_TURN
    }

    /// Books one in-place call, unless the task should yield first. A later [`spend`](Self::spend)
    /// then says so too.
    #[inline(always)]
    pub fn try_spend(&self) -> bool {
        let left = self.calls_left.get().checked_sub(1);
        left.inspect(|&left| self.calls_left.set(left)).is_some()
    }

    /// Books `calls` in-place calls. True if the task should yield first.
    #[inline(always)]
    pub fn spend(&self, calls: usize) -> bool {
        let (left, is_spent) = self.calls_left.get().overflowing_sub(calls);
        self.calls_left
            .set(if is_spent { CALLS_PER_TURN } else { left });
        is_spent
    }
}
