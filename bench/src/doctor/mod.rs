//! `doctor`: what a host has of all that the cache needs or gains from, and the cure for what it lacks.

mod kernel;
mod path;

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde::Serialize;

#[derive(Args)]
pub struct DoctorArgs {
    /// Where flash will go: a folder, a file or a block device. What is there is not changed
    #[arg(default_value = ".")]
    path: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Ok,
    /// The cache will run, but not at its best.
    Warning,
    /// It will not open.
    Failure,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    status: Status,
    detail: String,
    cure: Option<&'static str>,
}

impl Finding {
    fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self {
            check,
            status: Status::Ok,
            detail: detail.into(),
            cure: None,
        }
    }

    fn with(self, status: Status, cure: &'static str) -> Self {
        Self {
            status,
            cure: Some(cure),
            ..self
        }
    }

    fn warn_if(self, is_lacking: bool, cure: &'static str) -> Self {
        match is_lacking {
            true => self.with(Status::Warning, cure),
            false => self,
        }
    }
}

#[derive(Serialize)]
pub struct Diagnosis {
    pub can_run: bool,
    findings: Vec<Finding>,
}

pub fn doctor(args: &DoctorArgs) -> Result<Diagnosis> {
    let (root, cores) = (Path::new("/"), crate::host::allowed_cores()?);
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
