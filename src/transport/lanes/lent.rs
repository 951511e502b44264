//! Lets a core's shards move to an outside thread that borrows them.

use slabtier_shards::Shard;

/// A core's shards, indexed by shard number. The shards of other cores are `None`.
pub(crate) type Shards = Vec<Option<Box<Shard>>>;

pub(crate) struct LentShards(Shards);

// SAFETY: a shard is not `Send` for two reasons.
// 1. It shares `Rc`s among its own parts, and with the `LocalValue`s that it hands out. The parts
//    all move together. `lend` checks that no `LocalValue` is left, and the `Send` bounds of `call`
//    let no new one escape.
// 2. Its device belongs to the executor's thread. A lent shard does not touch the device, and the
//    executor takes its shards back before it drops them.
unsafe impl Send for LentShards {}

impl LentShards {
    /// Takes all of `shards`, or returns `None` if a handle ties any of them to this thread.
    pub fn lend(shards: &mut Shards) -> Option<Self> {
        (shards.iter().flatten().all(|shard| shard.can_lend())).then(|| {
            (shards.iter_mut().flatten()).for_each(|shard| shard.set_lent(true));
            Self(std::mem::take(shards))
        })
    }

    /// Ends the loan. Only the thread that lent the shards may call this.
    pub fn take_back(mut self) -> Shards {
        (self.0.iter_mut().flatten()).for_each(|shard| shard.set_lent(false));
        self.0
    }

    /// Runs `call` on the shard with number `shard`.
    #[inline(always)]
    pub fn call<T: Send>(&mut self, shard: usize, call: impl FnOnce(&mut Shard) -> T + Send) -> T {
        call(self.0[shard].as_mut().expect("the shard is on this core"))
    }
}
