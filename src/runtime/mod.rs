//! The cache's threads: an executor for each core, which drives that core's shards, and flush executors,
//! which write to flash.

mod backend;
mod clock;
mod closing;
mod core;
mod cpu;
mod event_loop;
mod executor;
mod flusher;
mod lending;
mod pending_replies;
mod role;
mod serve;
mod setup;
mod spin;
mod tasks;
mod threads;
mod waiting;

pub(crate) use self::core::{Core, apply_shares};
pub(crate) use backend::Backend;
#[cfg(target_os = "linux")]
pub(crate) use backend::is_shortage;
pub(crate) use clock::{CacheClock, UserClock};
pub(crate) use cpu::{allowed_cpus, current_cpu};
#[cfg(target_os = "linux")]
pub(crate) use event_loop::EventLoop;
pub(crate) use executor::Executor;
#[cfg(target_os = "linux")]
pub(crate) use executor::{Reactor, drop_with_executor};
pub(crate) use flusher::run_flusher;
pub(crate) use role::{NoBlocking, is_core_of, must_not_block};
pub(crate) use serve::FlashGet;
pub(crate) use setup::CoreSetup;
pub(crate) use spin::SpinPolicy;
pub(crate) use tasks::{TaskStart, drop_quietly};
pub(crate) use threads::{StartReporter, Threads};
pub(crate) use waiting::TaskResult;

/// Makes one thread's queue to the flash device, given its depth.
pub(crate) type DeviceFactory =
    std::sync::Arc<dyn Fn(usize) -> std::io::Result<Box<dyn slabtier_io::Device>> + Send + Sync>;
