//! Makes a core's device queues and shards, on the core's own thread.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use slabtier_io::Device;
use slabtier_shards::persistence::RecoveryContext;
use slabtier_shards::{Shard, ShardConfig};

use super::DeviceFactory;
use super::backend::Backend;
use crate::persistence::RunRecordWriter;
use crate::transport::lanes::Shards;
use crate::transport::router::Router;

type Devices = Vec<Option<Box<dyn Device>>>;

/// Everything that a core needs to start. The core counts as running until this is dropped.
pub(crate) struct CoreSetup {
    pub router: Arc<Router>,
    pub core: usize,
    /// The number and the configuration of each of the core's shards.
    pub shards: Vec<(usize, ShardConfig)>,
    pub device: Option<DeviceFactory>,
    pub backend: Arc<Backend>,
    /// The user chose the core's processor, so the cache assumes that nothing else needs it.
    pub has_own_cpu: bool,
    pub poll_mode: bool,
    pub run_records: Arc<RunRecordWriter>,
}

impl CoreSetup {
    /// Makes a read queue to flash for each shard, in the order of `shards`. Without flash, each is
    /// `None`.
    pub fn make_devices(&self) -> io::Result<Devices> {
        let layouts =
            (self.shards.iter()).map(|(_, config)| config.flash.as_ref().zip(self.device.as_ref()));
        layouts
            .map(|flash| flash.map(|(flash, make)| make(flash.reads)).transpose())
            .collect()
    }

    /// Makes the shards, which recover whatever saved state is valid.
    pub fn make_shards(&self, devices: Devices) -> io::Result<Shards> {
        let router = &self.router;
        let make_all = || {
            let mut shards: Shards = router.shards.iter().map(|_| None).collect();
            for ((number, config), device) in self.shards.iter().zip(devices) {
                let mut config = config.clone();
                config.dram.shares = router.pools.shares();
                let clock = Rc::new(router.clock.clone());
                let counters = router.shards[*number].counters.clone();
                if self.backend.fallback_reason().is_some() {
                    counters.mark_without_io_uring();
                }
                let start = |resume: &RecoveryContext<'_>| {
                    Shard::resume(&config, router.hasher, clock, counters, device, resume)
                };
                shards[*number] = Some(Box::new(self.run_records.resume(*number, &config, start)?));
            }
            Ok(shards)
        };
        catch_unwind(AssertUnwindSafe(make_all))
            .unwrap_or_else(|_| Err(io::Error::other("a shard panicked as it recovered")))
    }
}

impl Drop for CoreSetup {
    fn drop(&mut self) {
        self.router.running_cores.fetch_sub(1, Ordering::Release);
        self.router.ring_flushers();
    }
}
