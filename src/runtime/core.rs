//! What one executor owns: its shards, and the requests that wait on them. On that
//! one thread, it is shared by the event loop and by the tasks that call their shards in place.

use std::cell::{Cell, RefCell, RefMut};
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};

use futures_lite::FutureExt;
use slabtier_shards::{PoolShares, Shard};

use super::pending_replies::PendingReplies;
use super::waiting::WaitingCalls;
use crate::transport::borrow::ShardHolder;
use crate::transport::endpoint::{CoreEndpoint, Request};
use crate::transport::lanes::Shards;
use crate::transport::router::Router;

/// How many calls a task may make in place before it must let the event loop run.
const CALLS_PER_TURN: usize = 256;

pub(crate) struct Core {
    pub router: Arc<Router>,
    pub endpoint: Arc<CoreEndpoint>,
    /// Empty while the shards are lent, and once the core has stopped.
    pub(super) shards: RefCell<Shards>,
    pub(super) holder: Cell<ShardHolder>,
    /// Requests that have been served, and whose replies are sent when the shards next change hands.
    pub(super) replies: Cell<Vec<Request>>,
    pub(super) waiting: RefCell<WaitingCalls>,
    calls_left: Cell<usize>,
    /// The version of the pool registry that the shards have applied.
    pub(super) pools_version: Cell<u64>,
    pub(super) state: Cell<LoopState>,
    /// The waker of the event loop, while the loop is parked.
    parked_waker: Cell<Option<Waker>>,
    /// The tasks that have yielded. `None` once the event loop has ended.
    pub(super) yielded: RefCell<Option<Vec<Waker>>>,
    pub(super) pending_replies: RefCell<PendingReplies>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LoopState {
    Running,
    /// The loop is awake, and has lent the shards.
    Lending,
    /// The loop is parked. A call in place must unpark it, since the call may leave it work.
    Parked,
    /// A panic came out of a shard, whose state can no longer be trusted.
    Poisoned,
}

thread_local! {
    static PARKED: Cell<Option<Rc<Core>>> = const { Cell::new(None) };
}

/// Unparks this thread's event loop, if it has a parked one, without the system calls of the doorbell.
pub(super) fn unpark_own_core() {
    let core = PARKED.try_with(Cell::take).ok().flatten();
    core.into_iter().for_each(|core| core.unpark());
}

/// Gives the shard numbered `number` the pools and sizes of `shares`.
pub(crate) fn apply_shares(shard: &mut Shard, number: usize, shares: &PoolShares) {
    if let Err(error) = shard.set_shares(shares) {
        tracing::error!(shard = number, %error, "a new pool has no address space, and takes no items");
    }
}

/// Poisons the core if it is dropped, which happens only in a panic.
struct PoisonGuard<'a>(&'a Core);

impl Drop for PoisonGuard<'_> {
    fn drop(&mut self) {
        self.0.poison();
    }
}

impl Core {
    pub(super) fn new(router: Arc<Router>, endpoint: Arc<CoreEndpoint>, shards: Shards) -> Self {
        let core = Self {
            pools_version: Cell::new(u64::MAX),
            pending_replies: RefCell::new(PendingReplies::new(endpoint.clone())),
            router,
            endpoint,
            shards: RefCell::new(shards),
            waiting: RefCell::default(),
            calls_left: Cell::new(CALLS_PER_TURN),
            state: Cell::new(LoopState::Running),
            parked_waker: Cell::new(None),
            yielded: RefCell::new(Some(Vec::new())),
            holder: Cell::new(ShardHolder::Executor),
            replies: Cell::default(),
        };
        core.sync_pools();
        core
    }

    /// Stops all use of the shards, after a panic.
    pub(super) fn poison(&self) {
        self.unpark();
        self.state.set(LoopState::Poisoned);
        self.calls_left.set(0);
        self.router.stop_direct_reads(&self.endpoint);
    }

    pub(super) fn is_poisoned(&self) -> bool {
        self.state.get() == LoopState::Poisoned
    }

