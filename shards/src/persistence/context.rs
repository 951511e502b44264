//! What a starting shard is told about its saved state.

use std::io;

use super::run_record::WriteOncePool;
use super::shard_dir::ShardDir;
use super::state_keys::{StateKeys, digest};
use crate::PoolId;

/// Fills the buffer with the saved bytes from an offset on.
pub type ImageReader<'a> = &'a dyn Fn(u64, &mut [u8]) -> io::Result<()>;

/// The checkpoints that earlier runs have left on flash.
#[derive(Clone, Copy)]
pub struct Checkpoints<'a> {
    /// Reads whole pages of the device.
    pub read: ImageReader<'a>,
    /// The pools whose items may come back.
    pub pools: &'a [WriteOncePool],
}

impl Checkpoints<'_> {
    /// Whether a summary page with `serial` is valid for `pool`.
    pub(crate) fn covers(&self, pool: PoolId, serial: u64) -> bool {
        (self.pools.iter()).any(|other| other.id == pool && other.since_serial <= serial)
    }
}

/// What one shard needs to recover its state and to save it again. With the default, the shard
/// starts empty and saves nothing.
#[derive(Clone, Default)]
pub struct RecoveryContext<'a> {
    /// The shard's part of the state directory, if there is one.
    pub dir: Option<ShardDir>,
    /// The tokens of the runs whose saved state is valid.
    pub trusted: &'a [u64],
    /// The token of this run.
    pub token: u64,
    /// A random number that is new at each attempt to open, even if the attempts share a token.
    pub nonce: u64,
    /// Identifies the shard's slice of the device. It changes when the device gets a new label.
    pub slice_id: u64,
    /// Reads the flash index, if the last run saved it on the device.
    pub image: Option<ImageReader<'a>>,
    /// Where the flash index comes from if there is no other. DRAM must then start empty.
    pub checkpoints: Option<Checkpoints<'a>>,
    /// No earlier run has used this number, or a higher one, as a version, a chain id or a summary page's serial.
    pub first_serial: u64,
}

impl RecoveryContext<'_> {
    /// The state keys for saved bytes whose meaning depends on `facts`.
    pub(crate) fn keys(&self, facts: &[u64]) -> StateKeys {
        let key = |token: &u64| digest(&[*token, digest(facts)]);
        StateKeys {
            trusted: self.trusted.iter().map(key).collect(),
            new: key(&self.token),
        }
    }
}
