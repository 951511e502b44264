//! Checks that the machine has the memory and disk that a config needs, and suggests a scale if
//! not.

use anyhow::{Context, Result, bail};

use crate::driver::check::WriteHistory;
use crate::scenario::spec::Scenario;
use crate::system::host;
use crate::system::scratch::ScratchFile;
use crate::units::format_size;

/// A suggested scale uses at most this share of what is free.
const HEADROOM: f64 = 0.8;

/// Fails if `scenario`, which was read at `scale`, does not fit. The error names a scale that does.
pub fn check_fit(scenario: &Scenario, scale: f64) -> Result<()> {
    let history_bytes = scenario
        .history_keys()
        .saturating_mul(WriteHistory::BYTES_PER_KEY);
    let memory_bytes = (scenario.cache.dram_bytes.unwrap_or(0)).saturating_add(history_bytes);
    let mut needs = vec![(
        "memory".to_owned(),
        memory_bytes,
        host::available_memory_bytes()?,
    )];
    let flash = &scenario.cache.flash;
    if flash.bytes > 0 && !flash.has_path() {
        let file = ScratchFile::create()?;
        let disk = rustix::fs::statvfs(file.path()).context("cannot tell the free disk space")?;
        needs.push((
            format!("flash in {}", file.describe()),
            flash.bytes,
            disk.f_bavail.saturating_mul(disk.f_frsize),
        ));
    }

    let shortages = needs.iter().filter(|(_, needed, free)| needed > free);
    let words: Vec<String> = shortages
        .map(|(what, needed, free)| {
            format!(
                "{} of {what}, where {} is free",
                format_size(*needed),
                format_size(*free)
            )
        })
        .collect();
    if words.is_empty() {
        return Ok(());
    }
    let room = needs
        .iter()
        .map(|(_, needed, free)| *free as f64 / *needed as f64);
    bail!(
        "{} is too large for this machine: it needs {}; try --scale {}",
        scenario.title,
        words.join(", and "),
        round_down(scale * HEADROOM * room.fold(1.0, f64::min))
    )
}

/// Rounds `number` down to one significant digit.
fn round_down(number: f64) -> String {
    let decimals = (-number.log10().floor()).clamp(0.0, 20.0);
    let unit = 10f64.powf(-decimals);
    format!(
        "{:.*}",
        decimals as usize,
        (number / unit).floor().max(1.0) * unit
    )
}
