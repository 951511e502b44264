//! The workload that a CacheBench config describes. A key's bytes and sizes are computed from its
//! id, so any number of keys costs no memory.

use std::sync::Arc;

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use slabtier::MAX_KEY_BYTES;

use super::choice::WeightedChoice;
use super::hash::mix_bits;
use super::popularity::Popularity;
use super::sizes::SizeDistribution;
use super::stream::{KeyedRequest, Workload};
use crate::request::{Op, Request};

#[derive(Clone, Copy)]
pub enum Action {
    OnKnownKey(Op),
    /// An operation on a key that is requested only this once, which CacheBench calls a lone key.
    OnLoneKey(Op),
}

/// The keys and the requests of one pool.
pub struct PoolMix {
    /// The pool's number in the cache.
    pub pool: u16,
    /// The id of the pool's first key. The ids of its other keys follow.
    pub first_id: u64,
    pub popularity: Popularity,
    pub actions: WeightedChoice<Action>,
    pub key_sizes: SizeDistribution,
    pub value_sizes: SizeDistribution,
    /// The number of CacheLib chained items that an append adds, and their sizes.
    pub chained_items: Option<(SizeDistribution, SizeDistribution)>,
}

pub struct MixSpec {
    /// The number of keys in all pools. The ids of lone keys start above this.
    pub keys: u64,
    pub pools: Vec<PoolMix>,
    /// Chooses an index into `pools` for each request.
    pub shares: WeightedChoice<usize>,
}

/// One generator's stream of the requests that a [`MixSpec`] describes.
pub struct MixWorkload {
    mix: Arc<MixSpec>,
    rng: SmallRng,
    next_lone_id: u64,
    streams: u64,
    key: Vec<u8>,
}

impl MixWorkload {
    pub fn new(mix: Arc<MixSpec>, seed: u64, stream: u64, streams: u64) -> Self {
        Self {
            rng: SmallRng::seed_from_u64(seed),
            next_lone_id: mix.keys + stream,
            streams,
            key: vec![b'.'; MAX_KEY_BYTES],
            mix,
        }
    }
}

impl Workload for MixWorkload {
    fn next_request(&mut self) -> Result<Option<KeyedRequest<'_>>> {
        let pool = &self.mix.pools[self.mix.shares.pick(self.rng.next_u64())];
        let (op, id) = match pool.actions.pick(self.rng.next_u64()) {
            Action::OnKnownKey(op) => (op, pool.first_id + pool.popularity.sample(&mut self.rng)),
            Action::OnLoneKey(op) => {
                self.next_lone_id += self.streams;
                (op, self.next_lone_id)
            }
        };
        let hash = |salt: u64| mix_bits(mix_bits(id).wrapping_add(salt));
        let tail_bytes = pool.chained_items.as_ref().map_or(0, |(lengths, sizes)| {
            let items = 0..u64::from(lengths.draw(hash(3)));
            let bytes = items.map(|item| sizes.draw(hash(4 + item)));
            bytes.fold(0, u32::saturating_add).max(1)
        });

        // A key begins with its id, and is never too short to hold it, so no two are the same.
        self.key[..8].copy_from_slice(&id.to_le_bytes());
        let id_bytes = (id | 1).ilog2() / 8 + 1;
        let key_bytes = pool.key_sizes.draw(hash(1)).max(id_bytes);
        Ok(Some(KeyedRequest {
            key: &self.key[..key_bytes as usize],
            request: Request {
                pool: pool.pool,
                tail_bytes,
                ..Request::new(op, id, pool.value_sizes.draw(hash(2)))
            },
            time_secs: 0,
        }))
    }
}
