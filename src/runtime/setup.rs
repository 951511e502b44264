//! The start of a core's life: its queues to the device, and its shards with what they recover.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Sender;
use std::time::Duration;

use slabtier_io::Device;
use slabtier_shards::persistence::Resume;
use slabtier_shards::{Shard, ShardConfig};

use super::{DeviceMaker, EventLoop, Executor, Ready};
use crate::persistence::RunRecordWriter;
use crate::transport::lanes::Shards;
use crate::transport::router::Router;

type Devices = Vec<Option<Box<dyn Device>>>;

/// What a core's thread is given. The core counts as running until this is dropped.
pub(crate) struct CoreSetup {
    pub router: Arc<Router>,
    pub core: usize,
    /// The number and the sizes of each of its shards.
    pub shards: Vec<(usize, ShardConfig)>,
    pub device: Option<DeviceMaker>,
    /// The user named its processor, which is then taken to have no other use.
    pub has_own_cpu: bool,
    pub poll_mode: bool,
    pub run_records: Arc<RunRecordWriter>,
}

impl CoreSetup {
    pub fn make_devices(&self) -> io::Result<Devices> {
        let layouts =
            (self.shards.iter()).map(|(_, config)| config.flash.as_ref().zip(self.device.as_ref()));
        layouts
            .map(|flash| flash.map(|(flash, make)| make(flash.reads)).transpose())
            .collect()
    }

    pub fn make_shards(&self, devices: Devices) -> io::Result<Shards> {
        let router = &self.router;
        let make_all = || {
            let mut shards: Shards = router.shards.iter().map(|_| None).collect();
            for ((number, config), device) in self.shards.iter().zip(devices) {
                let mut config = config.clone();
                config.dram.shares = router.pools.shares();
                let clock = Rc::new(router.clock.clone());
                let counters = router.shards[*number].counters.clone();
                let start = |resume: &Resume<'_>| {
                    Shard::resume(&config, router.hasher, clock, counters, device, resume)
                };
                shards[*number] = Some(Box::new(self.run_records.resume(*number, &config, start)?));
            }
            Ok(shards)
        };
        catch_unwind(AssertUnwindSafe(make_all))
            .unwrap_or_else(|_| Err(io::Error::other("a shard panicked as it recovered")))
    }

    /// The whole life of a core on a thread of the cache's own. It says when it has started, makes
    /// its shards when it may and says how that went, and serves once the cache has opened. True if
    /// it left no I/O in flight.
    pub async fn run(
        self,
        executor: Executor,
        started: Ready,
        recovered: Sender<io::Result<()>>,
    ) -> bool {
        let make_driver = |devices: Devices| {
            let driver = EventLoop::new(&self, executor, self.make_shards(devices)?);
            // So that the first calls after `open` need not wait for this thread to run.
            if !self.poll_mode {
                driver.core.lend(Some(Duration::ZERO));
            }
            Ok(driver)
        };
        let driver = (started.report(self.make_devices()))
            .filter(|_| *self.router.may_recover.wait())
            .and_then(|devices| Ready(recovered).report(make_driver(devices)))
            .filter(|_| self.router.recovery.wait().is_some());
        match driver {
            Some(driver) => driver.run(&self).await,
            None => true,
        }
    }
}

impl Drop for CoreSetup {
    fn drop(&mut self) {
        self.router.running_cores.fetch_sub(1, Ordering::Release);
        self.router.ring_flushers();
    }
}
