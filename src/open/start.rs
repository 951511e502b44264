//! Builds the lanes and starts the executors of a plan.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, OnceLock};

use slabtier_shards::{KeyHasher, ShardConfig};

use super::plan::Plan;
use super::{Builder, host};
use crate::lanes::{Doorbell, Gate, Inbox};
use crate::memory::Budget;
use crate::restart::Keeper;
use crate::router::{CorePost, FlusherPost, Mailbox, Router, Settings, ShardPost};
use crate::runtime::{CoreSetup, DeviceMaker, Threads, run_core, run_flusher};
use crate::{MemoryMonitor, Result};

/// Starts every thread and has the shards recover. They serve once the router has a recovery.
pub(super) fn start(
    builder: &Builder,
    plan: &Plan,
    device: Option<DeviceMaker>,
    keeper: &Arc<Keeper>,
) -> Result<Threads> {
    let dram_bytes = builder.dram_bytes.expect("the plan has checked it");
    let pools = [&builder.default_pool].into_iter().chain(&builder.pools);
    let budget = Budget::new(dram_bytes, &plan.shards, pools, keeper.earlier())?;
    let monitor = builder
        .monitor
        .as_ref()
        .map(MemoryMonitor::prepare)
        .transpose()?;
    keeper.dir.iter().try_for_each(|dir| {
        dir.check_space(plan.shards.iter().map(ShardConfig::state_bytes).sum())
    })?;
    let (recovered, recoveries) = mpsc::channel();
    let start_all = || {
        let mut threads = start_executors(builder, plan, budget, device, (keeper, recovered))?;
        if let Some(monitor) = monitor {
            threads.start_monitor(&plan.allowed_cpus, monitor)?;
        }
        Ok(threads)
    };
    let threads = start_all().map_err(|error| host::start_failed(&error))?;

    threads.router.budget.record_with(keeper)?;
    if let Some(dir) = &keeper.dir {
        let has_file = |shard: usize, name: &str| {
            plan.shards
                .get(shard)
                .is_some_and(|shard| shard.has_state_file(name))
        };
        dir.tidy(has_file).map_err(|error| dir.unusable(&error))?;
    }
    threads.router.may_recover.get_or_init(|| true);
    let made: io::Result<()> = recoveries.iter().take(plan.cpus.len()).collect();
    made.map_err(|error| match &keeper.dir {
        Some(dir) => dir.unusable(&error),
        None => host::start_failed(&error),
    })?;
    Ok(threads)
}

fn start_executors(
    builder: &Builder,
    plan: &Plan,
    budget: Budget,
    device: Option<DeviceMaker>,
    (keeper, recovered): (&Arc<Keeper>, Sender<io::Result<()>>),
) -> io::Result<Threads> {
    let (mut cores, mut core_fds) = (Vec::new(), Vec::new());
    for &cpu in &plan.cpus {
        let (doorbell, fd) = Doorbell::new()?;
        core_fds.push(fd);
        cores.push(Arc::new(CorePost {
            cpu,
            inbox: Arc::new(Inbox::new(plan.lanes, plan.lane_capacity, doorbell)),
            lane_gate: Gate::default(),
            mailbox: Mailbox::default(),
            tasks: AtomicUsize::new(0),
        }));
    }
    let shard_post = |shard: usize| ShardPost {
        core: shard % plan.cpus.len(),
        counters: Arc::default(),
        waiters_gate: Gate::default(),
        writes_gate: Gate::default(),
    };
    let (doorbell, flusher_fd) = device
        .as_ref()
        .map(|_| Doorbell::new())
        .transpose()?
        .unzip();
    let router = Arc::new(Router {
        hasher: KeyHasher::new(plan.hash_seed),
        shards: (0..plan.shards.len()).map(shard_post).collect(),
        cores: cores.into(),
        flusher: doorbell.map(|doorbell| FlusherPost {
            mailbox: Mailbox::default(),
            doorbell,
        }),
        id: plan.cache_id,
        settings: Settings {
            max_whole_bytes: plan.shards[0].max_whole_bytes(),
            max_edit_bytes: plan.shards[0].max_edit_bytes(),

            has_versions: builder.versions,
            has_listener: builder.listener.is_some(),
            compact: builder.compact.clone(),
        },
        budget,
        monitor: OnceLock::new(),
        may_recover: OnceLock::new(),
        recovery: OnceLock::new(),
        give_up_at: OnceLock::new(),
        running_cores: AtomicUsize::new(0),
    });

    let mut threads = Threads::new(router.clone(), builder.close_deadline);
    for (core, fd) in core_fds.into_iter().enumerate() {
        let shards = plan.shards.iter().cloned().enumerate();
        router.running_cores.fetch_add(1, Ordering::Relaxed);
        let setup = CoreSetup {
            router: router.clone(),
            core,
            shards: shards
                .filter(|(shard, _)| router.shards[*shard].core == core)
                .collect(),
            device: device.clone(),
            clock: builder.clock.clone(),
            poll_mode: builder.poll_mode,
            keeper: keeper.clone(),
            recovered: recovered.clone(),
        };
        let cpu = plan.cpus[core];
        threads.start(
            format!("slabtier-{cpu}"),
            &[cpu],
            fd,
            async |executor, ready| run_core(setup, executor, ready).await,
        )?;
    }
    if let (Some(device), Some(fd)) = (device, flusher_fd) {
        let layouts = plan.shards.iter().filter_map(|shard| shard.flash.as_ref());
        let depth = layouts.map(|flash| flash.write_depth()).sum();
        let name = "slabtier-flush".into();
        threads.start(
            name,
            &plan.allowed_cpus,
            fd,
            async move |executor, ready| run_flusher(router, (device, depth), executor, ready),
        )?;
    }
    Ok(threads)
}
