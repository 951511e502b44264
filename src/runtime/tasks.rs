//! Runs users' tasks on a core. A panic in a task ends only that task.
//!
//! A task's waker posts to the core's mailbox, and the event loop then wakes the task in glommio.
//! glommio's own wake from another thread can take 100 ms on a busy executor. The detour also lets
//! the loop serve its lanes whenever a task yields.

use std::cell::{Cell, RefCell};
use std::future::{Future, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use slab::Slab;

use super::core::{Core, unpark_own_core};
use super::executor::Executor;
use crate::transport::endpoint::{ControlMessage, CoreEndpoint};

type LocalFuture = Pin<Box<dyn Future<Output = ()>>>;

/// Creates a task's future on its core. Neither this function nor the future panics, except when
/// dropped.
pub(crate) type TaskStart = Box<dyn FnOnce(Rc<Core>) -> LocalFuture + Send>;

struct TaskWaker {
    endpoint: Arc<CoreEndpoint>,
    id: usize,
    is_posted: AtomicBool,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_posted.swap(true, Ordering::AcqRel) {
            unpark_own_core();
            self.endpoint.post(ControlMessage::Wake(self.id));
        }
    }
}

#[derive(Default)]
pub(super) struct Tasks {
    /// glommio's waker for each task.
    wakers: RefCell<Slab<Waker>>,
    is_cancelling: Cell<bool>,
}

impl Tasks {
    pub fn is_empty(&self) -> bool {
        self.wakers.borrow().is_empty()
    }

    pub fn start(self: &Rc<Self>, start: TaskStart, core: &Rc<Core>, executor: &Executor) {
        let id = self.wakers.borrow_mut().insert(Waker::noop().clone());
        let state = Arc::new(TaskWaker {
            endpoint: core.endpoint.clone(),
            id,
            is_posted: AtomicBool::new(false),
        });
        let (tasks, mut future) = (self.clone(), start(core.clone()));
        executor.spawn(async move {
            let executor_waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
            tasks.wakers.borrow_mut()[id] = executor_waker;
            let waker = Waker::from(state.clone());
            poll_fn(|_| {
                if tasks.is_cancelling.get() {
                    return Poll::Ready(());
                }
                state.is_posted.swap(false, Ordering::AcqRel);
                let poll = || future.as_mut().poll(&mut Context::from_waker(&waker));
                catch_unwind(AssertUnwindSafe(poll)).unwrap_or(Poll::Ready(()))
            })
            .await;
            state.is_posted.store(true, Ordering::Relaxed);
            drop_quietly(future);
            tasks.wakers.borrow_mut().remove(id);
            state.endpoint.tasks.fetch_sub(1, Ordering::Relaxed);
        });
    }

    /// Schedules a task. A late wake may reach the next task with this id, which is harmless.
    pub fn wake(&self, id: usize) {
        if let Some(waker) = self.wakers.borrow().get(id) {
            waker.wake_by_ref();
        }
    }

    /// Cancels every task. Each is dropped when it is next scheduled.
    pub fn cancel_all(&self) {
        self.is_cancelling.set(true);
        let wakers: Vec<Waker> = self
            .wakers
            .borrow()
            .iter()
            .map(|(_, w)| w.clone())
            .collect();
        wakers.into_iter().for_each(Waker::wake);
    }

    pub async fn wait_until_gone(&self) {
        while !self.is_empty() {
            futures_lite::future::yield_now().await;
        }
    }
}

/// Drops a user's value, and ignores a panic in its destructor.
pub(super) fn drop_quietly<T>(value: T) {
    let _ = catch_unwind(AssertUnwindSafe(|| drop(value)));
}
