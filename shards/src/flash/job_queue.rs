//! The jobs that the flush executor has, and the calls to `flush` that wait for writes.
//!
//! Both are numbered from the same sequence as the changes that the engines queue.

use std::collections::VecDeque;

use super::answers::AnswerQueue;
use super::health::OVERDUE_TICKS;
use super::heartbeat::{FlusherActivity, HeartbeatMonitor};
use crate::call::{AnswerContent, Waiter};

const MAX_FLUSH_WAITERS: usize = 64;

struct SentJob {
    id: u64,
    /// How long the device is known to have held the job up.
    age_ticks: u32,
}

#[derive(Default)]
pub(super) struct JobQueue {
    /// Oldest first.
    sent: VecDeque<SentJob>,
    /// Each flush with its sequence number, oldest first.
    flushes: VecDeque<(u64, Waiter)>,
    flusher: HeartbeatMonitor,
}

impl JobQueue {
    pub fn is_idle(&self) -> bool {
        self.sent.is_empty()
    }

    pub fn add(&mut self, id: u64) {
        self.sent.push_back(SentJob { id, age_ticks: 0 });
    }

    pub fn remove(&mut self, id: u64) {
        self.sent.retain(|job| job.id != id);
    }

    pub fn watch(&mut self, flusher: HeartbeatMonitor) {
        self.flusher = flusher;
    }

    pub fn mark_overdue(&mut self, id: u64) {
        if let Some(job) = self.sent.iter_mut().find(|job| job.id == id) {
            job.age_ticks = job.age_ticks.max(OVERDUE_TICKS);
        }
    }

    /// Adds a tick to the age of each job that the device is holding up, and returns the greatest age.
    /// Until a job is overdue, a flush executor that is running times that job itself.
    pub fn age(&mut self) -> u32 {
        let activity = self.flusher.look();
        let add_tick = |job: &mut SentJob| {
            job.age_ticks += u32::from(match activity {
                FlusherActivity::Blocked => true,
                FlusherActivity::Running => job.age_ticks >= OVERDUE_TICKS,
                FlusherActivity::Away => false,
            });
            job.age_ticks
        };
        self.sent.iter_mut().map(add_tick).fold(0, u32::max)
    }

    pub fn has_overdue_job(&self) -> bool {
        self.sent.iter().any(|job| job.age_ticks >= OVERDUE_TICKS)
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
