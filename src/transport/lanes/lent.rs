//! A core's shards while they are away from its thread.

use slabtier_shards::Shard;

/// By shard number. Those of other cores are `None`.
pub(crate) type Shards = Vec<Option<Box<Shard>>>;

pub(crate) struct LentShards(Shards);

// SAFETY: a shard is not `Send` for two reasons. It shares `Rc`s among its parts, which all move
// together, and with the `LocalValue`s that it hands out: `lend` checks that none of those is left,
// and `call` lets no new one out. And its device belongs to the executor's thread: a lent shard does
// not touch it, and the executor takes its shards back before it drops them.
unsafe impl Send for LentShards {}

impl LentShards {
    /// Takes all of `shards`, unless a handle ties one of them to this thread.
    pub fn lend(shards: &mut Shards) -> Option<Self> {
        (shards.iter().flatten().all(|shard| shard.can_lend())).then(|| {
            (shards.iter_mut().flatten()).for_each(|shard| shard.set_lent(true));
            Self(std::mem::take(shards))
        })
    }

    /// For the thread that lent them.
    pub fn take_back(mut self) -> Shards {
        (self.0.iter_mut().flatten()).for_each(|shard| shard.set_lent(false));
        self.0
    }

    /// Calls one of the shards.
    #[inline(always)]
    pub fn call<T: Send>(&mut self, shard: usize, call: impl FnOnce(&mut Shard) -> T + Send) -> T {
        call(self.0[shard].as_mut().expect("the shard is on this core"))
    }
}