    /// Parks the event loop until `woken`, or until a task on this thread needs the loop.
    pub(super) async fn park_loop(self: &Rc<Self>, woken: impl Future<Output = ()>) {
        self.state.set(LoopState::Parked);
        PARKED.set(Some(self.clone()));
        let unparked = poll_fn(|cx| match self.state.get() {
            LoopState::Parked => {
                self.parked_waker.set(Some(cx.waker().clone()));
                Poll::Pending
            }
            LoopState::Running | LoopState::Lending | LoopState::Poisoned => Poll::Ready(()),
        });
        unparked.or(woken).await;
        self.end_park();
    }

    pub(super) fn end_park(&self) {
        self.parked_waker.take();
        self.unpark();
        let _ = PARKED.try_with(Cell::take);
    }

    #[cold]
    fn unpark(&self) {
        if self.state.get() == LoopState::Parked {
            self.state.set(match self.holder.get() {
                ShardHolder::Lent => LoopState::Lending,
                _ => LoopState::Running,
            });
            self.endpoint.inbox.doorbell.disarm();
            self.parked_waker.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Has the event loop wake a task that yields. A task that woke itself could starve the lanes, or
    /// glommio's reactor.
    pub fn wake_after_round(&self, waker: &Waker) {
        self.unpark();
        match &mut *self.yielded.borrow_mut() {
            Some(wakers) => wakers.push(waker.clone()),
            None => waker.wake_by_ref(),
        }
    }

    /// The replies that this core's tasks wait for. This unparks the event loop, which may have to watch for one.
    #[inline]
    pub fn pending_replies(&self) -> RefMut<'_, PendingReplies> {
        if self.state.get() == LoopState::Parked {
            self.unpark();
        }
        self.pending_replies.borrow_mut()
    }

    /// Calls `shard` in place, if it is here and running. `call` must not run users' code.
    #[inline(always)]
    pub fn with_shard<T>(&self, shard: usize, call: impl FnOnce(&mut Shard) -> T) -> Option<T> {
        if self.state.get() != LoopState::Running && !self.resume() {
            return None;
        }
        let mut shards = self.shards.borrow_mut();
        let shard = shards.get_mut(shard)?.as_deref_mut()?;
        let poison = PoisonGuard(self);
        let result = call(shard);
        std::mem::forget(poison);
        Some(result)
    }

    /// Gets the shards back for a task. False if they cannot be used.
    #[cold]
    fn resume(&self) -> bool {
        self.unpark();
        self.take_shards(ShardHolder::Executor);
        !self.is_poisoned()
    }

    /// Applies to the shards any change of the pools or of the cache's size.
    #[inline]
    pub fn sync_pools(&self) {
        let version = self.router.pools.version();
        if self.pools_version.replace(version) != version {
            self.apply_pools();
        }
    }

    #[cold]
    fn apply_pools(&self) {
        // A pool that is added in between is left for the next version.
        let (pools, shares) = (self.router.pools.pools(), self.router.pools.shares());
        for shard in 0..self.router.shards.len() {
            self.with_shard(shard, |state| apply_shares(state, shard, &shares));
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

    /// Gives the tasks a new allowance of calls. True if they have made any since the last round.
    pub(super) fn start_turn(&self) -> bool {
        self.calls_left.replace(CALLS_PER_TURN) != CALLS_PER_TURN
    }

    /// Counts one call in place, unless the task should yield first. A later [`count_calls`](Self::count_calls)
    /// then says so too.
    #[inline(always)]
    pub fn try_count_call(&self) -> bool {
        let left = self.calls_left.get().checked_sub(1);
        left.inspect(|&left| self.calls_left.set(left)).is_some()
    }

    /// Counts `calls` calls in place. True if the task should yield first.
    #[inline(always)]
    pub fn count_calls(&self, calls: usize) -> bool {
        let (left, is_turn_over) = self.calls_left.get().overflowing_sub(calls);
        self.calls_left
            .set(if is_turn_over { CALLS_PER_TURN } else { left });
        is_turn_over
    }
}
