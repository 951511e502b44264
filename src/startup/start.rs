//! Builds the router and lanes for a plan, prepares the cores, and starts the flush executors and
//! the memory monitor.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use slabtier_io::EventFd;
use slabtier_shards::{FlashConfig, KeyHasher, ShardConfig};

use super::host;
use super::plan::Plan;
use crate::Builder;
use crate::persistence::RunRecordWriter;
use crate::pools::PoolRegistry;
use crate::runtime::{Backend, CoreSetup, DeviceFactory, StartReporter, Threads, run_flusher};
use crate::transport::borrow::Lender;
use crate::transport::endpoint::{CoreEndpoint, FlusherEndpoint, Mailbox, ShardEndpoint};
use crate::transport::lanes::{Doorbell, Inbox, ReadBarrier, WaitQueue};
use crate::transport::router::{Router, Settings};
use crate::{MemoryMonitor, Result};

/// A core that has no thread yet.
pub(crate) struct UnstartedCore {
    pub setup: CoreSetup,
    pub doorbell_fd: Arc<EventFd>,
}

/// A cache whose background threads are running, and whose cores are not. The cores must be dropped
/// first, because dropping `threads` waits for them.
pub(crate) struct StartedThreads {
    pub unstarted_cores: Vec<UnstartedCore>,
    pub threads: Threads,
}

/// Starts every thread but those of the cores.
pub(super) fn start(
    builder: &Builder,
    plan: &Plan,
    (backend, device): (&Arc<Backend>, Option<DeviceFactory>),
    run_records: &Arc<RunRecordWriter>,
) -> Result<StartedThreads> {
    let pools = [&builder.default_pool].into_iter().chain(&builder.pools);
    let registry = PoolRegistry::new(plan.dram_bytes, &plan.shards, pools, run_records.earlier())?;
    let monitor = builder
        .monitor
        .as_ref()
        .map(MemoryMonitor::prepare)
        .transpose()?;
    run_records.dir.iter().try_for_each(|dir| {
        dir.check_space(plan.shards.iter().map(ShardConfig::state_bytes).sum())
    })?;

    let start_all = || {
        let mut started = start_executors(builder, plan, registry, (backend, device), run_records)?;
        if let Some(monitor) = monitor {
            started.threads.start_monitor(&plan.allowed_cpus, monitor)?;
        }
        Ok(started)
    };
    start_all().map_err(|error| host::start_failed(&error))
}

fn start_executors(
    builder: &Builder,
    plan: &Plan,
    registry: PoolRegistry,
    (backend, device): (&Arc<Backend>, Option<DeviceFactory>),
    run_records: &Arc<RunRecordWriter>,
) -> io::Result<StartedThreads> {
    let (mut cores, mut core_fds) = (Vec::new(), Vec::new());
    for &cpu in &plan.cpus {
        let (doorbell, fd) = Doorbell::new()?;
        core_fds.push(fd);
        cores.push(Arc::new(CoreEndpoint {
            pinned_cpu: cpu,
            last_cpu: AtomicUsize::new(cpu.unwrap_or(usize::MAX)),
            inbox: Arc::new(Inbox::new(plan.lanes, plan.lane_capacity(), doorbell)),
            lane_waiters: WaitQueue::default(),
            mailbox: Mailbox::default(),
            finished_jobs: Mailbox::default(),
            lender: Lender::default(),
            is_attached: builder.is_attached,
            tasks: AtomicUsize::new(0),
        }));
    }
    let shard_endpoint = |shard: usize| ShardEndpoint {
        core: shard % plan.cpus.len(),
        counters: Arc::default(),
        barrier: ReadBarrier::default(),
        read_waiters: WaitQueue::default(),
        write_waiters: WaitQueue::default(),
        turn_waiters: WaitQueue::default(),
    };
    let doorbells = (0..plan.flushers).map(|_| Doorbell::new());
    let (doorbells, flusher_fds): (Vec<_>, Vec<_>) = doorbells.collect::<io::Result<_>>()?;
    let flusher_endpoint = |doorbell: Doorbell| FlusherEndpoint {
        mailbox: Mailbox::default(),
        doorbell,
    };
    let has_selector = (builder.flash.iter()).any(|flash| flash.engine_pairs.selector.is_some());
    let runs_users_code =
        builder.listener.is_some() || has_selector || plan.shards[0].admission.has_custom_policy();
    let router = Arc::new(Router {
        hasher: KeyHasher::new(plan.hash_seed),
        clock: run_records.clock.clone(),
        shards: (0..plan.shards.len()).map(shard_endpoint).collect(),
        cores: cores.into(),
        flushers: doorbells.into_iter().map(flusher_endpoint).collect(),
        id: plan.cache_id,
        settings: Settings {
            max_whole_bytes: plan.shards[0].max_whole_bytes(),
            max_edit_bytes: plan.shards[0].max_edit_bytes(),
            has_flash: builder.flash.is_some(),
            has_versions: builder.versions,
            has_listener: builder.listener.is_some(),
            has_direct_reads: builder.has_direct_reads(),
            borrows: builder.has_direct_reads() && !runs_users_code,
            is_inline: builder.is_inline,
            compact: builder.compact.clone(),
        },
        pools: registry,
        monitor: OnceLock::new(),
        may_recover: OnceLock::new(),
        recovery: OnceLock::new(),
        give_up_at: OnceLock::new(),
        running_cores: AtomicUsize::new(0),
    });

    let mut started = StartedThreads {
        unstarted_cores: Vec::new(),
        threads: Threads::new(router.clone(), builder.close_deadline),
    };
    for (core, doorbell_fd) in core_fds.into_iter().enumerate() {
        let shards = (core..plan.shards.len()).step_by(plan.cpus.len());
        router.running_cores.fetch_add(1, Ordering::Relaxed);
        let setup = CoreSetup {
            router: router.clone(),
            core,
            shards: shards
                .map(|shard| (shard, plan.shards[shard].clone()))
                .collect(),
            device: device.clone(),
            backend: backend.clone(),
            has_own_cpu: builder.cores.is_some(),
            poll_mode: builder.poll_mode,
            run_records: run_records.clone(),
        };
        started
            .unstarted_cores
            .push(UnstartedCore { setup, doorbell_fd });
    }
    for (number, fd) in flusher_fds.into_iter().enumerate() {
        let shards = plan.shards.iter().skip(number).step_by(plan.flushers);
        let depth = shards
            .flat_map(|shard| &shard.flash)
            .map(FlashConfig::write_depth)
            .sum();
        let (router, device) = (router.clone(), device.clone().expect("there is flash"));
        started.threads.start(
            (format!("slabtier-flush{number}"), &plan.allowed_cpus),
            // A flush executor runs no tasks, so it has no use for glommio.
            None,
            fd,
            async move |executor, ready: StartReporter| {
                run_flusher(&router, number, ready.report(device(depth)), &executor)
            },
        )?;
    }
    Ok(started)
}
