//! What all connections share: the cache, the limits and the counters.

use std::sync::atomic::AtomicUsize;
use std::sync::mpsc::Sender;
use std::time::Instant;

use slabtier::{Cache, MIB};

use crate::args::Args;
use crate::counters::Counters;
use crate::limits::{MAX_GET_LINE_BYTES, MAX_KEY_BYTES, MAX_LINE_BYTES};
use crate::net::BufferBudget;
use crate::{AnyResult, entry};

const DEFAULT_MAX_VALUE_BYTES: usize = MIB as usize;

/// A message to the main thread.
pub enum ControlMessage {
    /// Schedules a `flush_all` for this time on the cache's clock, replacing any pending one.
    /// `None` only cancels the pending one.
    FlushAt(Option<u64>),
    Shutdown,
    /// A core no longer serves its connections.
    CoreFailed,
}

pub struct Server {
    pub cache: Cache,
    pub dram_bytes: u64,
    pub has_flash: bool,
    pub max_value_bytes: usize,
    pub max_connections: usize,
    pub connections: AtomicUsize,
    pub buffers: BufferBudget,
    pub counters: Counters,
    pub started: Instant,
    pub control: Sender<ControlMessage>,
}

impl Server {
    pub fn new(cache: Cache, args: &Args, control: Sender<ControlMessage>) -> AnyResult<Self> {
        let largest_bytes = cache
            .max_item_bytes()
            .saturating_sub(MAX_KEY_BYTES + entry::MAX_HEADER_BYTES);
        let max_value_bytes = match args.max_value.map(|bytes| bytes as usize) {
            Some(bytes) if bytes > largest_bytes => {
                return Err(format!(
                    "-I is {bytes} bytes, and this cache takes values of {largest_bytes}; lower it, or give each core more memory"
                )
                .into());
            }
            Some(bytes) => bytes,
            None if largest_bytes < DEFAULT_MAX_VALUE_BYTES => {
                tracing::warn!("with this little memory, a value may have {largest_bytes} bytes");
                largest_bytes
            }
            None => DEFAULT_MAX_VALUE_BYTES,
        };
        let min_bytes = MAX_GET_LINE_BYTES + MAX_LINE_BYTES + max_value_bytes;
        if args.buffers < min_bytes as u64 {
            return Err(format!(
                "--buffers must be at least {min_bytes} bytes, for one request and its reply"
            )
            .into());
        }
        Ok(Self {
            dram_bytes: args.dram_bytes(),
            has_flash: cache.recovery().flash.is_some(),
            max_value_bytes,
            max_connections: args.max_connections,
            connections: AtomicUsize::new(0),
            buffers: BufferBudget::new(args.buffers as usize),
            counters: Counters::new(cache.shard_count()),
            started: Instant::now(),
            control,
            cache,
        })
    }
}
