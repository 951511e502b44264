//! The settings of a flash tier.

use std::path::{Path, PathBuf};
use std::sync::Arc;

#[cfg(feature = "aes")]
pub use slabtier_io::AesXts;
pub use slabtier_io::Cipher;
use slabtier_io::Stripes;
use slabtier_shards::{AdmissionConfig, Selector};

use super::admission::{Admission, AdmissionSettings, WriteBudget};
use super::engines::{EnginePairs, Engines};
use crate::KIB;

/// The settings of a flash tier, for [`Builder::flash`](crate::Builder::flash). Start with
/// [`file`](Self::file) or [`device`](Self::device). The settings are checked when the cache is
/// opened.
///
/// Items that DRAM evicts are written to flash, and a get that finds an item there promotes it to
/// DRAM. The flash index and the write buffers count toward the cache's
/// [`dram`](crate::Builder::dram).
///
/// # Examples
/// ```
/// use slabtier::{Cache, Flash, MIB};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("cache.bin");
/// let builder = Cache::builder().dram(8 * MIB).flash(Flash::file(path, 32 * MIB));
/// let cache = builder.clone().open()?.blocking();
/// cache.insert("user:1", "Ada")?;
/// cache.close()?; // Writes DRAM's items to flash.
///
/// let cache = builder.open()?.blocking();
/// assert!(cache.get("user:1")?.unwrap().is_from_flash());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias = "NavyConfig")]
#[derive(Clone, Debug)]
#[must_use]
pub struct Flash {
    pub(crate) member_kind: MemberKind,
    /// The path of each member, in stripe order.
    pub(crate) paths: Vec<PathBuf>,
    /// The size of all members together. For block devices it is 0 until they have been opened.
    pub(crate) bytes: u64,
    pub(crate) device_bytes: Option<u64>,
    pub(crate) stripe_bytes: u64,
    pub(crate) cipher: Option<Arc<dyn Cipher>>,
    pub(crate) wait_when_busy: bool,
    pub(crate) flush_executors: Option<usize>,
    pub(crate) overwrite: bool,
    pub(crate) admission_settings: AdmissionSettings,
    pub(crate) engine_pairs: EnginePairs,
    /// The superblock of the earlier run, if `open` is planning to keep that run's layout.
    pub(crate) earlier: Option<slabtier_shards::Superblock>,
}

/// What kind of thing the members of a flash tier are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MemberKind {
    Files,
    BlockDevices,
}

impl Flash {
    /// Stores flash in a file of `bytes` at `path`, whose directory must exist. The file is created
    /// if it is missing, readable only by its owner, and all its space is reserved when the cache
    /// opens.
    #[doc(alias = "setSimpleFile", alias = "FsDeviceBuilder")]
    pub fn file(path: impl AsRef<Path>, bytes: u64) -> Self {
        Self::striped_files([path], bytes)
    }

    /// Stores flash on the whole block device at `path`. The device must be blank or have been used
    /// by a slabtier cache, unless [`overwrite`](Self::overwrite) is set. A device that is mounted
    /// or in use is always refused.
    #[doc(alias = "FileDeviceBuilder")]
    pub fn device(path: impl AsRef<Path>) -> Self {
        Self::striped_devices([path])
    }

