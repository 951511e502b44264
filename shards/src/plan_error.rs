//! The error of sizing a shard, which the library turns into advice.

/// Why a shard cannot be laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum PlanError {
    DramTooSmall,
    DramTooLarge { max_bytes: u64 },
    FlashTooSmall { min_bytes: u64 },
    FlashTooLarge { max_bytes: u64 },
    RegionTooLarge { max_bytes: u64 },
    TooManyCleanRegions { max: usize },
}
