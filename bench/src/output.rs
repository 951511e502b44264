//! Prints a command's report as text or JSON, writes its page, and turns it into the exit status.
//! Nothing here panics when standard output or standard error has been closed.

use std::fmt::Display;
use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Args;
use maud::Markup;
use serde::Serialize;

const WRONG_VALUE_STATUS: u8 = 3;
/// What a shell gives a command that Ctrl-C ended.
const INTERRUPTED_STATUS: u8 = 130;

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
    pub interrupted: bool,
}

pub trait Report: Display + Serialize {
    fn totals(&self) -> &Totals;

    fn wrong_values(&self) -> u64 {
        self.totals().wrong_values
    }

    /// A whole HTML document.
    fn page(&self) -> Markup;
}

#[derive(Args, Default)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Print the report as one JSON object
    #[arg(long, global = true)]
    json: bool,

    /// Also write the report as one self-contained page with charts
    #[arg(long, global = true, value_name = "PATH")]
    html: Option<PathBuf>,
}

impl Output {
    /// Fails now if the page could not be written after the work.
    pub fn check(&self) -> Result<()> {
        let Some(path) = &self.html else {
            return Ok(());
        };
        let name = path.display();
        ensure!(
            !path.is_dir(),
            "cannot write the page {name}: it is a folder"
        );
        // `run --html config.json` must not cost anyone their config.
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

    /// A reader that has gone away is no error.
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

    /// For a command that measures nothing.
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

    /// Writes the report to `out`, and its page.
    pub fn publish(&self, report: &impl Report, out: &mut impl Write) -> Result<ExitCode> {
        self.print(report, report, out)?;
        if let Some(path) = &self.html {
            fs::write(path, report.page().into_string())
                .with_context(|| format!("cannot write the page {}", path.display()))?;
        }
        Ok(match report.wrong_values() {
            0 if report.totals().interrupted => {
                note("interrupted: the report covers only what was done");
                ExitCode::from(INTERRUPTED_STATUS)
            }
            0 => ExitCode::SUCCESS,
            wrong => {
                note(format_args!("error: {wrong} of the values read were wrong"));
                ExitCode::from(WRONG_VALUE_STATUS)
            }
        })
    }
}

/// Writes a line to standard error, if anyone is listening.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

/// Names from users' files must not be commands to a terminal.
fn printable(text: &str) -> String {
    text.replace(
        |character: char| character.is_control() && character != '\n',
        "\u{fffd}",
    )
}
