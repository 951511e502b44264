//! An evicted item that is up for admission, and the facts that policies read from it.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::learned::ItemAttributes;
use crate::Clock;
use crate::dram::Victim;
use crate::events::ShardEvents;
use crate::item::manifest::Manifest;
use crate::item::record::Kind;

const MAX_PREFIX_BYTES: usize = 16;

pub(crate) struct AdmissionRequest<'a> {
    pub victim: &'a Victim<'a>,
    pub clock: &'a dyn Clock,
    pub events: &'a ShardEvents,
}

impl AdmissionRequest<'_> {
    /// The item's key, or `None` for a piece of a chain, whose key is internal.
    pub(super) fn key(&self) -> Option<&[u8]> {
        let record = &self.victim.record;
        (record.meta.kind != Kind::Piece).then_some(record.key)
    }

    fn manifest(&self) -> Option<Manifest> {
        Manifest::of(self.victim.record.meta.kind, self.victim.record.value)
    }

    /// The id of the chain that the item is the manifest or a piece of.
    pub(super) fn chain_id(&self) -> Option<u64> {
        match self.key() {
            Some(_) => self.manifest().map(|manifest| manifest.id),
            // `Shard::piece_key` puts the id after 8 bytes of secret.
            None => {
                let id = self.victim.record.key.get(8..)?.first_chunk()?;
                Some(u64::from_le_bytes(*id))
            }
        }
    }

    /// The size of the key and value. For a manifest, the value is the whole chain.
    pub(super) fn bytes(&self) -> usize {
        let record = &self.victim.record;
        record.key.len()
            + self
                .manifest()
                .map_or(record.value.len(), |chain| chain.len)
    }

    pub(super) fn ttl(&self) -> Option<Duration> {
        let expiry = self.victim.record.meta.expiry?;
        let millis = expiry.millis().saturating_sub(self.clock.now_millis());
        (expiry != crate::Expiry::NEVER).then(|| Duration::from_millis(millis))
    }

    pub(super) fn idle(&self) -> Duration {
        Duration::from_millis(self.victim.idle_millis())
    }

    pub(super) fn attributes(&self) -> ItemAttributes {
        let record = &self.victim.record;
        ItemAttributes {
            hash: self.victim.hash,
            bytes: self.bytes(),
            dram_hits: self.victim.hits,
            prefix_hash: xxh3_64_with_seed(key_prefix(record.key), record.pool.0.into()),
            expiry: record.meta.expiry,
        }
    }
}

/// The letters before the first separator, such as `user` in `user:17`. The prefix is empty if no
/// separator follows the letters, as in an id that merely starts with some.
pub(super) fn key_prefix(key: &[u8]) -> &[u8] {
    let mut start = key.iter().take(MAX_PREFIX_BYTES + 1).enumerate();
    match start.find(|&(at, byte)| !(byte.is_ascii_alphabetic() || (at == 0 && *byte == b'/'))) {
        Some((end, byte)) if byte.is_ascii_punctuation() => &key[..end],
        _ => &[],
    }
}
