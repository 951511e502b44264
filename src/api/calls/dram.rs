//! The calls that look in DRAM alone, and so need no `.await`.

use crate::api::port::ThreadPort;
use crate::runtime::SpinPolicy;
use crate::{Blocking, Cache, Item, Result};

macro_rules! dram_calls {
    ($handle:ident $(, $(#[$example:meta])+)?) => {
        /// # DRAM alone, without `.await`
        impl $handle {
            /// Returns the item of `key` if it is in DRAM. `None` means that DRAM has no item for the
            /// key; flash still may, which [`get`](Self::get) finds out. A hit counts as a get in the
            /// stats. A miss counts only in a cache without flash.
            ///
            /// This never waits for flash. It blocks the thread for the shard's reply only where `get`
            /// would send a message for a hit: rarely by default, and always if
            /// [`direct_calls`](crate::Builder::direct_calls) is off.
            ///
            /// # Errors
            #[doc = shared_errors!(key, pool)]
            #[doc = calls!(@stopped)]
            #[doc = dram_calls!(@would_deadlock)]
            $($(#[$example])+)?
            #[doc(alias = "findFast")]
            #[inline]
            pub fn try_get(&self, key: impl AsRef<[u8]>) -> Result<Option<Item>> {
                ThreadPort(self.port().0, SpinPolicy::Long).try_get(key.as_ref())
            }

            /// Returns whether DRAM has an unexpired item for `key`. This does not count as a use of
            /// the item, and does not show in the stats. [`could_exist`](Self::could_exist) considers
            /// flash too.
            ///
            /// This never waits for flash. It blocks the thread for the shard's reply only if the shard
            /// cannot be read directly: rarely by default, and always if
            /// [`direct_calls`](crate::Builder::direct_calls) is off.
            ///
            /// # Errors
            #[doc = shared_errors!(key, pool)]
            #[doc = calls!(@stopped)]
            #[doc = dram_calls!(@would_deadlock)]
            #[inline]
            pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
                ThreadPort(self.port().0, SpinPolicy::Long).contains_key(key.as_ref())
            }
        }
    };
    (@would_deadlock) => {
        " - [`WouldDeadlock`](crate::ErrorKind::WouldDeadlock) on this cache's own cores, and on \
         those of another cache if the call would have to block."
    };
}

dram_calls!(Blocking);
dram_calls! {
    Cache,
    ///
    /// # Examples
    /// ```
    /// let cache = slabtier::Cache::new(16 * slabtier::MIB)?;
    /// cache.blocking().insert("k", "v")?;
    /// assert_eq!(cache.try_get("k")?.as_deref(), Some(&b"v"[..]));
    /// assert!(cache.contains_key("k")? && !cache.contains_key("other")?);
    /// # Ok::<(), slabtier::Error>(())
    /// ```
}
