//! Steps the date of a child process with libfaketime. The machine's own date is never changed.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::common::{run_or_skip, tool};

/// The variable from which libfaketime takes the path of a [`FakeDate`].
pub const DATE_FILE_VARIABLE: &str = "FAKETIME_TIMESTAMP_FILE";

/// A file that says how far the date of a child process is from the real date.
pub struct FakeDate(pub PathBuf);

impl FakeDate {
    /// Puts the date `seconds` ahead of the real date, also for children that are running.
    pub fn set_ahead(&self, seconds: i64) {
        let new = self.0.with_extension("new");
        fs::write(&new, format!("{seconds:+}\n")).unwrap();
        fs::rename(new, &self.0).unwrap();
    }

    /// Makes `command` see this date. Returns `None`, after [`run_or_skip`], without libfaketime.
    pub fn apply(&self, mut command: Command) -> Option<Command> {
        let library =
            run_or_skip(tool("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]))?;
        command
            .env("LD_PRELOAD", library.trim())
            .env(DATE_FILE_VARIABLE, &self.0)
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        Some(command)
    }
}
