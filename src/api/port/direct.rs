//! How an outside thread avoids a message: it reads DRAM directly, and borrows an idle shard for any other
//! call that needs no I/O.

use slabtier_shards::{DirectRead, Key, PoolReader, Shard, WhenFull};

use crate::api::Blocking;
use crate::api::ops::transact::on_shard;
use crate::api::port::{Port, ThreadPort};
use crate::item::InlineBytes;
use crate::runtime::{SpinPolicy, is_core_of};
use crate::transport::borrow::{BorrowWait, ShardHolder};
use crate::transport::lanes::thread_number;
use crate::{Item, Result};

/// The result of a direct read, once a full buffer of hits has been dealt with.
enum DirectGet {
    Done(Option<Item>),
    NotInDram,
    Undecided,
}

impl ThreadPort<'_> {
    /// The reader of the handle's pool in `shard`, if this thread may read the shard directly now.
    #[inline(always)]
    pub(crate) fn reader(&self, shard: usize) -> Option<&PoolReader> {
        let (router, reader) = (self.router(), self.scope().pool.readers[shard].get()?);
        (router.shards[shard].barrier.is_open() && !is_core_of(router.id)).then_some(reader)
    }

    #[inline]
    pub(crate) fn wait_to_write(&self) -> BorrowWait {
        match self.spin_policy() {
            SpinPolicy::Long => BorrowWait::SpinThenSleep,
            SpinPolicy::Brief | SpinPolicy::None => BorrowWait::Spin,
        }
    }

    /// Runs `call` on `shard`, if this thread may borrow it and can do so within `wait`.
    #[inline(always)]
    pub(crate) fn borrow<T: Send>(
        &self,
        shard: usize,
        wait: BorrowWait,
        call: impl FnOnce(&mut Shard) -> T + Send,
    ) -> Option<T> {
        let router = self.router();
        (router.settings.borrows && !is_core_of(router.id)).then_some(())?;
        router.borrow(shard, wait, call)
    }

    /// `can_wait` says whether the caller would rather send a message than have the policy miss a hit.
    #[inline(always)]
    fn read(&self, shard: usize, key: Key<'_>, can_wait: bool) -> DirectGet {
        let Some(reader) = self.reader(shard) else {
            return DirectGet::Undecided;
        };
        let (thread, clock) = (thread_number(), &self.router().clock);
        let (mut bytes, mut when_full) = (InlineBytes::ZEROS, WhenFull::Report);
        loop {
            return match reader.get(key, thread, clock, when_full, &mut bytes.0) {
                DirectRead::Copied(len) => DirectGet::Done(Some(Item::inline(bytes, len))),
                DirectRead::Pinned(value) => DirectGet::Done(Some(Item::shared(value))),
                DirectRead::Chain(pieces) => DirectGet::Done(Some(Item::chain(pieces))),
                DirectRead::Miss => DirectGet::Done(None),
                DirectRead::NotInDram => DirectGet::NotInDram,
                DirectRead::Undecided => DirectGet::Undecided,
                DirectRead::BufferFull => {
                    if !self.empty_hit_buffer(shard)
                        && can_wait
                        && self.must_keep_hit(shard, reader)
                    {
                        return DirectGet::Undecided;
                    }
                    when_full = WhenFull::Drop;
                    continue;
                }
            };
        }
    }

    /// Passes this thread's buffered hits to the policy. False if another thread has the shard.
    #[cold]
    fn empty_hit_buffer(&self, shard: usize) -> bool {
        let endpoint = self.router().core_of(shard);
        let is_emptied = self.router().borrow_for_hits(shard);
        if !is_emptied && endpoint.lender.is(ShardHolder::Executor) {
            endpoint.inbox.doorbell.ring();
        }
        is_emptied
    }

    /// Whether a hit is worth a message, so that LRU stays exact. It is not if the shard's core may be
    /// in a task, which can take any time, or if other callers are changing the order anyway.
    fn must_keep_hit(&self, shard: usize, reader: &PoolReader) -> bool {
        let endpoint = self.router().core_of(shard);
        reader.wants_every_hit() && !endpoint.lender.is(ShardHolder::Lent) && !endpoint.runs_tasks()
    }

    #[inline(always)]
    pub(crate) fn get_on_this_thread(&self, shard: usize, key: Key<'_>) -> Option<Option<Item>> {
        match self.read(shard, key, true) {
            DirectGet::Done(item) => Some(item),
            DirectGet::NotInDram => self.get_by_borrowing(shard, key, BorrowWait::Short),
            DirectGet::Undecided => self.get_by_borrowing(shard, key, self.wait_to_write()),
        }
    }

    #[inline(never)]
    fn get_by_borrowing(
        &self,
        shard: usize,
        key: Key<'_>,
        wait: BorrowWait,
    ) -> Option<Option<Item>> {
        self.borrow(shard, wait, |shard| {
            Item::from_lookup(shard.get_without_waiting(key))
        })?
    }

    pub(crate) fn try_get(self, key: &[u8]) -> Result<Option<Item>> {
        if let Some(item) = self.quick_hit(key) {
            return Ok(Some(item));
        }
        let (shard, key) = self.route(key)?;
        match self.read(shard, key, false) {
            DirectGet::Done(item) => Ok(item),
            DirectGet::NotInDram => Ok(None),
            DirectGet::Undecided => {
                Blocking::block_on(on_shard(self, shard, Some(key), |shard, key, caller| {
                    Ok(shard.get_from_dram(key, caller)?.map(Item::of))
                }))
            }
        }
    }

    pub(crate) fn contains_key(self, key: &[u8]) -> Result<bool> {
        let (shard, key) = self.route(key)?;
        let reader = self.reader(shard);
        match reader.and_then(|reader| reader.contains(key, thread_number(), &self.router().clock))
        {
            Some(is_there) => Ok(is_there),
            None => Blocking::block_on(on_shard(self, shard, Some(key), |shard, key, _| {
                Ok(shard.is_fresh_in_dram(key))
            })),
        }
    }
}
