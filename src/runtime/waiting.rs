//! The calls that wait for one core's flash reads and flushes. A call's place in this table is the
//! [`CallId`] by which its shard answers it.

use std::task::{Poll, Waker};

use slab::Slab;
use slabtier_shards::{Answer, CallId};

use crate::Item;
use crate::transport::endpoint::Request;

/// The result of a task's get: the item or a miss; or `None` if the get has to go on as a message.
pub(crate) type TaskResult = Option<Option<Item>>;

enum WaitingCall {
    Message(Request),
    /// A get by one of the core's own tasks, which needs no message. It has no waker if it was dropped.
    TaskGet(Option<Waker>),
    /// Such a get, until its task collects the result.
    Answered(TaskResult),
}

/// The shards bound how many calls can wait.
#[derive(Default)]
pub(super) struct WaitingCalls {
    calls: Slab<WaitingCall>,
    answered: usize,
}

impl WaitingCalls {
    /// Whether any call is still waiting for its shard.
    pub fn has_unanswered(&self) -> bool {
        self.calls.len() > self.answered
    }

    /// The id that the next call to be added will have.
    #[inline]
    pub fn next_id(&self) -> CallId {
        self.calls.vacant_key()
    }

    pub fn add_request(&mut self, request: Request) {
        self.calls.insert(WaitingCall::Message(request));
    }

    pub fn add_task_get(&mut self) {
        self.calls
            .insert(WaitingCall::TaskGet(Some(Waker::noop().clone())));
    }

    /// The request with `id`, or `None` if that call is a task's get.
    pub fn request(&mut self, id: CallId) -> Option<&mut Request> {
        match &mut self.calls[id] {
            WaitingCall::Message(request) => Some(request),
            _ => None,
        }
    }

    pub fn remove_request(&mut self, id: CallId) -> Option<Request> {
        match self.calls.remove(id) {
            WaitingCall::Message(request) => Some(request),
            _ => None,
        }
    }

    /// Stores the `answer` to a task's get, and returns the waker to wake.
    pub fn answer_task(&mut self, answer: Answer) -> Option<Waker> {
        let id = answer.call();
        self.finish_task_get(id, Item::from_lookup(answer.into_lookup()))
    }

    fn finish_task_get(&mut self, id: CallId, result: TaskResult) -> Option<Waker> {
        let call = std::mem::replace(&mut self.calls[id], WaitingCall::Answered(result));
        let WaitingCall::TaskGet(Some(waker)) = call else {
            self.calls.remove(id);
            return None;
        };
        self.answered += 1;
        Some(waker)
    }

    /// Takes the result of a task's get, or leaves `waker` to be woken for it.
    pub fn poll_task_get(&mut self, id: CallId, waker: &Waker) -> Poll<TaskResult> {
        match &mut self.calls[id] {
            WaitingCall::TaskGet(Some(stored)) => {
                stored.clone_from(waker);
                Poll::Pending
            }
            _ => Poll::Ready(self.cancel_task_get(id).0),
        }
    }

    /// Forgets a task's get. Returns its result and its waker, to be dropped once the table is not borrowed.
    pub fn cancel_task_get(&mut self, id: CallId) -> (TaskResult, Option<Waker>) {
        match &mut self.calls[id] {
            // The id stays taken until the shard has answered it.
            WaitingCall::TaskGet(waker) => (None, waker.take()),
            WaitingCall::Answered(result) => {
                let result = result.take();
                self.calls.remove(id);
                self.answered -= 1;
                (result, None)
            }
            WaitingCall::Message(_) => unreachable!("the id belongs to a task's get"),
        }
    }

    /// Ends every wait, because the core has stopped. Returns the requests to drop and the tasks to wake.
    pub fn abort_all(&mut self) -> (Vec<Request>, Vec<Waker>) {
        let (mut requests, mut wakers) = (Vec::new(), Vec::new());
        for id in self.calls.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            match self.calls[id] {
                WaitingCall::Message(_) => requests.extend(self.remove_request(id)),
                WaitingCall::TaskGet(_) => wakers.extend(self.finish_task_get(id, None)),
                WaitingCall::Answered(_) => {}
            }
        }
        (requests, wakers)
    }
}
