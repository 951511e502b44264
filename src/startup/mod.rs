//! From settings to a running cache. Everything that can be checked is checked before flash is
//! changed, and a failure at any step undoes the steps before it.

mod file;
mod host;
mod plan;
mod resume;
mod start;
#[cfg(test)]
mod tests;

pub(crate) use host::random;
pub(crate) use start::{Started, UnstartedCore};

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use slabtier_io::Volume;
use slabtier_shards::persistence::Half;

use crate::persistence::{RunRecordWriter, StateDir};
use crate::runtime::{DeviceMaker, Executor, Ready};
use crate::transport::router::Router;
use crate::{Builder, Cache, Error, ErrorKind, Result};
use plan::Plan;

/// The kernel holds a killed process's flash until its last transfers have ended.
const PATIENCE: Duration = Duration::from_millis(250);
const PATIENCE_AFTER_KILL: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(2);

/// A cache that has claimed all that it needs, and has changed none of it.
pub(crate) struct Opening {
    builder: Builder,
    plan: Plan,
    volume: Option<Arc<Volume>>,
    device: Option<DeviceMaker>,
    run_records: Arc<RunRecordWriter>,
}

impl Opening {
    /// Opens it on threads of its own.
    pub fn open(self) -> Result<Cache> {
        let ((recovered, recoveries), mut started) = (mpsc::channel(), self.start()?);
        for UnstartedCore { setup, doorbell_fd } in started.berths.drain(..) {
            let (cpu, recovered) = (self.plan.cpus[setup.core], recovered.clone());
            let main = async |executor: Executor, ready: Ready| {
                setup.run(executor, ready, recovered).await
            };
            (started.threads)
                .start(format!("slabtier-{cpu}"), &[cpu], doorbell_fd, main)
                .map_err(|error| host::start_failed(&error))?;
        }
        drop(recovered);
        self.let_recover(&started.threads.router)?;
        self.finish(&started.threads.router, recoveries.iter().collect())?;
        Ok(Cache::running_on(started.threads))
    }

    pub fn start(&self) -> Result<Started> {
        start::start(
            &self.builder,
            &self.plan,
            self.device.clone(),
            &self.run_records,
        )
    }

    /// Readies the state directory for the shards.
    pub fn let_recover(&self, router: &Router) -> Result<()> {
        router.pools.record_with(&self.run_records)?;
        if let Some(dir) = &self.run_records.dir {
            let has_file = |shard: usize, name: &str| {
                (self.plan.shards.get(shard)).is_some_and(|shard| shard.has_state_file(name))
            };
            dir.tidy(has_file).map_err(|error| dir.unusable(&error))?;
        }
        router.may_recover.get_or_init(|| true);
        Ok(())
    }

    /// Lets the cores serve, if they have all `recovered`.
    pub fn finish(&self, router: &Router, recovered: io::Result<()>) -> Result<()> {
        let (flash, plan) = (self.builder.flash.as_ref(), &self.plan);
        recovered.map_err(|error| match &self.run_records.dir {
            Some(dir) => dir.unusable(&error),
            None => host::start_failed(&error),
        })?;
        if let Some((flash, volume)) = flash.zip(self.volume.as_ref()) {
            file::format(flash, volume, plan)?;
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
        tracing::info!(cores = ?plan.cpus,
            shards = plan.shards.len(),
            dram_bytes = self.builder.dram_bytes,
            flash_bytes = flash.map(|flash| flash.bytes),
            "the cache is open"
        );
        router.recovery.get_or_init(|| Some(recovery));
        Ok(())
    }
}

pub(crate) fn claim(builder: &Builder) -> Result<Opening> {
    builder
        .flash
        .iter()
        .try_for_each(|flash| flash.admission_settings.check())?;
    if builder.state_dir.is_some() && !builder.warm_restart {
        let message =
            "state_dir keeps the cache, and warm_restart(false) keeps nothing; drop one of them";
        return Err(Error::new(ErrorKind::Config, message));
    }
    let dir = builder
        .state_dir
        .as_deref()
        .map(StateDir::claim)
        .transpose()?;
    let was_killed = dir
        .as_ref()
        .is_some_and(|dir| matches!(&dir.found, Half::Run(run) if !run.is_closed));
    let give_up_at = Instant::now()
        + if was_killed {
            PATIENCE_AFTER_KILL
        } else {
            PATIENCE
        };
    let (builder, mut plan, volume) = loop {
        match plan_and_claim(builder) {
            Err(error) if error.kind() == ErrorKind::InUse && Instant::now() < give_up_at => {
                std::thread::sleep(PAUSE)
            }
            claimed => break claimed?,
        }
    };
    let run_records = Arc::new(resume::judge(&builder, &mut plan, dir, volume.clone())?);
    let device = volume.clone().map(|volume| {
        plan.set_sector_bytes(volume.sector_bytes());
        Arc::new(move |depth| volume.queue(depth)) as DeviceMaker
    });
    Ok(Opening {
        builder,
        plan,
        volume,
        device,
        run_records,
    })
}

/// The settings with the size of their devices, the plan for them, and their flash, unchanged.
fn plan_and_claim(builder: &Builder) -> Result<(Builder, Plan, Option<Arc<Volume>>)> {
    let mut builder = builder.clone();
    let opened = builder.flash.as_mut().map(file::measure).transpose()?;
    let plan = Plan::new(&builder)?;
    host::check_io_uring()?;
    let volume = builder
        .flash
        .as_ref()
        .map(|flash| file::claim(flash, opened.flatten()))
        .transpose()?;
    Ok((builder, plan, volume.map(Arc::new)))
}
