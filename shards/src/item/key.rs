//! Keys and their one hash, from which the shard and every table take independent bits.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The longest key, in bytes.
pub const MAX_KEY_BYTES: usize = 4096;
const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// A key's hash. Routing uses its high bits, and every table uses its *position*, which comes from
/// the low bits. Tags and filters mix the hash again, each with a salt of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash(pub(crate) u64);

/// Identifies a pool. An id is never reused, so the items that a removed pool left on flash are
/// never found again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolId(pub u32);

impl PoolId {
    /// The pool that every cache has.
    pub const DEFAULT: Self = Self(0);
    /// The name of the default pool.
    pub const DEFAULT_NAME: &str = "default";
}

/// What a hash is mixed for. Stored filters and tags depend on these numbers.
#[derive(Clone, Copy)]
pub(crate) enum Salt {
    Filter = 1,
    RegionTag,
    Ghost,
    Collision,
    Sketch,
}

impl KeyHash {
    /// Which of `count` shards owns the key.
    #[inline]
    pub fn shard(self, count: usize) -> usize {
        scale(self.0, count)
    }

    /// Where the key is in the order that all tables share, so that a walk can take one range of
    /// keys from all of them at once. The DRAM index grows by low bits, hence the reversal.
    #[inline]
    pub(crate) fn position(self) -> u64 {
        (self.0 >> 8).reverse_bits()
    }

    /// 64 bits that are independent of those under any other salt (SplitMix64's finalizer).
    #[inline]
    pub(crate) fn mixed(self, salt: Salt) -> u64 {
        let step = (salt as u64).wrapping_mul(GOLDEN_RATIO);
        let mut bits = self.0.wrapping_add(step);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    }
}

/// Maps the high bits of `bits` evenly onto `0..count`.
#[inline]
pub(crate) fn scale(bits: u64, count: usize) -> usize {
    ((u128::from(bits) * count as u128) >> 64) as usize
}

/// The cache's seeded hash function.
#[derive(Clone, Copy, Debug)]
pub struct KeyHasher {
    seed: u64,
    /// How many different hashes there are, in tests of collisions. Zero means no limit.
    distinct: u64,
}

impl KeyHasher {
    /// The hash function for `seed`.
    pub fn new(seed: u64) -> Self {
        Self { seed, distinct: 0 }
    }

    /// A hash function with only `distinct` values, for testing what collisions do.
    pub fn colliding(seed: u64, distinct: u64) -> Self {
        Self { seed, distinct }
    }

    /// A number derived from the seed, which cannot be guessed without the seed.
    pub(crate) fn secret(&self) -> u64 {
        xxh3_64_with_seed(b"", self.seed)
    }

    /// Hashes `bytes` as a key of the default pool.
    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.key_in(PoolId::DEFAULT, bytes)
    }

    /// Hashes `bytes` as a key of `pool`.
    #[inline(always)]
    pub fn key_in<'a>(&self, pool: PoolId, bytes: &'a [u8]) -> Key<'a> {
        let seed = self.seed ^ u64::from(pool.0).wrapping_mul(GOLDEN_RATIO);
        let mut hash = xxh3_64_with_seed(bytes, seed);
        if self.distinct != 0 {
            hash = KeyHash(hash % self.distinct).mixed(Salt::Collision);
        }
        Key {
            hash: KeyHash(hash),
            pool,
            bytes,
        }
    }
}

/// A key of 1 to [`MAX_KEY_BYTES`] bytes in a pool, with its hash.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    /// The hash of `pool` and `bytes`.
    pub hash: KeyHash,
    /// The same bytes in another pool are another key.
    pub pool: PoolId,
    /// The key.
    pub bytes: &'a [u8],
}

impl Key<'_> {
    /// Whether the key's bytes equal `other`. Short keys are compared inline, without `memcmp`: on
    /// a hit, each instruction that waits for the item keeps the processor from starting the next
    /// call.
    #[inline(always)]
    pub(crate) fn is(&self, other: &[u8]) -> bool {
        #[inline(always)]
        fn have_same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
            let last = a.len() - N;
            (a[..N] == b[..N]) & (a[last..][..N] == b[last..][..N])
        }
        let bytes = self.bytes;
        bytes.len() == other.len()
            && match bytes.len() {
                8..=16 => have_same_ends::<8>(bytes, other),
                17..=32 => have_same_ends::<16>(bytes, other),
                33..=64 => have_same_ends::<32>(bytes, other),
                _ => bytes == other,
            }
    }
}

#[cfg(test)]
#[test]
fn keys_of_every_length_differ_in_any_byte() {
    for len in 1..100 {
        let bytes = vec![1; len];
        let key = KeyHasher::new(1).key(&bytes);
        assert!(key.is(&bytes) && !key.is(&bytes[1..]));
        for at in 0..len {
            let mut other = bytes.clone();
            other[at] = 2;
            assert!(!key.is(&other), "byte {at} of {len}");
        }
    }
}
