//! The waits that have ended, until their calls collect them.
//!
//! Delivering one answer can run a write. The answers that are queued behind it must then not
//! return the value that the write has replaced, so they are turned into retries.

use std::collections::VecDeque;

use crate::call::{Answer, AnswerContent, Waiter};
use crate::item::key::KeyHash;

#[derive(Default)]
pub(super) struct AnswerQueue(VecDeque<Answer>);

impl AnswerQueue {
    pub fn push(&mut self, waiter: Waiter, content: AnswerContent) {
        self.0.push_back(Answer { waiter, content });
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Answer> {
        self.0.pop_front()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Turns the answers about the keys whose hash `is_outdated` into retries.
    #[inline]
    pub fn invalidate(&mut self, is_outdated: impl Fn(KeyHash) -> bool) {
        for Answer { content, .. } in &mut self.0 {
            if matches!(content, AnswerContent::Item(hash, _) if is_outdated(*hash)) {
                *content = AnswerContent::Retry;
            }
        }
    }
}
