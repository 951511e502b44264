//! What the programs in `benches/` share.

use std::env;
use std::path::Path;

use anyhow::Result;
use futures_lite::future::block_on;
use slabtier::{Cache, Local};

use crate::input::trace::{TraceArgs, TraceFile, TraceFormat};
pub use crate::stats::{median, share};
pub use crate::system::host::{allowed_cores, kernel_bytes_written, on_core};
pub use crate::system::scratch::ScratchFile;
pub use crate::workload::synthetic::{KEY_BYTES, Key, seeded_rng};

/// The program's arguments, without the `--bench` that `cargo bench` adds.
pub fn args() -> Vec<String> {
    env::args().skip(1).filter(|arg| arg != "--bench").collect()
}

/// The key numbered `id`.
#[inline]
pub fn key(id: u64) -> Key {
    key_in_group(0, id)
}

/// The key numbered `id` in `group`. No two groups have a key in common.
#[inline]
pub fn key_in_group(group: usize, id: u64) -> Key {
    let mut key = [0; KEY_BYTES];
    key[..8].copy_from_slice(&id.to_le_bytes());
    key[8..16].copy_from_slice(&(group as u64).to_le_bytes());
    key
}

/// Runs `task` on the core that owns shard 0 of `cache`, and waits for its result.
///
/// # Errors
/// Fails if the task fails, or if the cache closes before the task ends.
pub fn on_first_shard<T: Send + 'static>(
    cache: &Cache,
    task: impl AsyncFnOnce(Local) -> Result<T> + Send + 'static,
) -> Result<T> {
    block_on(cache.spawn_on(0, |local| task(local)))?
}

/// Reads the keys of all the requests in a trace, which may be compressed. The trace has the format
/// `arc` if its file name contains `.lis`, and otherwise the format `u32be`.
///
/// # Errors
/// Fails if the file cannot be read, is empty, or does not have that format.
pub fn read_numeric_trace(path: &Path) -> Result<Vec<u64>> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let format = match name.contains(".lis") {
        true => TraceFormat::Arc,
        false => TraceFormat::U32be,
    };
    let args = TraceArgs {
        format: Some(format),
        ..TraceArgs::default()
    };
    let mut trace = TraceFile::open(path, &args, Default::default())?;
    let mut keys = Vec::new();
    loop {
        // Both formats give their keys as big-endian numbers.
        let bytes = trace.record().key.iter();
        keys.push(bytes.fold(0, |key, &byte| key << 8 | u64::from(byte)));
        if !trace.advance()? {
            return Ok(keys);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_numeric_trace_gives_its_keys_in_either_format() {
        let folder = tempfile::tempdir().unwrap();
        let arc = zstd::encode_all(&b"258 2 0 0\n7 1 0 1\n"[..], 0).unwrap();
        let u32be = [258u32, 259, 7].map(u32::to_be_bytes).concat();
        for (name, bytes) in [("a.lis.zst", arc), ("b.trace", u32be)] {
            let path = folder.path().join(name);
            std::fs::write(&path, bytes).unwrap();
            assert_eq!(read_numeric_trace(&path).unwrap(), [258, 259, 7], "{name}");
        }
    }
}
