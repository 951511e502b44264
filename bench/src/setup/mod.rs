//! The cache that a run opens. A CacheBench config and then the flags fill in a [`CacheSpec`],
//! which opens the cache.

mod clock;
mod flags;
mod flash;
mod flash_options;
mod spec;

pub use self::clock::TraceClock;
pub use self::flags::{CacheArgs, SweepSettings};
pub use self::flash::FlashSpec;
pub use self::flash_options::{BUCKET_BYTES, FlashOptions, LARGE_ITEM_BYTES, ReclaimName};
pub use self::spec::{CacheSetup, CacheSpec, ample_dram};
