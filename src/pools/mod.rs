//! How the cache's memory is divided and resized while it serves: the settings of a pool, the
//! registry of pools that all shards follow, and the monitor that shrinks the cache under memory
//! pressure.

mod monitor;
mod pool;
mod pressure;
mod registry;

pub use monitor::MemoryMonitor;
pub use pool::Pool;
pub(crate) use pool::pool_settings;
pub(crate) use registry::{PoolRecord, PoolRegistry};
