//! The settings that limit what is written to flash: the admission policy and the write budget.

pub use slabtier_shards::{Admission, AdmissionPolicy, Candidate};
use slabtier_shards::{AdmissionConfig, WriteLimitConfig};

use crate::{Error, ErrorKind, Result};

const MINUTES_PER_DAY: u64 = 24 * 60;

/// A limit on the average rate of writes to flash, for
/// [`Flash::write_budget`](crate::Flash::write_budget).
///
/// It counts all bytes that the cache sends to the device, including the engines' write
/// amplification. Each shard has an equal share. An item that DRAM evicts while the budget is spent
/// leaves the cache, and is counted in [`lost_over_budget`](crate::Stats::lost_over_budget).
///
/// # Examples
/// ```
/// use slabtier::{Cache, Flash, MIB, WriteBudget};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("cache.bin");
/// let flash = Flash::file(path, 32 * MIB).write_budget(WriteBudget::drive_writes_per_day(3.0));
/// let cache = Cache::builder().dram(8 * MIB).max_items(10).flash(flash).open()?.blocking();
///
/// // The budget allows about 1 KiB a second, and this evicts far more.
/// for id in 0..100 {
///     cache.insert(format!("key:{id}"), [0; 10_000])?;
/// }
/// assert!(cache.stats().lost_over_budget > 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct WriteBudget {
    rate: WriteRate,
    burst_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
enum WriteRate {
    BytesPerDay(u64),
    DriveWritesPerDay(f64),
}

impl WriteBudget {
    /// Allows an average of `bytes` a day, which must be more than 0.
    pub fn bytes_per_day(bytes: u64) -> Self {
        Self {
            rate: WriteRate::BytesPerDay(bytes),
            burst_bytes: None,
        }
    }

    /// Allows an average of `writes` times the size of the cache's flash a day. `writes` must be
    /// finite and more than 0.
    pub fn drive_writes_per_day(writes: f64) -> Self {
        Self {
            rate: WriteRate::DriveWritesPerDay(writes),
            burst_bytes: None,
        }
    }

    /// Sets how much unused budget can be saved up, to be spent at any speed. The default is one
    /// minute's worth, and the cache always allows at least 10 milliseconds' worth. A cache opens
    /// with nothing saved.
    pub fn burst_bytes(mut self, bytes: u64) -> Self {
        self.burst_bytes = Some(bytes);
        self
    }

    fn per_shard(&self, flash_bytes: u64, shards: usize) -> WriteLimitConfig {
        let bytes_per_day = match self.rate {
            WriteRate::BytesPerDay(bytes) => bytes,
            WriteRate::DriveWritesPerDay(writes) => (writes * flash_bytes as f64) as u64,
        };
        let burst_bytes = self.burst_bytes.unwrap_or(bytes_per_day / MINUTES_PER_DAY);
        WriteLimitConfig {
            bytes_per_day: bytes_per_day.div_ceil(shards as u64),
            burst_bytes: burst_bytes / shards as u64,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct AdmissionSettings {
    pub(super) policy: Admission,
    pub(super) budget: Option<WriteBudget>,
    pub(super) history_bytes: Option<u64>,
}

impl AdmissionSettings {
    /// Divides the write budget and the history equally among `shards`.
    pub(super) fn per_shard(&self, flash_bytes: u64, shards: usize) -> AdmissionConfig {
        AdmissionConfig {
            policy: self.policy.clone(),
            budget: (self.budget.as_ref()).map(|budget| budget.per_shard(flash_bytes, shards)),
            history_bytes: self.history_bytes.map(|bytes| bytes as usize / shards),
        }
    }

    pub fn check(&self) -> Result<()> {
        let problem = match self.budget.as_ref().map(|budget| budget.rate) {
            Some(WriteRate::BytesPerDay(0)) => {
                Some("the write budget is 0 bytes a day; give it more, or use no flash".into())
            }
            Some(WriteRate::DriveWritesPerDay(writes)) if !(writes.is_finite() && writes > 0.0) => {
                Some(format!(
                    "the write budget is {writes} drive writes a day; give it a number above 0"
                ))
            }
            _ => AdmissionConfig::check(&self.policy).err(),
        };
        problem.map_or(Ok(()), |problem| {
            Err(Error::new(ErrorKind::Config, problem))
        })
    }
}
