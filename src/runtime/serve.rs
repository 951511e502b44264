//! Running calls on a core's shards: messages from the lanes, the calls of the core's own tasks, and the
//! answers that end their waits for flash.

use std::pin::Pin;
use std::task::{Context, Poll};

use slabtier_shards::{Answer, CallError, CallId, Key, Lookup, Op, Shard};

use super::core::Core;
use super::waiting::TaskResult;
use crate::transport::endpoint::Request;
use crate::transport::lanes::Pending;
use crate::transport::message::{Envelope, Message, MessageKind};

impl Core {
    /// Serves a batch in three passes, so that its cache misses overlap.
    pub(super) fn serve_batch(&self, requests: &mut Vec<Request>) {
        if requests.len() > 1 {
            for prefetch in [Shard::prefetch_line, Shard::prefetch_item] {
                for request in requests
                    .iter()
                    .filter(|r| !matches!(r.kind, MessageKind::GetMany))
                {
                    self.with_shard(request.shard.into(), |shard| {
                        prefetch(shard, request.pool, request.hash)
                    });
                }
            }
        }
        for mut request in requests.drain(..) {
            let serve = |request: &mut Request| request.is_abandoned() || self.execute(request);
            match self.guard_write(&mut request, serve) {
                true => self.reply(request),
                false => self.waiting.borrow_mut().add_request(request),
            }
        }
    }

    /// Runs `serve`, which starts by checking whether the request was abandoned. If the request may write,
    /// direct reads that follow its drop are kept behind it.
    #[inline]
    fn guard_write(&self, request: &mut Request, serve: impl FnOnce(&mut Request) -> bool) -> bool {
        let barrier = &self.router.shards[usize::from(request.shard)].barrier;
        match self.router.settings.has_direct_reads && request.kind.may_write() {
            true => barrier.during_write(|| serve(request)),
            false => serve(request),
        }
    }

    /// Sets the reply of `message`. False if the message must instead be the next call to wait.
    #[inline]
    fn execute(&self, message: &mut Message) -> bool {
        let id = self.waiting.borrow().next_id();
        let is_done = self.with_shard(message.shard.into(), |shard| {
            // The caller's earlier hits come before its call.
            shard.apply_hits();
            message.execute(shard, id)
        });
        is_done != Some(false)
    }

    /// Serves a message of one of this core's tasks. If the message has to wait, returns what to await.
    pub fn serve_own(&self, mut envelope: Envelope) -> Result<Envelope, Pending<Message>> {
        if self.execute(envelope.contents()) {
            return Ok(envelope);
        }
        let (pending, request) = envelope.split();
        self.waiting.borrow_mut().add_request(request);
        Err(pending)
    }

    /// Starts a get for one of this core's tasks, without a message. `None` if this core cannot serve
    /// `shard`. If the get has to wait for a read, returns that as the error.
    #[inline]
    pub fn start_get(&self, shard: usize, key: Key<'_>) -> Option<Result<Lookup, FlashGet<'_>>> {
        let id = self.waiting.borrow().next_id();
        Some(
            match self.with_shard(shard, |shard| shard.execute(id, Op::Get(key)))? {
                Err(CallError::Waiting) => {
                    self.waiting.borrow_mut().add_task_get();
                    Err(FlashGet {
                        core: self,
                        id: Some(id),
                    })
                }
                lookup => Ok(lookup),
            },
        )
    }

    /// Ends the waits that `shard` has answered, and returns how many answers there were.
    pub(super) fn deliver_answers(&self, shard: usize) -> usize {
        let mut count = 0;
        while let Some(answer) = self.with_shard(shard, Shard::next_answer).flatten() {
            count += 1;
            self.deliver(shard, answer);
        }
        count
    }

    fn deliver(&self, number: usize, answer: Answer) {
        let (mut waiting, id) = (self.waiting.borrow_mut(), answer.call());
        let Some(request) = waiting.request(id) else {
            let waker = waiting.answer_task(answer);
            drop(waiting);
            return waker.into_iter().for_each(|waker| waker.wake());
        };
        let is_done = self.guard_write(request, |request| {
            let is_abandoned = request.is_abandoned();
            self.with_shard(number, |shard| request.deliver(shard, answer, is_abandoned))
                != Some(false)
        });
        let request = is_done.then(|| waiting.remove_request(id)).flatten();
        drop(waiting);
        request.into_iter().for_each(|request| self.reply(request));
    }
}

/// A get by one of a core's tasks that waits for a flash read on the same core.
pub(crate) struct FlashGet<'a> {
    core: &'a Core,
    /// `None` once the result has been taken.
    id: Option<CallId>,
}

impl Future for FlashGet<'_> {
    type Output = TaskResult;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<TaskResult> {
        let id = self.id.expect("polled after it was ready");
        let result = self.core.waiting.borrow_mut().poll_task_get(id, cx.waker());
        self.id.take_if(|_| result.is_ready());
        result
    }
}

impl Drop for FlashGet<'_> {
    fn drop(&mut self) {
        let cancelled = self
            .id
            .map(|id| self.core.waiting.borrow_mut().cancel_task_get(id));
        drop(cancelled);
    }
}
