//! The executor's side of [borrowing](crate::transport::borrow): lending its shards, and taking them back.

use std::time::Duration;

use slabtier_shards::Clock;

use super::Core;
use super::core::State;
use crate::transport::borrow::Custody;
use crate::transport::endpoint::Request;
use crate::transport::lanes::LentShards;

impl Core {
    /// Lends the shards, unless direct calls are off or a task holds one of their items. The loop
    /// will run again by itself within `timeout`, if there is one.
    pub(super) fn lend(&self, timeout: Option<Duration>) {
        let may_lend = self.router.settings.has_direct_reads && self.state.get() == State::Running;
        let shards = may_lend.then(|| LentShards::lend(&mut self.shards.borrow_mut()));
        let Some(shards) = shards.flatten() else {
            return self.keep(Custody::Kept);
        };
        let runs_by_millis = match timeout {
            None => u64::MAX,
            Some(Duration::ZERO) => 0,
            Some(time) => self.router.clock.rough_millis() + time.as_millis() as u64,
        };
        let mut loan = self.endpoint.lender.lock();
        loan.shards = Some(shards);
        (loan.budget_version, loan.runs_by_millis) = (self.budget_version.get(), runs_by_millis);
        drop(loan);
        self.state.set(State::Lending);
        self.set_custody(Custody::Lent);
    }

    /// Makes sure that the shards are here, which waits for any borrower to end its call. `custody`
    /// tells later borrowers whether waiting for the shards is worth it.
    #[inline]
    pub(super) fn keep(&self, custody: Custody) {
        if self.custody.get() != custody {
            self.change_custody(custody);
        }
    }

    fn change_custody(&self, custody: Custody) {
        let was_lent = self.custody.get() == Custody::Lent;
        self.set_custody(custody);
        if !was_lent {
            return;
        }
        let mut loan = self.endpoint.lender.lock();
        let shards = loan.shards.take().expect("borrowers leave the shards");
        self.shards.replace(shards.take_back());
        match self.state.get() {
            _ if loan.has_panicked => self.state.set(State::Poisoned),
            State::Lending => self.state.set(State::Running),
            _ => {}
        }
    }

    fn set_custody(&self, custody: Custody) {
        self.custody.set(custody);
        self.endpoint.lender.set_custody(custody);
        // A reply wakes its caller, which can run any code.
        let mut replies = self.replies.take();
        replies.clear();
        self.replies.set(replies);
    }

    /// Sends the reply to `request`. If the shards are about to be lent, that waits until they are:
    /// the caller's thread may take this one's processor, and would find its next call shut out.
    #[inline]
    pub(super) fn reply(&self, request: Request) {
        if matches!(self.custody.get(), Custody::Round | Custody::Reading) {
            let mut replies = self.replies.take();
            replies.push(request);
            self.replies.set(replies);
        }
    }
}
