//! Measures the disk itself with fio, using the queue depth and the sizes of the flash rows.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::fixture::{Fixture, VALUE_BYTES};
use super::trial::{Sample, Trial, TrialCores, reserve};
use super::workload::BATCH_KEYS;
use crate::system::host;
use crate::system::scratch::ScratchFile;

const BLOCK_BYTES: usize = 4096;

pub fn is_installed() -> bool {
    let output = Command::new("fio").arg("--version").output();
    output.is_ok_and(|output| output.status.success())
}

/// Writes as many blocks as the caches store items, and then reads them at random.
pub fn run(trial: &Trial, cores: TrialCores) -> Result<Vec<Sample>> {
    let value_bytes = trial.fixture.flash_value_bytes().unwrap_or(VALUE_BYTES);
    let block_bytes = value_bytes.next_multiple_of(BLOCK_BYTES) as u64;
    let (bytes, scratch) = (trial.flash_items() * block_bytes, ScratchFile::create()?);
    reserve(&scratch, bytes)?;
    let (engine, read_flags) = match host::has_io_uring() {
        true => ("--ioengine=io_uring", " --fixedbufs --registerfiles"),
        false => ("--ioengine=libaio", ""),
    };
    let job = |flags: &str, figure: &str| -> Result<f64> {
        let output = Command::new("fio")
            .args(["--name=disk", engine, "--direct=1", "--output-format=json"])
            .arg(format!("--filename={}", scratch.path().display()))
            .args(format!("--size={bytes} --cpus_allowed={} {flags}", cores.owner).split(' '))
            .output()?;
        ensure!(
            output.status.success(),
            "fio failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        let report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        let found = report.pointer(figure).and_then(serde_json::Value::as_f64);
        found.with_context(|| format!("fio's report has no {figure}"))
    };
    let mut figure = job("--rw=write --bs=1M --iodepth=8", "/jobs/0/write/bw_bytes")?;
    if trial.fixture != Fixture::Fill {
        let millis = trial.duration.as_millis().max(1);
        let flags = format!(
            "--rw=randread --bs={block_bytes} --iodepth={BATCH_KEYS} --norandommap \
             --time_based --runtime={millis}ms{read_flags}"
        );
        figure = job(&flags, "/jobs/0/read/iops")?;
    }
    Ok(vec![Sample::of(trial.rows[0], figure)])
}
