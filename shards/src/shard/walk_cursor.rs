//! Where a walk of one shard stands, and the keys that it has read ahead.
//!
//! A log page has keys from all over its partition, so many steps of a walk need it. The cursor keeps the keys of
//! each place that has been read until the walk has passed them, and no place is read twice.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::flash::ChecksumSeed;
use crate::item::key::{KeyHasher, PoolId};
use crate::item::record::StoredKey;

/// The regions' index can name an entry once more this many ranges after its key.
const KEPT_RANGES: u64 = 128;
const MIN_PLACES_TO_PRUNE: usize = 64;

#[derive(Clone, Debug)]
struct PlaceKeys {
    /// The keys of the walk's pool, in the order of their positions.
    keys: Vec<(u64, StoredKey)>,
    /// The greatest position of a key in any pool.
    last_position: u64,
}

/// The state of a walk between two calls. The default is at the start.
#[derive(Clone, Debug)]
pub struct WalkCursor {
    /// Where the next range starts, if there is another.
    pub(super) next: Option<u64>,
    /// A place has a new seed each time that it is written.
    places: BTreeMap<ChecksumSeed, PlaceKeys>,
    /// How many places the last pruning left.
    kept_places: usize,
}

impl Default for WalkCursor {
    fn default() -> Self {
        Self {
            next: Some(0),
            places: BTreeMap::new(),
            kept_places: 0,
        }
    }
}

impl WalkCursor {
    /// Whether the last range has been listed.
    pub fn is_at_end(&self) -> bool {
        self.next.is_none()
    }

    /// Moves the cursor out. What is left has the same position, and has read nothing ahead.
    #[must_use]
    pub fn take(&mut self) -> Self {
        let next = self.next;
        std::mem::replace(
            self,
            Self {
                next,
                ..Self::default()
            },
        )
    }

    pub(super) fn has_read(&self, place: ChecksumSeed) -> bool {
        self.places.contains_key(&place)
    }

    pub(super) fn add_place(
        &mut self,
        (place, keys): (ChecksumSeed, Vec<StoredKey>),
        pool: PoolId,
        hasher: &KeyHasher,
    ) {
        let with_position =
            |key: StoredKey| (hasher.key_in(key.pool, &key.bytes).hash.position(), key);
        let mut keys: Vec<(u64, StoredKey)> = keys.into_iter().map(with_position).collect();
        keys.sort_by_key(|&(position, _)| position);
        let last_position = keys.last().map_or(0, |&(position, _)| position);
        keys.retain(|(_, key)| key.pool == pool);
        self.places.insert(
            place,
            PlaceKeys {
                keys,
                last_position,
            },
        );
    }

    /// The keys with `positions` at `place`, which must have been read.
    pub(super) fn keys_at(
        &self,
        place: ChecksumSeed,
        positions: &RangeInclusive<u64>,
    ) -> impl Iterator<Item = &StoredKey> {
        let keys = &self.places[&place].keys;
        let first = keys.partition_point(|(position, _)| position < positions.start());
        let in_range = keys[first..]
            .iter()
            .take_while(|(position, _)| positions.contains(position));
        in_range.map(|(_, key)| key)
    }

    /// Moves past `positions`, and now and then forgets the places that lie behind.
    pub(super) fn pass(&mut self, positions: &RangeInclusive<u64>) {
        self.next = positions.end().checked_add(1);
        if self.places.len() >= (2 * self.kept_places).max(MIN_PLACES_TO_PRUNE) {
            let width = positions.end() - positions.start();
            let first_kept = positions
                .end()
                .saturating_sub(width.saturating_mul(KEPT_RANGES));
            self.places
                .retain(|_, place| place.last_position >= first_kept);
            self.kept_places = self.places.len();
        }
    }
}
