//! How the cache's memory is shared out and given back while it serves: the settings of pools,
//! the one record of their sizes that all shards follow, and the monitor that shrinks them.

mod monitor;
mod pool;
mod pressure;
mod registry;

pub use monitor::MemoryMonitor;
pub use pool::Pool;
pub(crate) use pool::pool_settings;
pub(crate) use registry::{PoolRecord, PoolRegistry};
