//! From settings to a running cache. Everything that can be checked is checked before flash is
//! changed, and a failure at any step undoes the steps before it.

mod admission;
mod builder;
mod file;
mod flash;
mod host;
mod layout;
mod plan;
mod resume;
mod start;
#[cfg(test)]
mod tests;

pub use admission::{Admission, AdmissionPolicy, Candidate, WriteBudget};
pub use builder::Builder;
#[cfg(feature = "aes")]
pub use flash::AesXts;
pub use flash::{Cipher, Flash};
pub(crate) use host::random;
pub use layout::{Advice, EngineStats, Engines, Histogram, PairStats, Reclaim, Reinsertion};

use std::sync::Arc;
use std::time::{Duration, Instant};

use slabtier_io::Volume;
use slabtier_shards::restart::Half;

use crate::restart::StateDir;
use crate::runtime::DeviceMaker;
use crate::{Cache, Error, ErrorKind, Result};
use plan::Plan;

/// The kernel holds a killed process's flash until its last transfers have ended.
const PATIENCE: Duration = Duration::from_millis(250);
const PATIENCE_AFTER_KILL: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(2);

fn open(builder: &Builder) -> Result<Cache> {
    builder
        .flash
        .iter()
        .try_for_each(|flash| flash.gate.check())?;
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
    let keeper = Arc::new(resume::judge(&builder, &mut plan, dir, volume.clone())?);
    let device = volume.clone().map(|volume| {
        plan.set_sector_bytes(volume.sector_bytes());
        Arc::new(move |depth| volume.queue(depth)) as DeviceMaker
    });
    let threads = start::start(&builder, &plan, device, &keeper)?;
    if let Some((flash, volume)) = builder.flash.as_ref().zip(volume) {
        file::format(flash, &volume, &plan)?;
    }
    let flash_error = |error| {
        builder
            .flash
            .as_ref()
            .expect("only flash has such errors")
            .unusable(0, slabtier_io::OpenError::Io(error))
    };
    let recovery = keeper.start_running(flash_error)?;
    threads.router.recovery.get_or_init(|| Some(recovery));
    Ok(Cache::new(threads))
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
