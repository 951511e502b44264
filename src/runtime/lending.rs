//! The executor's side of [borrowing](crate::transport::borrow): lending its shards, and taking them back.

use std::time::Duration;

use slabtier_shards::Clock;

use super::Core;
use super::core::LoopState;
use crate::transport::borrow::ShardHolder;
use crate::transport::endpoint::Request;
use crate::transport::lanes::LentShards;

impl Core {
    /// Lends the shards, unless direct calls are off or a task holds one of their items. The loop
    /// will run again by itself within `timeout`, if there is one.
    pub(super) fn lend(&self, timeout: Option<Duration>) {
        let may_lend =
            self.router.settings.has_direct_reads && self.state.get() == LoopState::Running;
        let shards = may_lend.then(|| LentShards::lend(&mut self.shards.borrow_mut()));
        let Some(shards) = shards.flatten() else {
            return self.take_shards(ShardHolder::Executor);
        };
        let runs_by_millis = match timeout {
            None => u64::MAX,
            Some(Duration::ZERO) => 0,
            Some(time) => self.router.clock.rough_millis() + time.as_millis() as u64,
        };
        let mut loan = self.endpoint.lender.lock();
        loan.shards = Some(shards);
        (loan.pools_version, loan.runs_by_millis) = (self.pools_version.get(), runs_by_millis);
        drop(loan);
        self.state.set(LoopState::Lending);
        self.set_holder(ShardHolder::Lent);
    }

    /// Makes sure that the shards are here, which waits for any borrower to end its call. `holder`
    /// tells later borrowers whether waiting for the shards is worthwhile.
    #[inline]
    pub(super) fn take_shards(&self, holder: ShardHolder) {
        if self.holder.get() != holder {
            self.change_holder(holder);
        }
    }

    fn change_holder(&self, holder: ShardHolder) {
        let was_lent = self.holder.get() == ShardHolder::Lent;
        self.set_holder(holder);
        if !was_lent {
            return;
        }
        let mut loan = self.endpoint.lender.lock();
        let shards = loan.shards.take().expect("borrowers leave the shards");
        self.shards.replace(shards.take_back());
        match self.state.get() {
            _ if loan.has_panicked => self.state.set(LoopState::Poisoned),
            LoopState::Lending => self.state.set(LoopState::Running),
            _ => {}
        }
    }

    fn set_holder(&self, holder: ShardHolder) {
        self.holder.set(holder);
        self.endpoint.lender.set_holder(holder);
        // A reply wakes its caller, which can run any code.
        let mut replies = self.replies.take();
        replies.clear();
        self.replies.set(replies);
    }

    /// Sends the reply to `request`. If the shards are about to be lent, that waits until they are:
    /// the caller's thread may take this one's processor, and would then find the shards unavailable for its next call.
    #[inline]
    pub(super) fn reply(&self, request: Request) {
        if matches!(
            self.holder.get(),
            ShardHolder::ExecutorRound | ShardHolder::ExecutorReading
        ) {
            let mut replies = self.replies.take();
            replies.push(request);
            self.replies.set(replies);
        }
    }
}
