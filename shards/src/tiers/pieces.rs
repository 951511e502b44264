//! The keys of a chain's pieces, and the queues of chains that have lost their manifest or a piece.

use std::collections::VecDeque;

use crate::item::key::{Key, KeyHash, KeyHasher, PoolId};
use crate::item::manifest::Manifest;
use crate::item::record::Record;

const MAX_ORPHANED_CHAINS: usize = 256;

/// The key of a piece: a secret, the chain's id and the piece's number. The secret keeps it apart from
/// every user's key.
pub(crate) struct PieceKey {
    hash: KeyHash,
    pool: PoolId,
    bytes: [u8; 20],
}

impl PieceKey {
    pub fn new(hasher: &KeyHasher, pool: PoolId, chain_id: u64, nth: u32) -> Self {
        let mut bytes = [0; 20];
        bytes[..8].copy_from_slice(&hasher.secret().to_le_bytes());
        bytes[8..16].copy_from_slice(&chain_id.to_le_bytes());
        bytes[16..].copy_from_slice(&nth.to_le_bytes());
        let hash = hasher.key_in(pool, &bytes).hash;
        Self { hash, pool, bytes }
    }

    pub fn is_piece_key(hasher: &KeyHasher, key: &[u8]) -> bool {
        key.starts_with(&hasher.secret().to_le_bytes())
    }

    /// The id of the chain that the piece with `key` belongs to.
    fn chain_id(key: &[u8]) -> Option<u64> {
        Some(u64::from_le_bytes(*key.get(8..)?.first_chunk()?))
    }

    pub fn key(&self) -> Key<'_> {
        Key {
            hash: self.hash,
            pool: self.pool,
            bytes: &self.bytes,
        }
    }
}

struct OrphanedChain {
    pool: PoolId,
    manifest: Manifest,
    next_piece: u32,
}

/// The chains whose manifest has been removed, and whose pieces are still to be freed. The queue is
/// bounded: the pieces of a chain that does not fit stay until they are evicted.
#[derive(Default)]
pub(crate) struct OrphanedChains {
    chains: VecDeque<OrphanedChain>,
    /// The chains that are to join the queue.
    pub broken: BrokenChains,
}

impl OrphanedChains {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.chains.is_empty()
    }

    pub fn is_half_full(&self) -> bool {
        self.chains.len() > MAX_ORPHANED_CHAINS / 2
    }

    #[inline]
    pub fn add(&mut self, pool: PoolId, chain: Option<Manifest>) {
        if let Some(manifest) = chain.filter(|_| self.chains.len() < MAX_ORPHANED_CHAINS) {
            self.chains.push_back(OrphanedChain {
                pool,
                manifest,
                next_piece: 0,
            });
        }
    }

    /// Takes the key of the next piece to free off the queue.
    pub fn next_piece(&mut self, hasher: &KeyHasher) -> Option<PieceKey> {
        let chain = self.chains.front_mut()?;
        let key = PieceKey::new(hasher, chain.pool, chain.manifest.id, chain.next_piece);
        chain.next_piece += 1;
        if chain.next_piece >= chain.manifest.count() {
            self.chains.pop_front();
        }
        Some(key)
    }
}

/// A chain that has lost a piece.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct BrokenChain {
    pub pool: PoolId,
    /// The hash of the chain's key.
    pub hash: KeyHash,
    pub id: u64,
}

/// The broken chains whose manifest is still to be removed. The queue is bounded: a chain that does not
/// fit stays until it is evicted or read.
#[derive(Default)]
pub(crate) struct BrokenChains(VecDeque<BrokenChain>);

impl BrokenChains {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Adds the chain of `lost`, if that is a piece.
    #[inline]
    pub fn add_owner_of(&mut self, lost: &Record<'_>) {
        if let Some(hash) = lost.meta.owner()
            && let Some(id) = PieceKey::chain_id(lost.key)
        {
            self.push(BrokenChain {
                pool: lost.pool,
                hash,
                id,
            });
        }
    }

    pub fn push(&mut self, chain: BrokenChain) {
        if self.0.len() < MAX_ORPHANED_CHAINS && !self.0.contains(&chain) {
            self.0.push_back(chain);
        }
    }

    pub fn pop(&mut self) -> Option<BrokenChain> {
        self.0.pop_front()
    }
}
