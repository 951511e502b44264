//! What all connections share: the cache, the limits and the counters.

use std::sync::atomic::AtomicUsize;
use std::sync::mpsc::Sender;
use std::time::Instant;

use slabtier::{Cache, MIB};

use crate::counters::Counters;
use crate::flags::Flags;
use crate::net::Buffers;
use crate::protocol::{MAX_GET_LINE_BYTES, MAX_KEY_BYTES, MAX_LINE_BYTES};
use crate::{Outcome, entry};

const DEFAULT_MAX_VALUE_BYTES: usize = MIB as usize;

/// What the main thread is told.
pub enum Order {
    /// The time of the next `flush_all`, in place of any earlier one.
    FlushAt(Option<u64>),
    Stop,
    /// A core no longer serves its connections.
    Fail,
}

pub struct Server {
    pub cache: Cache,
    pub dram_bytes: u64,
    pub has_flash: bool,
    pub max_value_bytes: usize,
    pub max_connections: usize,
    pub connections: AtomicUsize,
    pub buffers: Buffers,
    pub counters: Counters,
    pub started: Instant,
    pub orders: Sender<Order>,
}

impl Server {
    pub fn new(cache: Cache, flags: &Flags, orders: Sender<Order>) -> Outcome<Self> {
        let room_bytes = cache
            .max_item_bytes()
            .saturating_sub(MAX_KEY_BYTES + entry::MAX_HEADER_BYTES);
        let max_value_bytes = match flags.max_value.map(|bytes| bytes as usize) {
            Some(bytes) if bytes > room_bytes => {
                return Err(format!(
                    "-I is {bytes} bytes, and this cache takes values of {room_bytes}; lower it, or give each core more memory"
                )
                .into());
            }
            Some(bytes) => bytes,
            None if room_bytes < DEFAULT_MAX_VALUE_BYTES => {
                tracing::warn!("with this little memory, a value may have {room_bytes} bytes");
                room_bytes
            }
            None => DEFAULT_MAX_VALUE_BYTES,
        };
        let least_bytes = MAX_GET_LINE_BYTES + MAX_LINE_BYTES + max_value_bytes;
        if flags.buffers < least_bytes as u64 {
            return Err(format!(
                "--buffers must be at least {least_bytes} bytes, for one request and its reply"
            )
            .into());
        }
        Ok(Self {
            dram_bytes: flags.dram_bytes(),
            has_flash: cache.recovery().flash.is_some(),
            max_value_bytes,
            max_connections: flags.max_connections,
            connections: AtomicUsize::new(0),
            buffers: Buffers::new(flags.buffers as usize),
            counters: Counters::new(cache.shard_count()),
            started: Instant::now(),
            orders,
            cache,
        })
    }
}
