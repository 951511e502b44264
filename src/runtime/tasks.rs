//! Runs users' tasks on a core. A panic in a task ends only that task.
//!
//! A task's waker posts to the core's mailbox. The event loop then wakes the task in glommio, or on the
//! portable backend polls the task itself. glommio's own wake from another thread can take 100 ms on a busy
//! executor. The detour also lets the loop serve its lanes whenever a task yields.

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

struct CoreTask {
    /// `None` once the task has ended.
    future: RefCell<Option<LocalFuture>>,
    state: Arc<TaskWaker>,
    waker: Waker,
    /// glommio's waker for the task. `None` on the portable backend.
    executor_waker: RefCell<Option<Waker>>,
}

#[derive(Default)]
pub(super) struct Tasks {
    tasks: RefCell<Slab<Rc<CoreTask>>>,
    /// The tasks that the event loop has to poll itself.
    ready: Cell<Vec<Rc<CoreTask>>>,
    is_cancelling: Cell<bool>,
}

impl Tasks {
    pub fn is_empty(&self) -> bool {
        self.tasks.borrow().is_empty()
    }

    /// Starts a task, and polls it once.
    pub fn start(self: &Rc<Self>, start: TaskStart, core: &Rc<Core>, executor: &Executor) {
        let state = Arc::new(TaskWaker {
            endpoint: core.endpoint.clone(),
            id: self.tasks.borrow().vacant_key(),
            is_posted: AtomicBool::new(false),
        });
        let task = Rc::new(CoreTask {
            future: RefCell::new(Some(start(core.clone()))),
            waker: state.clone().into(),
            state,
            executor_waker: RefCell::new(None),
        });
        self.tasks.borrow_mut().insert(task.clone());
        let Some(reactor) = executor.reactor() else {
            _ = self.poll(&task);
            return;
        };
        let tasks = self.clone();
        reactor.spawn(poll_fn(move |cx| {
            task.executor_waker
                .borrow_mut()
                .get_or_insert_with(|| cx.waker().clone());
            tasks.poll(&task)
        }));
    }

    fn poll(&self, task: &CoreTask) -> Poll<()> {
        if let Some(future) = task
            .future
            .borrow_mut()
            .as_mut()
            .filter(|_| !self.is_cancelling.get())
        {
            task.state.is_posted.swap(false, Ordering::AcqRel);
            let poll = || future.as_mut().poll(&mut Context::from_waker(&task.waker));
            if let Ok(Poll::Pending) = catch_unwind(AssertUnwindSafe(poll)) {
                return Poll::Pending;
            }
        }
        self.end(task);
        task.executor_waker.take();
        Poll::Ready(())
    }

    fn end(&self, task: &CoreTask) {
        let future = task
            .future
            .try_borrow_mut()
            .ok()
            .and_then(|mut future| future.take());
        if let Some(future) = future {
            task.state.is_posted.store(true, Ordering::Relaxed);
            drop_quietly(future);
            self.tasks.borrow_mut().remove(task.state.id);
            task.state.endpoint.tasks.fetch_sub(1, Ordering::Relaxed);
        }
    }

    /// Schedules a task. A late wake may reach the next task with this id, which is harmless.
    pub fn wake(&self, id: usize) {
        let Some(task) = self.tasks.borrow().get(id).cloned() else {
            return;
        };
        if let Some(waker) = &*task.executor_waker.borrow() {
            return waker.wake_by_ref();
        }
        let mut ready = self.ready.take();
        ready.push(task);
        self.ready.set(ready);
    }

    /// Lets the tasks that have been scheduled run.
    pub async fn run_scheduled(&self, executor: &Executor) {
        let mut ready = self.ready.take();
        ready.drain(..).for_each(|task| _ = self.poll(&task));
        self.ready.set(ready);
        if executor.reactor().is_some() {
            futures_lite::future::yield_now().await;
        }
    }

    /// Drops every task. A task that is being polled now is dropped when it is next scheduled.
    pub fn cancel_all(&self) {
        self.is_cancelling.set(true);
        let tasks: Vec<Rc<CoreTask>> = self
            .tasks
            .borrow()
            .iter()
            .map(|(_, task)| task.clone())
            .collect();
        for task in tasks {
            self.end(&task);
            // glommio frees its own part of a task when that next runs.
            task.executor_waker.take().into_iter().for_each(Waker::wake);
        }
    }
}

/// Drops a user's value, and ignores a panic in its destructor.
pub(crate) fn drop_quietly<T>(value: T) {
    let _ = catch_unwind(AssertUnwindSafe(|| drop(value)));
}
