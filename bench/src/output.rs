//! Prints a command's report as text or JSON, and turns it into the exit status.
//! Nothing here panics when standard output or standard error has been closed.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde::Serialize;

const WRONG_VALUE_STATUS: u8 = 3;

/// The JSON fields that every command has.
#[derive(Default, Serialize)]
pub struct Totals {
    pub gets: u64,
    pub hits: u64,
    pub dram_hits: u64,
    pub flash_hits: u64,
    pub wrong_values: u64,
    pub ops_per_sec: f64,
    pub flash_bytes_written: u64,
}

pub trait Report: Display + Serialize {
    fn wrong_values(&self) -> u64;
}

/// Writes the report to `out`. A reader that has gone away does not change the status.
pub fn publish(report: &impl Report, json: bool, out: &mut impl Write) -> Result<ExitCode> {
    let text = if json {
        serde_json::to_string(report)? + "\n"
    } else {
        report.to_string()
    };
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
        written => written.context("cannot write the report")?,
    }
    Ok(match report.wrong_values() {
        0 => ExitCode::SUCCESS,
        wrong => {
            note(format_args!("error: {wrong} of the values read were wrong"));
            ExitCode::from(WRONG_VALUE_STATUS)
        }
    })
}

/// Writes a line to standard error, if anyone is listening.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}
