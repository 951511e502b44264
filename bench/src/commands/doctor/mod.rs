//! The `doctor` command, which checks that a host has what the cache needs or benefits from, and
//! says how to fix each problem.

mod finding;
mod kernel;
mod path;

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde::Serialize;

use self::finding::{Finding, Status};
use crate::system::host;

#[derive(Args)]
pub struct DoctorArgs {
    /// Where flash will be stored: a folder, a file or a block device. Its contents are not changed
    #[arg(default_value = ".")]
    path: PathBuf,
}

#[derive(Serialize)]
pub struct Diagnosis {
    pub can_run: bool,
    findings: Vec<Finding>,
}

pub fn doctor(args: &DoctorArgs) -> Result<Diagnosis> {
    let (root, cores) = (Path::new("/"), host::allowed_cores()?);
    let findings = vec![
        kernel::io_uring(),
        kernel::memlock(),
        kernel::huge_pages(root),
        kernel::cores(root, &cores),
        kernel::siblings(root, &cores),
        path::direct_io(&args.path),
    ];
    let can_run = findings
        .iter()
        .all(|finding| finding.status != Status::Failure);
    Ok(Diagnosis { can_run, findings })
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding {
            check,
            status,
            detail,
            cure,
        } in &self.findings
        {
            let status = format!("{status:?}").to_lowercase();
            writeln!(f, "{status:<8} {check:<11} {detail}")?;
            cure.iter()
                .try_for_each(|cure| writeln!(f, "{:>20} {cure}", "cure:"))?;
        }
        Ok(())
    }
}
