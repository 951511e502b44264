//! Eviction policies. A policy orders one class's items and names the next to go. It frees
//! nothing, does no I/O, and never sees an item that a handle is known to keep.
//!
//! A new one is a file that implements [`EvictionPolicy`], and an entry in the list below.

mod context;
mod lru;
mod s3fifo;
mod sieve;
#[cfg(test)]
mod tests;
mod tinylfu;
mod two_q;

use std::fmt;
use std::str::FromStr;

pub(super) use context::Context;

use super::PoolConfig;
use super::history::{Ghost, Needs};
use crate::KeyHash;
use crate::raw::{ChunkRef, Header, QUEUES};

/// After this many moves a policy names its victim whatever that one's hits, so that one insert
/// cannot walk a whole queue of items that were all used.
const MAX_MOVES: usize = 128;

macro_rules! policies {
    ($($(#[$attribute:meta])+ $variant:ident = $name:literal => $order:ty,)+) => {
        /// How DRAM chooses what to evict. It parses from, and displays as, the name that each
        /// variant gives.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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

            pub(super) fn needs(self) -> Needs {
                match self {
                    $(Self::$variant => <$order>::needs(),)+
                }
            }

            pub(super) fn useful_hits(self) -> u32 {
                match self {
                    $(Self::$variant => <$order>::useful_hits(),)+
                }
            }

            pub(super) fn build(self, config: &PoolConfig) -> Box<dyn EvictionPolicy> {
                match self {
                    $(Self::$variant => Box::new(<$order>::new(config)),)+
                }
            }
        }
    };
}

policies! {
    /// the item that was used least recently goes.
    Lru = "lru" => lru::Lru,
    /// 2Q (Johnson and Shasha, VLDB 1994). New items pass through a FIFO queue, and those that
    /// return soon after leaving it are kept by LRU.
    TwoQ = "2q" => two_q::TwoQ,
    /// W-TinyLFU (Einziger, Friedman and Manes, 2017). A new item stays only if its key has been
    /// used more often than that of the item that it would displace.
    TinyLfu = "tinylfu" => tinylfu::TinyLfu,
    /// S3-FIFO (Yang et al., SOSP 2023), with a small queue that sizes itself. New items wait
    /// there, and only those that are used again stay long. A hit moves nothing.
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

/// A name that no [`Policy`] has.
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

/// One class's instance of a policy.
pub(super) trait EvictionPolicy {
    fn new(config: &PoolConfig) -> Self
    where
        Self: Sized;

    /// What its pool must remember for it.
    fn needs() -> Needs
    where
        Self: Sized,
    {
        Needs::default()
    }

    /// The count of hits on an item from which another hit changes nothing, so that direct readers
    /// need not report it. By default every hit matters.
    fn useful_hits() -> u32
    where
        Self: Sized,
    {
        u32::MAX
    }

    /// Queues a new item, whose key had `ghost`.
    fn admit(&mut self, cx: &mut Context<'_>, chunk: ChunkRef, hash: KeyHash, ghost: Option<Ghost>);

    /// Notes a use. An item whose count of hits is saturated is not reported.
    fn hit(&mut self, cx: &mut Context<'_>, chunk: ChunkRef, hash: KeyHash);

    /// The item to evict next, found in a bounded number of moves. It stays queued.
    fn victim(&mut self, cx: &mut Context<'_>) -> Option<ChunkRef>;

    /// Takes over an item from an earlier run, perhaps of another policy: gives it a queue and hits
    /// that it could have here. Items come oldest first.
    fn adopt(&mut self, header: &Header) {
        header.set_queue(header.queue().min(1));
        header.set_hits(header.hits().min(1));
    }

    /// Its queues, from that whose items are the most worth keeping.
    fn hottest_queues(&self) -> [usize; QUEUES] {
        [3, 2, 1, 0]
    }

    /// How often an item has been used, as far as is recalled.
    fn uses(&self, header: &Header) -> u32 {
        header.hits()
    }
}
