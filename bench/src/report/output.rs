//! Prints a command's report as text or JSON, writes its HTML page, and chooses the exit status.
//! Nothing here panics if standard output or standard error has been closed.

use std::fmt::Display;
use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Args;
use maud::Markup;
use serde::Serialize;

use crate::system::terminal::{self, printable};

const WRONG_VALUE_STATUS: u8 = 3;
/// The status that a shell reports for a command that Ctrl-C ended.
const INTERRUPTED_STATUS: u8 = 130;

/// The JSON fields of every command that measures something.
#[derive(Default, Serialize)]
pub struct Totals {
    pub gets: u64,
    pub hits: u64,
    pub dram_hits: u64,
    pub flash_hits: u64,
    pub wrong_values: u64,
    pub ops_per_sec: f64,
    pub flash_bytes_written: u64,
    pub interrupted: bool,
}

/// A report that can be drawn as a page.
pub trait HtmlPage {
    /// Renders the report as a whole HTML document.
    fn page(&self) -> Markup;
}

/// The result of a command that measures something.
pub trait Report: Display + Serialize + HtmlPage {
    fn totals(&self) -> &Totals;

    fn wrong_values(&self) -> u64 {
        self.totals().wrong_values
    }
}

#[derive(Args, Default)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print the report as one JSON object
    #[arg(long, global = true)]
    json: bool,

    /// Also write the report to this file, as a self-contained HTML page with charts
    #[arg(long, global = true, value_name = "PATH")]
    html: Option<PathBuf>,
}

impl OutputArgs {
    /// Checks that the page can be written, so that a bad path fails before the run and not after
    /// it.
    pub fn check(&self) -> Result<()> {
        let Some(path) = &self.html else {
            return Ok(());
        };
        let name = path.display();
        ensure!(
            !path.is_dir(),
            "cannot write the page {name}: it is a folder"
        );
        // A mistake such as `run --html config.json` must not destroy the config.
        let has_contents = fs::metadata(path).is_ok_and(|file| file.len() > 0);
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        ensure!(
            !has_contents || extension == "html" || extension == "htm",
            "{name} exists, and only a file whose name ends in .html is replaced by a page"
        );
        let folder = path.parent().filter(|folder| *folder != "");
        match path.exists() {
            true => rustix::fs::access(path, rustix::fs::Access::WRITE_OK).map_err(io::Error::from),
            false => tempfile::tempfile_in(folder.unwrap_or(Path::new("."))).map(drop),
        }
        .with_context(|| format!("cannot write the page {name}"))
    }

    /// Prints `text`, or `json` with `--json`. A closed pipe is not an error.
    fn print(
        &self,
        text: &impl Display,
        json: &impl Serialize,
        out: &mut impl Write,
    ) -> Result<()> {
        let text = match self.json {
            true => serde_json::to_string(json)? + "\n",
            false => printable(&text.to_string()),
        };
        match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            written => written.context("cannot write the report"),
        }
    }

    /// Prints the result of a command that has no page. Fails if `--html` was given.
    pub fn print_without_page(
        &self,
        text: &impl Display,
        json: &impl Serialize,
        out: &mut impl Write,
    ) -> Result<()> {
        ensure!(
            self.html.is_none(),
            "this command has no page; leave out --html"
        );
        self.print(text, json, out)
    }

    /// Writes the report to `out`, writes its page if one was asked for, and returns the exit
    /// status.
    pub fn publish(&self, report: &impl Report, out: &mut impl Write) -> Result<ExitCode> {
        self.print(report, report, out)?;
        if let Some(path) = &self.html {
            fs::write(path, report.page().into_string())
                .with_context(|| format!("cannot write the page {}", path.display()))?;
        }
        Ok(match report.wrong_values() {
            0 if report.totals().interrupted => {
                terminal::log("interrupted: the report covers only what was done");
                ExitCode::from(INTERRUPTED_STATUS)
            }
            0 => ExitCode::SUCCESS,
            wrong => {
                terminal::log(format_args!("error: {wrong} of the values read were wrong"));
                ExitCode::from(WRONG_VALUE_STATUS)
            }
        })
    }
}
