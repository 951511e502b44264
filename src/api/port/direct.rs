//! The short cuts of a thread that owns no shard: it reads DRAM directly, and borrows an idle shard
//! for whatever else needs no I/O.

use slabtier_shards::{DirectRead, Key, Lookup, PoolReader, Shard, Ticket, WhenFull};

use crate::api::Blocking;
use crate::api::ops::transact::on_shard;
use crate::api::port::{Port, ThreadPort};
use crate::item::InlineBytes;
use crate::runtime::{SpinPolicy, is_core_of};
use crate::transport::borrow::{Custody, Wait};
use crate::transport::lanes::thread_number;
use crate::{Cache, Item, Result};

/// What a direct read has settled.
enum Read {
    Done(Option<Item>),
    NotInDram,
    Unsure,
}

impl ThreadPort<'_> {
    /// The reader of the handle's pool in `shard`, if this thread may read that directly now.
    #[inline(always)]
    pub(crate) fn reader(&self, shard: usize) -> Option<&PoolReader> {
        let (router, reader) = (self.router(), self.scope().pool.readers[shard].get()?);
        (router.shards[shard].barrier.is_open() && !is_core_of(router.id)).then_some(reader)
    }

    #[inline]
    pub(crate) fn wait_to_write(&self) -> Wait {
        match self.spin_policy() {
            SpinPolicy::Long => Wait::SpinThenSleep,
            SpinPolicy::Brief | SpinPolicy::None => Wait::Spin,
        }
    }

    /// Runs `call` on `shard`, if this thread may borrow it and can do so within `wait`.
    #[inline(always)]
    pub(crate) fn borrow<T: Send>(
        &self,
        shard: usize,
        wait: Wait,
        call: impl FnOnce(&mut Shard) -> T + Send,
    ) -> Option<T> {
        let router = self.router();
        (router.settings.borrows && !is_core_of(router.id)).then_some(())?;
        router.borrow(shard, wait, call)
    }

    /// `can_wait` says whether the caller would rather send a message than have a hit forgotten.
    #[inline(always)]
    fn read(&self, shard: usize, key: Key<'_>, can_wait: bool) -> Read {
        let Some(reader) = self.reader(shard) else {
            return Read::Unsure;
        };
        let (thread, clock) = (thread_number(), &self.router().clock);
        let (mut bytes, mut when_full) = (InlineBytes::ZEROS, WhenFull::Report);
        loop {
            return match reader.get(key, thread, clock, when_full, &mut bytes.0) {
                DirectRead::Copied(len) => Read::Done(Some(Item::inline(bytes, len))),
                DirectRead::Pinned(value) => Read::Done(Some(Item::shared(value))),
                DirectRead::Chain(pieces) => Read::Done(Some(Item::chain(pieces))),
                DirectRead::Miss => Read::Done(None),
                DirectRead::NotInDram => Read::NotInDram,
                DirectRead::Unsure => Read::Unsure,
                DirectRead::BufferFull => {
                    if !self.empty_hit_buffer(shard)
                        && can_wait
                        && self.must_keep_hit(shard, reader)
                    {
                        return Read::Unsure;
                    }
                    when_full = WhenFull::Forget;
                    continue;
                }
            };
        }
    }

    /// Has the policy take in this thread's hits. False if that is left to another thread.
    #[cold]
    fn empty_hit_buffer(&self, shard: usize) -> bool {
        let endpoint = self.router().core_of(shard);
        let is_emptied = self.router().borrow_for_hits(shard);
        if !is_emptied && endpoint.lender.is(Custody::Kept) {
            endpoint.inbox.doorbell.ring();
        }
        is_emptied
    }

    /// Whether a hit is worth a message, so that LRU stays exact. It is not if the shard's core may be
    /// in a task, which can take any time, or if other callers are changing the order anyway.
    fn must_keep_hit(&self, shard: usize, reader: &PoolReader) -> bool {
        let endpoint = self.router().core_of(shard);
        reader.wants_every_hit() && !endpoint.lender.is(Custody::Lent) && !endpoint.runs_tasks()
    }

    #[inline(always)]
    pub(crate) fn get_on_this_thread(&self, shard: usize, key: Key<'_>) -> Option<Option<Item>> {
        match self.read(shard, key, true) {
            Read::Done(item) => Some(item),
            Read::NotInDram => self.get_by_borrowing(shard, key, Wait::Briefly),
            Read::Unsure => self.get_by_borrowing(shard, key, self.wait_to_write()),
        }
    }

    #[inline(never)]
    fn get_by_borrowing(&self, shard: usize, key: Key<'_>, wait: Wait) -> Option<Option<Item>> {
        // A lent shard starts no read, so the ticket is never answered.
        self.borrow(shard, wait, |shard| match shard.get(key, Ticket::new(0)) {
            Lookup::Done(value) => Some(value.map(Item::new)),
            Lookup::FromFlash(value) => Some(Some(Item::new(value).with_source(true))),
            Lookup::Chain | Lookup::Blocked(_) | Lookup::Waiting => None,
        })?
    }

    fn try_get(self, key: &[u8]) -> Result<Option<Item>> {
        if let Some(item) = self.quick_hit(key) {
            return Ok(Some(item));
        }
        let (shard, key) = self.route(key)?;
        match self.read(shard, key, false) {
            Read::Done(item) => Ok(item),
            Read::NotInDram => Ok(None),
            Read::Unsure => {
                Blocking::block_on(on_shard(self, shard, Some(key), |shard, key, caller| {
                    Ok(shard.get_from_dram(key, caller)?.map(Item::of))
                }))
            }
        }
    }

    fn contains_key(self, key: &[u8]) -> Result<bool> {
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

macro_rules! dram_calls {
    ($($handle:ident),+) => {$(
        impl $handle {
            /// Looks `key` up in DRAM alone, without `.await`. `None` means that DRAM has no item for
            /// the key; flash still may, which [`get`](Self::get) finds out. A hit counts as a get, and
            /// so does the miss of an absent key in a cache without flash.
            ///
            /// It never waits for flash. It blocks the thread for the shard's answer only where `get`
            /// would send a message for a hit: rarely by default, and always if
            /// [`direct_calls`](crate::Builder::direct_calls) is off.
            ///
            /// # Errors
            /// If the key is empty or too long, the pool has been removed, or the cache has stopped. It
            /// fails with [`WouldDeadlock`](crate::ErrorKind::WouldDeadlock) on the cache's own cores, and
            /// on those of another cache where it would have to block.
            ///
            /// ```
            /// let cache = slabtier::Cache::new(16 * slabtier::MIB)?;
            /// cache.blocking().insert("k", "v")?;
            /// assert_eq!(cache.try_get("k")?.as_deref(), Some(&b"v"[..]));
            /// assert!(cache.contains_key("k")? && !cache.contains_key("other")?);
            /// # Ok::<(), slabtier::Error>(())
            /// ```
            #[inline]
            pub fn try_get(&self, key: impl AsRef<[u8]>) -> Result<Option<Item>> {
                ThreadPort(self.port().0, SpinPolicy::Long).try_get(key.as_ref())
            }

            /// Whether DRAM has an item for `key` that has not expired, without `.await`. It counts as
            /// no use, and does not show in the stats. [`could_exist`](Self::could_exist) considers
            /// flash too.
            ///
            /// # Errors
            /// As [`try_get`](Self::try_get), which also says when it blocks.
            #[inline]
            pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
                ThreadPort(self.port().0, SpinPolicy::Long).contains_key(key.as_ref())
            }
        }
    )+};
}

dram_calls!(Cache, Blocking);
