//! A new value that the caller writes directly into the cache's memory.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;
use std::time::Duration;

use slabtier_shards::{Draft as Memory, PoolId};

use crate::{Error, ErrorKind, Result};

/// Memory in the cache for one new value, from [`allocate`](crate::Cache::allocate), which has an
/// example. Any thread can fill it. No reader sees it until it is passed to
/// [`publish`](crate::Cache::publish), and dropping it frees the memory.
///
/// A draft dereferences to its bytes. If it fits in a slab, they are aligned for any type of the
/// same size whose alignment is at most 8.
///
/// A draft that is larger than a slab is in pieces, which [`pieces_mut`](Self::pieces_mut) exposes
/// without a copy. Dereferencing such a draft works on a copy outside the cache's budget, which
/// `publish` copies back.
#[doc(alias = "WriteHandle")]
#[must_use = "a draft is freed unless it is published"]
pub struct Draft {
    memory: Memory,
    /// A contiguous copy of a draft in pieces, made by dereferencing. While it exists, it has the
    /// current bytes.
    joined: OnceLock<Vec<u8>>,
    key: Vec<u8>,
    ttl: Option<Duration>,
    /// The id of the cache and the pool in which the draft may be published.
    owner: (u64, PoolId),
}

impl Draft {
    pub(crate) fn new(
        memory: Memory,
        key: &[u8],
        ttl: Option<Duration>,
        owner: (u64, PoolId),
    ) -> Self {
        Self {
            memory,
            joined: OnceLock::new(),
            key: key.to_vec(),
            ttl,
            owner,
        }
    }

    /// Returns the value's length in bytes. Unlike dereferencing, this never copies the value.
    pub fn len(&self) -> usize {
        self.memory.size()
    }

    /// Returns whether the value has no bytes.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Iterates over the value's bytes in order, as contiguous mutable slices of the cache's own
    /// memory.
    pub fn pieces_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.copy_back();
        self.memory.runs_mut()
    }

    /// Moves the bytes of the contiguous copy, if there is one, into the pieces.
    fn copy_back(&mut self) {
        if let Some(joined) = self.joined.take() {
            let mut rest = &joined[..];
            for piece in self.memory.runs_mut() {
                piece.copy_from_slice(rest.split_off(..piece.len()).expect("the copy is as long"));
            }
        }
    }

    /// Returns the memory, key and TTL to publish, unless the draft belongs to another `owner`.
    pub(crate) fn into_parts(
        mut self,
        owner: (u64, PoolId),
    ) -> Result<(Memory, Vec<u8>, Option<Duration>)> {
        if self.owner != owner {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "this draft belongs to another cache or pool",
            ));
        }
        self.copy_back();
        Ok((self.memory, self.key, self.ttl))
    }

    fn is_in_pieces(&self) -> bool {
        self.memory.runs().nth(1).is_some()
    }
}

impl Deref for Draft {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self.is_in_pieces() {
            true => self
                .joined
                .get_or_init(|| self.memory.runs().collect::<Vec<_>>().concat()),
            false => self.memory.runs().next().unwrap_or_default(),
        }
    }
}

impl DerefMut for Draft {
    fn deref_mut(&mut self) -> &mut [u8] {
        // `deref` makes the contiguous copy of a draft in pieces.
        let _: &[u8] = self;
        match self.joined.get_mut() {
            Some(joined) => joined,
            None => self.memory.runs_mut().next().unwrap_or_default(),
        }
    }
}

impl fmt::Debug for Draft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Draft({} bytes)", self.len())
    }
}