    /// Stripes flash (RAID 0) over 1 to 64 files of `bytes_each`. Missing files are created, and
    /// all their space is reserved when the cache opens.
    ///
    /// Give the paths in the same order at every start: another order, or a member of another
    /// cache, is refused. Blank members may be added at the end, and flash then starts empty.
    #[doc(alias = "setRaidFiles", alias = "CombinedDeviceBuilder")]
    pub fn striped_files(
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        bytes_each: u64,
    ) -> Self {
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| path.as_ref().into()).collect();
        Self {
            member_kind: MemberKind::Files,
            bytes: bytes_each.saturating_mul(paths.len() as u64),
            paths,
            device_bytes: None,
            stripe_bytes: 512 * KIB,
            cipher: None,
            wait_when_busy: false,
            flush_executors: None,
            overwrite: false,
            admission_settings: AdmissionSettings::default(),
            engine_pairs: EnginePairs::default(),
            earlier: None,
        }
    }

    /// Stripes flash (RAID 0) over 1 to 64 block devices, using as much of each as the smallest
    /// has. Each must be blank or have been used by this cache, and must not be mounted or in use.
    ///
    /// Give the paths in the same order at every start: another order, or a member of another
    /// cache, is refused. Blank members may be added at the end, and flash then starts empty.
    pub fn striped_devices(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        Self {
            member_kind: MemberKind::BlockDevices,
            ..Self::striped_files(paths, 0)
        }
    }

    /// Uses only the first `bytes` of each block device, instead of all of it. An SSD wears less if
    /// it has spare space. This setting is refused for files.
    pub fn device_bytes(mut self, bytes: u64) -> Self {
        self.device_bytes = Some(bytes);
        self
    }

    /// Sets how many consecutive bytes go to one member of a stripe before the next member: a
    /// multiple of 4 KiB, up to 1 GiB. The default is 512 KiB.
    pub fn stripe_bytes(mut self, bytes: u64) -> Self {
        self.stripe_bytes = bytes;
        self
    }

    /// Encrypts all that the cache stores on flash with `cipher`. By default nothing is encrypted.
    ///
    /// Opening refuses flash that was written with another key, with
    /// [`WrongKey`](crate::ErrorKind::WrongKey), and erases flash that was not encrypted.
    /// Encryption does not cover DRAM or a state directory, and does not protect against someone
    /// who can write to the device.
    #[doc(alias = "enableNvmCacheEncryption")]
    pub fn encryption(mut self, cipher: impl Cipher) -> Self {
        self.cipher = Some(Arc::new(cipher));
        self
    }

    /// Sets whether inserts and removes wait when the device cannot keep up, which suits a bulk
    /// load.
    ///
    /// By default they do not wait: the items that they evict are dropped, and counted in
    /// [`lost_flash_busy`](crate::Stats::lost_flash_busy). The exception is a write that evicts
    /// part of a value in pieces, which waits unless the device has stalled.
    pub fn wait_when_busy(mut self, wait: bool) -> Self {
        self.wait_when_busy = wait;
        self
    }

    /// Sets how many threads checksum, encrypt, merge and write flash data for the shards. `count`
    /// must be at least 1, and no more threads start than there are shards. The default is one for
    /// every 8 cores, rounded up.
    #[doc(alias = "with_flushers")]
    pub fn flush_executors(mut self, count: usize) -> Self {
        self.flush_executors = Some(count);
        self
    }

    /// Sets whether opening may destroy a file or device that holds something else, a newer format,
    /// a different member of a stripe, or a cache with another encryption key.
    ///
    /// By default such a file or device is refused and left unchanged. One that is mounted or in
    /// use is always refused.
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.overwrite = overwrite;
        self
    }

    /// Sets the typical size of a key and its value together, from which the flash index in DRAM is
    /// sized. It applies to whichever engine stores items of that size, unless that engine's
    /// [`Engines`] set an expected size of their own. By default, the index follows the items.
    pub fn expected_item_bytes(mut self, bytes: usize) -> Self {
        self.engine_pairs.expected_item_bytes = Some(bytes);
        self
    }

    /// Sets the settings of engine pair 0, which has the space and the items that no
    /// [added pair](Self::add_engines) takes. [`Engines`] has an example.
    pub fn engines(mut self, engines: Engines) -> Self {
        self.engine_pairs.first = engines;
        self
    }

    /// Sets `percent` of the space aside for another engine pair. Items in different pairs never
    /// displace each other on flash.
    ///
    /// Up to 7 pairs can be added, numbered from 1, and they must leave at least 1% to pair 0. An
    /// added pair must name a [pool](Engines::pool), unless there is a
    /// [selector](Self::select_engines).
    #[doc(alias = "addEnginePair")]
    pub fn add_engines(mut self, percent: u32, engines: Engines) -> Self {
        self.engine_pairs.added.push((percent, engines));
        self
    }

    /// Sets a function that chooses the engine pair for each item. `selector` receives the name of
    /// the item's pool and its key, and returns the number of a pair.
    ///
    /// If it returns `None` or a number that no pair has, or panics, the item's
    /// [pool](Engines::pool) decides. The pool also decides for the pieces of a large value.
    ///
    /// The selector runs on the core of the key's shard, so it must be quick and must not block,
    /// and outside threads send every write to that core as a message. If its answer for a key
    /// changes, gets may miss, but they never return an older value.
    #[doc(alias = "setEnginesSelector")]
    pub fn select_engines(
        mut self,
        selector: impl Fn(&str, &[u8]) -> Option<usize> + Send + Sync + 'static,
    ) -> Self {
        self.engine_pairs.selector = Some(Selector(Arc::new(selector)));
        self
    }

    /// Sets the policy that decides which of the items that DRAM evicts are written to flash. By
    /// default all are. A rejected item leaves the cache, and is counted in
    /// [`lost_rejected`](crate::Stats::lost_rejected).
    ///
    /// # Examples
    /// ```
    /// use std::time::Duration;
    ///
    /// use slabtier::{Admission, Cache, Flash, MIB};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("cache.bin");
    /// let flash = Flash::file(path, 32 * MIB).admission(Admission::min_ttl(Duration::from_secs(3600)));
    /// let cache = Cache::builder().dram(8 * MIB).max_items(10).flash(flash).open()?.blocking();
    /// for id in 0..100 {
    ///     cache.insert_with_ttl(format!("key:{id}"), "short-lived", Duration::from_secs(600))?;
    /// }
    /// assert_eq!(cache.stats().lost_rejected, 90);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(
        alias = "setNvmCacheAdmissionPolicy",
        alias = "enableRejectFirstAPForNvm",
        alias = "with_admission_filter"
    )]
    pub fn admission(mut self, policy: Admission) -> Self {
        self.admission_settings.policy = policy;
        self
    }

    /// Sets how much of [`dram`](crate::Builder::dram) the policies [`learned`](Admission::learned)
    /// and [`reject_first`](Admission::reject_first) may use to remember keys, at 4 bytes a key.
    /// The default is a sixteenth of `dram`. They work best with at least 6 bytes for each item on
    /// flash.
    pub fn admission_history_bytes(mut self, bytes: u64) -> Self {
        self.admission_settings.history_bytes = Some(bytes);
        self
    }

    /// Limits the average rate of writes to flash, to bound the device's wear. By default there is
    /// no limit. [`WriteBudget`] has an example.
    #[doc(alias = "enableDynamicRandomAdmPolicy", alias = "with_throttle")]
    pub fn write_budget(mut self, budget: WriteBudget) -> Self {
        self.admission_settings.budget = Some(budget);
        self
    }

    /// Returns the admission settings that each of `shards` gets.
    pub(crate) fn admission_config(&self, shards: usize) -> AdmissionConfig {
        self.admission_settings.per_shard(self.bytes, shards)
    }

    pub(crate) fn stripes(&self) -> Stripes {
        Stripes {
            members: self.paths.len(),
            member_bytes: self.bytes / self.paths.len() as u64,
            stripe_bytes: self.stripe_bytes,
        }
    }

    /// Returns the size of the striped volume that holds the superblock and the engines.
    pub(crate) fn usable_bytes(&self) -> u64 {
        self.stripes().usable_bytes()
    }
}
