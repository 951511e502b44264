//! The settings of what is written to flash: the admission policy and the write budget.

pub use slabtier_shards::{Admission, AdmissionPolicy, Candidate};
use slabtier_shards::{AdmissionConfig, WriteLimitConfig};

use super::Flash;
use crate::{Error, ErrorKind, Result};

const MINUTES_PER_DAY: u64 = 24 * 60;

/// A limit on how fast flash is written, for [`Flash::write_budget`].
///
/// It counts all bytes that reach the device, with the engines' own write amplification. What DRAM
/// evicts while the budget is spent leaves the cache, and is counted in
/// [`lost_over_budget`](crate::Stats::lost_over_budget). Each shard has an equal share.
#[derive(Clone, Debug)]
#[must_use]
pub struct WriteBudget {
    rate: Rate,
    burst_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
enum Rate {
    BytesPerDay(u64),
    DriveWritesPerDay(f64),
}

impl WriteBudget {
    /// An average of `bytes` a day.
    pub fn bytes_per_day(bytes: u64) -> Self {
        Self {
            rate: Rate::BytesPerDay(bytes),
            burst_bytes: None,
        }
    }

    /// An average of `writes` times the size of the cache's flash a day.
    pub fn drive_writes_per_day(writes: f64) -> Self {
        Self {
            rate: Rate::DriveWritesPerDay(writes),
            burst_bytes: None,
        }
    }

    /// The most unused budget that is saved up, to be spent at any speed. By default that is a
    /// minute's worth, and it is never less than 10 milliseconds' worth. A cache opens with none.
    pub fn burst_bytes(mut self, bytes: u64) -> Self {
        self.burst_bytes = Some(bytes);
        self
    }

    fn share(&self, flash_bytes: u64, shards: usize) -> WriteLimitConfig {
        let bytes_per_day = match self.rate {
            Rate::BytesPerDay(bytes) => bytes,
            Rate::DriveWritesPerDay(writes) => (writes * flash_bytes as f64) as u64,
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
    policy: Admission,
    budget: Option<WriteBudget>,
    history_bytes: Option<u64>,
}

impl AdmissionSettings {
    pub fn check(&self) -> Result<()> {
        let problem = match self.budget.as_ref().map(|budget| budget.rate) {
            Some(Rate::BytesPerDay(0)) => {
                Some("the write budget is 0 bytes a day; give it more, or use no flash".into())
            }
            Some(Rate::DriveWritesPerDay(writes)) if !(writes.is_finite() && writes > 0.0) => {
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

impl Flash {
    /// Which of the items that DRAM evicts are written. By default all are.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use slabtier::{Admission, Flash, GIB, WriteBudget};
    ///
    /// let lasting = Admission::min_ttl(Duration::from_secs(60));
    /// let flash = Flash::file("cache.bin", 100 * GIB)
    ///     .admission(lasting.and(Admission::learned(0.35)))
    ///     .write_budget(WriteBudget::drive_writes_per_day(3.0));
    /// ```
    pub fn admission(mut self, policy: Admission) -> Self {
        self.admission_settings.policy = policy;
        self
    }

    /// How much of `dram` the policies [`learned`](Admission::learned) and
    /// [`reject_first`](Admission::reject_first) may use to recall keys, at 4 bytes each. By
    /// default it is a sixteenth. They work best with 6 bytes or more for each item on flash.
    pub fn admission_history_bytes(mut self, bytes: u64) -> Self {
        self.admission_settings.history_bytes = Some(bytes);
        self
    }

    /// Limits how fast flash is written. By default nothing does.
    pub fn write_budget(mut self, budget: WriteBudget) -> Self {
        self.admission_settings.budget = Some(budget);
        self
    }

    /// The admission of each of `shards`.
    pub(crate) fn admission_config(&self, shards: usize) -> AdmissionConfig {
        let admission_settings = &self.admission_settings;
        AdmissionConfig {
            policy: admission_settings.policy.clone(),
            budget: admission_settings
                .budget
                .as_ref()
                .map(|budget| budget.share(self.bytes, shards)),
            history_bytes: admission_settings
                .history_bytes
                .map(|bytes| bytes as usize / shards),
        }
    }
}
