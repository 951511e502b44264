//! Synthetic keys, which `run` and `compare` share. The random numbers are seeded, so every run and
//! every cache sees the same requests.

use anyhow::{Context, Result};
use rand::SeedableRng;
use rand::rngs::SmallRng;

/// The length of a synthetic key.
pub const KEY_BYTES: usize = 24;
pub const ZIPF_EXPONENT: f64 = 0.99;

/// A synthetic key.
pub type Key = [u8; KEY_BYTES];

/// The key numbered `id`. Its first word is well mixed and differs for every id.
#[inline]
pub fn key(id: u64) -> Key {
    let mixed = (id ^ 0x5851_f42d_4c95_7f2d).wrapping_mul(0xd6e8_feb8_6659_fd93);
    let mut key = *b"........:bench::........";
    key[..8].copy_from_slice(&(mixed ^ (mixed >> 32)).to_le_bytes());
    key[16..].copy_from_slice(&id.to_be_bytes());
    key
}

/// A random number generator that gives the same numbers in every run.
pub fn seeded_rng() -> SmallRng {
    SmallRng::seed_from_u64(1)
}

/// Collects an entry for each id below `len`. Running out of memory is an error, and not an abort.
pub fn try_collect<T>(len: u64, entry: impl FnMut(u64) -> T) -> Result<Vec<T>> {
    let mut table = Vec::new();
    table
        .try_reserve_exact(usize::try_from(len)?)
        .with_context(|| format!("not enough memory to keep track of {len} keys: ask for fewer"))?;
    table.extend((0..len).map(entry));
    Ok(table)
}
