//! The jobs that the flush executor has, and the calls to `flush` that wait for writes.
//!
//! Both are numbered from the same sequence as the changes that the engines queue.

use std::collections::VecDeque;

use super::answers::AnswerQueue;
use crate::call::{AnswerContent, Waiter};

const MAX_FLUSH_WAITERS: usize = 64;

struct SentJob {
    id: u64,
    /// The flush executor has reported that the device is holding the job up.
    is_overdue: bool,
}

#[derive(Default)]
pub(super) struct JobQueue {
    /// Oldest first.
    sent: VecDeque<SentJob>,
    /// Each flush with its sequence number, oldest first.
    flushes: VecDeque<(u64, Waiter)>,
}

impl JobQueue {
    pub fn is_idle(&self) -> bool {
        self.sent.is_empty()
    }

    pub fn add(&mut self, id: u64) {
        self.sent.push_back(SentJob {
            id,
            is_overdue: false,
        });
    }

    pub fn remove(&mut self, id: u64) {
        self.sent.retain(|job| job.id != id);
    }

    pub fn mark_overdue(&mut self, id: u64) {
        (self.sent.iter_mut()).for_each(|job| job.is_overdue |= job.id == id);
    }

    pub fn has_overdue_job(&self) -> bool {
        self.sent.iter().any(|job| job.is_overdue)
    }

    pub fn has_room_for_flush(&self) -> bool {
        self.flushes.len() < MAX_FLUSH_WAITERS
    }

    pub fn add_flush(&mut self, sequence: u64, waiter: Waiter) {
        self.flushes.push_back((sequence, waiter));
    }

    /// Answers the flushes that came before the change numbered `oldest_unwritten`; or all flushes, if
    /// every change has been written.
    pub fn answer_flushes(&mut self, oldest_unwritten: Option<u64>, answers: &mut AnswerQueue) {
        while let Some(&(sequence, waiter)) = self.flushes.front()
            && oldest_unwritten.is_none_or(|oldest| oldest > sequence)
        {
            self.flushes.pop_front();
            answers.push(waiter, AnswerContent::Flushed);
        }
    }
}
