//! An item that is being written in place.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;
use std::time::Duration;

use slabtier_shards::{Draft as Memory, PoolId};

use crate::{Error, ErrorKind, Result};

/// Memory in the cache for one value, from `allocate`. Any thread can fill it. Nobody can see it
/// until it is given to `publish`, and dropping it frees it.
///
/// It dereferences to its bytes, which are aligned for any type of their size, up to 8, unless the
/// value is larger than a slab. Such a value is in pieces, which [`pieces_mut`](Self::pieces_mut) gives without a copy.
/// Dereferencing such a one works on a copy in the caller's memory, which `publish` copies back.
#[must_use = "a draft is freed unless it is published"]
pub struct Draft {
    memory: Memory,
    joined: OnceLock<Vec<u8>>,
    key: Vec<u8>,
    ttl: Option<Duration>,
    /// Its cache's id, and its pool.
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

    /// The value's length. Unlike dereferencing, this never copies.
    pub fn len(&self) -> usize {
        self.memory.size()
    }

    /// Whether the value has no bytes.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The value's bytes in order, a run at a time.
    pub fn pieces_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.copy_back();
        self.memory.runs_mut()
    }

    fn copy_back(&mut self) {
        if let Some(joined) = self.joined.take() {
            let mut rest = &joined[..];
            for run in self.memory.runs_mut() {
                run.copy_from_slice(rest.split_off(..run.len()).expect("the copy is as long"));
            }
        }
    }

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
        // This makes the copy, if one is needed.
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
