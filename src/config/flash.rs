//! The settings of a flash tier, and those of its devices.

use std::path::{Path, PathBuf};
use std::sync::Arc;

#[cfg(feature = "aes")]
pub use slabtier_io::AesXts;
pub use slabtier_io::Cipher;
use slabtier_io::Stripes;

use super::admission::AdmissionSettings;
use super::engines::Layout;
use crate::KIB;

/// The settings of a flash tier.
#[derive(Clone, Debug)]
#[must_use]
pub struct Flash {
    pub(crate) medium: Medium,
    /// Of each member, in order.
    pub(crate) paths: Vec<PathBuf>,
    /// Of all members together. For block devices it is known once they are open.
    pub(crate) bytes: u64,
    pub(crate) device_bytes: Option<u64>,
    pub(crate) stripe_bytes: u64,
    pub(crate) cipher: Option<Arc<dyn Cipher>>,
    pub(crate) wait_when_busy: bool,
    pub(crate) flush_executors: Option<usize>,
    pub(crate) overwrite: bool,
    pub(crate) admission_settings: AdmissionSettings,
    pub(crate) layout: Layout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Medium {
    Files,
    BlockDevices,
}

impl Flash {
    /// A file of `bytes` at `path`, in a folder that exists. It is created if need be, readable
    /// by its owner only, and all its space is reserved when the cache opens.
    pub fn file(path: impl AsRef<Path>, bytes: u64) -> Self {
        Self::striped_files([path], bytes)
    }

    /// The whole of the block device at `path`. It must be blank or have been used by a cache
    /// before, and is refused if it is mounted or in use.
    pub fn device(path: impl AsRef<Path>) -> Self {
        Self::striped_devices([path])
    }

    /// RAID0 over up to 64 [files](Self::file) of `bytes_each`. Give them in the same order each
    /// time: another order, or a member of another cache, is refused. New ones may be added last.
    pub fn striped_files(
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        bytes_each: u64,
    ) -> Self {
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| path.as_ref().into()).collect();
        Self {
            medium: Medium::Files,
            bytes: bytes_each.saturating_mul(paths.len() as u64),
            paths,
            device_bytes: None,
            stripe_bytes: 512 * KIB,
            cipher: None,
            wait_when_busy: false,
            flush_executors: None,
            overwrite: false,
            admission_settings: AdmissionSettings::default(),
            layout: Layout::default(),
        }
    }

    /// The same over [block devices](Self::device). As much is used of each as the smallest has.
    pub fn striped_devices(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        Self {
            medium: Medium::BlockDevices,
            ..Self::striped_files(paths, 0)
        }
    }

    /// Uses only the first `bytes` of each block device. An SSD wears less if it has space to spare.
    pub fn device_bytes(mut self, bytes: u64) -> Self {
        self.device_bytes = Some(bytes);
        self
    }

    /// How much goes to one member of a stripe before the next has its turn: a multiple of 4 KiB up
    /// to 1 GiB, and 512 KiB by default.
    pub fn stripe_bytes(mut self, bytes: u64) -> Self {
        self.stripe_bytes = bytes;
        self
    }

    /// Encrypts all that the cache stores on flash. Flash that was written with another key is
    /// refused with [`WrongKey`](crate::ErrorKind::WrongKey), and flash that was not encrypted is
    /// erased. This does not protect DRAM, nor against someone who can write to the device.
    pub fn encryption(mut self, cipher: impl Cipher) -> Self {
        self.cipher = Some(Arc::new(cipher));
        self
    }

    /// Whether writes wait when the device cannot keep up, which suits a bulk load. By default
    /// they do not: what they evict is dropped, and counted in
    /// [`lost_flash_busy`](crate::Stats::lost_flash_busy).
    pub fn wait_when_busy(mut self, wait: bool) -> Self {
        self.wait_when_busy = wait;
        self
    }

    /// How many threads checksum, encrypt, merge and write for the shards: from 1, and at most one
    /// for each shard is started. By default there is one for every 8 cores.
    pub fn flush_executors(mut self, count: usize) -> Self {
        self.flush_executors = Some(count);
        self
    }

    /// Whether to destroy a file or device that holds something else, a newer format, another
    /// part of a stripe, or a cache with another key. By default it is refused and left as it is.
    /// One that is mounted or in use is always refused.
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.overwrite = overwrite;
        self
    }

    pub(crate) fn stripes(&self) -> Stripes {
        Stripes {
            members: self.paths.len(),
            member_bytes: self.bytes / self.paths.len() as u64,
            stripe_bytes: self.stripe_bytes,
        }
    }

    /// The size of the device that the engines see, with their superblock.
    pub(crate) fn usable_bytes(&self) -> u64 {
        self.stripes().usable_bytes()
    }
}
