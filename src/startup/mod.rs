//! Turns a builder's settings into a running cache:
//!
//! 1. [`claim`] locks the state directory and flash (`volume.rs`), sizes the shards (`plan.rs`),
//!    and decides what can be recovered (`recovery.rs`).
//! 2. [`PendingOpen::start`] builds the lanes and starts the background threads (`start.rs`).
//! 3. After [`PendingOpen::allow_recovery`], each core makes its shards.
//! 4. [`PendingOpen::finish`] formats flash, records the run, and lets the cores serve.
//!
//! Everything that can be checked is checked before flash is changed, and a failure at any step
//! undoes the steps before it.

mod cores;
mod flash_errors;
mod host;
mod plan;
mod recovery;
mod start;
#[cfg(test)]
mod tests;
mod volume;

pub(crate) use start::{StartedThreads, UnstartedCore};

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use slabtier_io::Volume;
use slabtier_shards::persistence::FoundRecord;

use crate::persistence::{RunRecordWriter, StateDir};
use crate::runtime::{Backend, DeviceFactory};
use crate::transport::router::Router;
use crate::{Builder, Cache, Error, ErrorKind, Result};
use plan::Plan;

/// How long to retry while flash is in use. The kernel keeps a killed process's flash open until
/// its last transfers have ended.
const RETRY_FOR: Duration = Duration::from_millis(250);
const RETRY_AFTER_KILL_FOR: Duration = Duration::from_secs(10);
const RETRY_EVERY: Duration = Duration::from_millis(2);

/// A cache that has locked its state directory and flash, but has not changed them yet.
pub(crate) struct PendingOpen {
    builder: Builder,
    plan: Plan,
    volume: Option<Arc<Volume>>,
    device: Option<DeviceFactory>,
    backend: Arc<Backend>,
    run_records: Arc<RunRecordWriter>,
}

impl PendingOpen {
    /// Runs all remaining steps, with the cores on the cache's own threads.
    pub fn open(self) -> Result<Cache> {
        if self.builder.is_inline {
            return self.open_inline();
        }
        let ((recovered, recoveries), mut started) = (mpsc::channel(), self.start()?);
        for UnstartedCore { setup, doorbell_fd } in started.unstarted_cores.drain(..) {
            (started.threads)
                .start_core(
                    setup,
                    &self.plan.allowed_cpus,
                    doorbell_fd,
                    recovered.clone(),
                )
                .map_err(|error| host::start_failed(&error))?;
        }
        drop(recovered);
        self.allow_recovery(&started.threads.router)?;
        self.finish(&started.threads.router, recoveries.iter().collect())?;
        Ok(Cache::running_on(started.threads))
    }

    /// Makes the shards on this thread, and leaves them to the callers.
    fn open_inline(self) -> Result<Cache> {
        let mut started = self.start()?;
        let router = started.threads.router.clone();
        self.allow_recovery(&router)?;
        let recovered =
            started
                .unstarted_cores
                .drain(..)
                .try_for_each(|UnstartedCore { setup, .. }| {
                    router.start_inline(setup.core, setup.make_shards(setup.make_devices()?)?);
                    Ok(())
                });
        self.finish(&router, recovered)?;
        Ok(Cache::running_on(started.threads))
    }

    /// Starts every thread except those of the cores.
    pub fn start(&self) -> Result<StartedThreads> {
        start::start(
            &self.builder,
            &self.plan,
            (&self.backend, self.device.clone()),
            &self.run_records,
        )
    }

    /// Prepares the state directory, and lets the cores make their shards.
    pub fn allow_recovery(&self, router: &Router) -> Result<()> {
        let dir = self.run_records.dir.as_ref();
        if let Some(dir) = dir.filter(|_| self.run_records.discards_files()) {
            (dir.prepare(|_, _| false)).map_err(|error| dir.unusable(&error))?;
        }
        router.pools.save_with(&self.run_records)?;
        if let Some(dir) = dir {
            let has_file = |shard: usize, name: &str| {
                (self.plan.shards.get(shard)).is_some_and(|shard| shard.has_state_file(name))
            };
            dir.prepare(has_file)
                .map_err(|error| dir.unusable(&error))?;
        }
        router.may_recover.get_or_init(|| true);
        Ok(())
    }

