//! Eviction policies. A policy orders the items of one size class, and names the next to evict. It
//! frees nothing, does no I/O, and never sees an item that a handle is known to hold.
//!
//! To add a policy, write a file that implements [`EvictionPolicy`], and add it to the list of
//! policies below. [`Policy`], the parsing of its names, and the tests that run every policy all
//! follow from that list.

pub mod context;
pub mod logical_clock;
pub mod queues;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

use self::context::PolicyContext;
use super::history::{Ghost, HistoryNeeds};
use crate::KeyHash;
use crate::raw::{ChunkRef, Header, QUEUES};

/// After this many moves, a policy evicts the next item whatever its hits, so that one insert
/// cannot walk a whole queue of items that were all used.
const MAX_MOVES: usize = 128;

macro_rules! policies {
    ($($(#[$attribute:meta])+ $variant:ident = $name:literal => $type:ty,)+) => {
        /// The eviction policy: how DRAM chooses which item to evict. A policy parses from, and
        /// displays as, the name at the start of its description.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[doc(alias("EvictionPolicy", "EvictionConfig"))]
        #[non_exhaustive]
        pub enum Policy {
            $(#[doc = concat!("`", $name, "`:")] $(#[$attribute])+ $variant,)+
        }

        impl Policy {
            /// Every policy.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            pub(super) fn needs(self) -> HistoryNeeds {
                match self {
                    $(Self::$variant => <$type>::needs(),)+
                }
            }

            pub(super) fn useful_hits(self) -> u32 {
                match self {
                    $(Self::$variant => <$type>::useful_hits(),)+
                }
            }

            pub(super) fn build(self, settings: &PolicySettings) -> Box<dyn EvictionPolicy> {
                match self {
                    $(Self::$variant => Box::new(<$type>::new(settings)),)+
                }
            }
        }
    };
}

// The list of policies.

mod lru;
mod s3fifo;
mod sieve;
mod tinylfu;
mod two_q;

policies! {
    /// evicts the item that was used least recently.
    Lru = "lru" => lru::Lru,
    /// 2Q (Johnson and Shasha, VLDB 1994). New items pass through a FIFO queue. A key that is
    /// inserted again soon after its eviction enters the main queue, which is LRU.
    TwoQ = "2q" => two_q::TwoQ,
    /// W-TinyLFU (Einziger, Friedman and Manes, 2017). A new item stays only if its key has been
    /// used more often than that of the item that it would displace.
    TinyLfu = "tinylfu" => tinylfu::TinyLfu,
    /// S3-FIFO (Yang et al., SOSP 2023). New items enter a small queue, which sizes itself, and
    /// only those that are used again reach the main queue. A hit moves nothing.
    #[default]
    S3Fifo = "s3fifo" => s3fifo::S3Fifo,
    /// SIEVE (Zhang et al., NSDI 2024). A hand goes from old items to new, and evicts the first
    /// that has not been used since it last passed. A hit moves nothing.
    Sieve = "sieve" => sieve::Sieve,
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The error from parsing a string that names no [`Policy`]. Its message lists the valid names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParsePolicyError(String);

impl fmt::Display for ParsePolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<&str> = Policy::ALL.iter().map(|policy| policy.name()).collect();
        let (given, names) = (&self.0, names.join(", "));
        write!(f, "there is no policy {given:?}; choose from {names}")
    }
}

impl std::error::Error for ParsePolicyError {}

impl FromStr for Policy {
    type Err = ParsePolicyError;

    fn from_str(name: &str) -> Result<Self, ParsePolicyError> {
        let mut all = Self::ALL.iter().copied();
        all.find(|policy| policy.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| ParsePolicyError(name.to_owned()))
    }
}

/// The settings of a pool that tune its policy. [`PoolConfig`](crate::PoolConfig) describes them.
pub struct PolicySettings {
    pub lru_insertion_point: f64,
    pub lru_refresh_millis: u64,
}

/// An eviction policy. Each size class has an instance of its own.
pub trait EvictionPolicy {
    fn new(settings: &PolicySettings) -> Self
    where
        Self: Sized;

    /// The history that the pool must keep for this policy.
    fn needs() -> HistoryNeeds
    where
        Self: Sized,
    {
        HistoryNeeds::default()
    }

    /// Once an item has this many hits, further hits change nothing, so direct readers need not
    /// report them. By default every hit matters.
    fn useful_hits() -> u32
    where
        Self: Sized,
    {
        u32::MAX
    }

    /// Queues a new item. `ghost` is present if its key was evicted lately.
    fn admit(
        &mut self,
        cx: &mut PolicyContext<'_>,
        chunk: ChunkRef,
        hash: KeyHash,
        ghost: Option<Ghost>,
    );

    /// Records a use of a queued item. This is not called once the item's count of hits is
    /// saturated.
    fn hit(&mut self, cx: &mut PolicyContext<'_>, chunk: ChunkRef, hash: KeyHash);

    /// Finds the item to evict next, in a bounded number of moves, and leaves it queued.
    fn victim(&mut self, cx: &mut PolicyContext<'_>) -> Option<ChunkRef>;

    /// Gives a recovered item a queue and a count of hits that are valid under this policy. The
    /// earlier run may have had another policy. Items come oldest first.
    fn adopt(&mut self, header: &Header) {
        header.set_queue(header.queue().min(1));
        header.set_hits(header.hits().min(1));
    }

    /// The numbers of the queues, starting with the queue whose items are most worth keeping.
    fn hottest_queues(&self) -> [usize; QUEUES] {
        [3, 2, 1, 0]
    }

    /// How often an item has been used, as far as the policy can tell.
    fn uses(&self, header: &Header) -> u32 {
        header.hits()
    }
}
