//! Handles Ctrl-C and SIGTERM, so that a run can stop and still print its report.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use signal_hook::consts::{SIGINT, SIGTERM};

static IS_REQUESTED: OnceLock<Arc<AtomicBool>> = OnceLock::new();

/// Makes the two signals set a flag. Until this is called they end the process, which is what a
/// user wants while the program waits on an empty pipe.
pub fn catch() -> Result<()> {
    let flag = Arc::new(AtomicBool::new(false));
    if IS_REQUESTED.set(flag.clone()).is_ok() {
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, flag.clone()).context("cannot catch Ctrl-C")?;
        }
    }
    Ok(())
}

pub fn is_requested() -> bool {
    IS_REQUESTED.get().is_some_and(|flag| flag.load(Relaxed))
}