    /// Formats flash, records the run and lets the cores serve, unless `recovered` is an error.
    pub fn finish(&self, router: &Router, recovered: io::Result<()>) -> Result<()> {
        let (flash, plan) = (self.builder.flash.as_ref(), &self.plan);
        recovered.map_err(|error| match &self.run_records.dir {
            Some(dir) => dir.unusable(&error),
            None => host::start_failed(&error),
        })?;
        if let Some((flash, volume)) = flash.zip(self.volume.as_ref()) {
            volume::format(flash, volume, plan)?;
        }
        let flash_error = |error: io::Error| {
            flash
                .expect("only flash has such errors")
                .unusable(0, error.into())
        };
        let recovery = self.run_records.start_running(flash_error)?;
        for name in plan.pairs.iter().flat_map(|pair| &pair.pools) {
            if !router
                .pools
                .shares()
                .pools
                .iter()
                .any(|pool| *pool.name == **name)
            {
                tracing::warn!(
                    pool = name,
                    "flash has engines for a pool that is yet to be added"
                );
            }
        }
        if let Some(warning) = &plan.memory_warning {
            tracing::warn!("{warning}");
        }
        if let Some(reason) = self.backend.fallback_reason() {
            tracing::info!(
                reason,
                "io_uring is not available, so the cache runs on plain threads"
            );
        }
        tracing::info!(
            cores = plan.cpus.len(),
            pinned_to = ?plan.cpus.iter().flatten().collect::<Vec<_>>(),
            shards = plan.shards.len(),
            dram_bytes = self.builder.dram_bytes,
            flash_bytes = flash.map(|flash| flash.bytes),
            "the cache is open"
        );
        router.recovery.get_or_init(|| Some(recovery));
        Ok(())
    }
}

/// Validates the settings, and locks the state directory and flash.
pub(crate) fn claim(builder: &Builder) -> Result<PendingOpen> {
    builder
        .flash
        .iter()
        .try_for_each(|flash| flash.admission_settings.check())?;
    if builder.state_dir.is_some() && !builder.warm_restart {
        let message =
            "state_dir keeps the cache, and warm_restart(false) keeps nothing; drop one of them";
        return Err(Error::new(ErrorKind::Config, message));
    }
    builder.check_inline()?;
    let backend = Arc::new(host::choose_backend(builder)?);
    let dir = builder
        .state_dir
        .as_deref()
        .map(|path| StateDir::claim(path, host::boot_id()?))
        .transpose()?;
    let was_killed = dir
        .as_ref()
        .is_some_and(|dir| matches!(&dir.found, FoundRecord::Valid(run) if !run.is_closed));
    let give_up_at = Instant::now()
        + if was_killed {
            RETRY_AFTER_KILL_FOR
        } else {
            RETRY_FOR
        };
    let (builder, mut plan, volume) = loop {
        match plan_and_claim(builder) {
            Err(error) if error.kind() == ErrorKind::InUse && Instant::now() < give_up_at => {
                std::thread::sleep(RETRY_EVERY)
            }
            claimed => break claimed?,
        }
    };
    let run_records = Arc::new(recovery::plan_recovery(
        &builder,
        &mut plan,
        dir,
        volume.clone(),
    )?);
    let device = volume.clone().map(|volume| {
        plan.set_sector_bytes(volume.sector_bytes());
        let backend = backend.clone();
        Arc::new(move |depth| backend.device_queue(&volume, depth)) as DeviceFactory
    });
    Ok(PendingOpen {
        builder,
        plan,
        volume,
        device,
        backend,
        run_records,
    })
}

/// Returns the settings with the sizes of block devices filled in, the plan, and the claimed flash.
fn plan_and_claim(builder: &Builder) -> Result<(Builder, Plan, Option<Arc<Volume>>)> {
    let mut builder = builder.clone();
    let opened = builder.flash.as_mut().map(volume::measure).transpose()?;
    let plan = Plan::new(&builder)?;
    let volume = builder
        .flash
        .as_ref()
        .map(|flash| volume::claim(flash, opened.flatten()))
        .transpose()?;
    Ok((builder, plan, volume.map(Arc::new)))
}
