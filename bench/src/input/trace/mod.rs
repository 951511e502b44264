//! Reads trace files as streams of records, in constant memory. `detect` identifies the format, and
//! `binary`, `text` and `table` have the readers. Every error includes the file's name.

mod binary;
mod detect;
mod format;
mod record;
mod table;
mod text;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result, ensure};
use clap::Args;

use self::binary::{FixedWidthReader, OracleReader};
pub use self::format::TraceFormat;
pub use self::record::Record;
use self::record::RecordReader;
pub use self::table::TableArgs;
use self::table::TableReader;
use self::text::{ArcReader, KeyLineReader};
use super::archive::{self, ArchiveDetection};
use super::lines::LineReader;
use super::stream::{Input, StreamHead, peek};

/// How to read a trace.
#[derive(Args, Clone, Default, PartialEq)]
#[command(next_help_heading = "Trace")]
pub struct TraceArgs {
    /// The trace's format [default: detected]
    #[arg(long, value_enum, ignore_case = true)]
    pub format: Option<TraceFormat>,

    #[command(flatten)]
    pub table: TableArgs,

    /// Do not decompress the file, even if it begins like a gzip, xz or zstd archive
    #[arg(long)]
    pub plain: bool,
}

pub struct TraceFile {
    name: String,
    format: TraceFormat,
    reader: Box<dyn RecordReader>,
    record: Record,
}

impl TraceFile {
    /// Opens a trace at its first record. A trace without one is an error. `bytes_read` counts the
    /// bytes that are read from the file.
    pub fn open(path: &Path, args: &TraceArgs, bytes_read: Arc<AtomicU64>) -> Result<Self> {
        let name = name_of(path);
        let (format, reader) = open_reader(path, args, bytes_read).context(name.clone())?;
        let mut trace = Self {
            name,
            format,
            reader,
            record: Record::default(),
        };
        ensure!(
            trace.advance()?,
            "{}: the trace holds no requests",
            trace.name
        );
        Ok(trace)
    }

    pub fn format(&self) -> TraceFormat {
        self.format
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    /// Moves to the next record. Returns false at the end of the file.
    pub fn advance(&mut self) -> Result<bool> {
        self.reader
            .read(&mut self.record)
            .with_context(|| self.name.clone())
    }
}

pub fn name_of(path: &Path) -> String {
    match archive::is_stdin(path) {
        true => "standard input".to_owned(),
        false => path.display().to_string(),
    }
}

fn open_reader(
    path: &Path,
    args: &TraceArgs,
    bytes_read: Arc<AtomicU64>,
) -> Result<(TraceFormat, Box<dyn RecordReader>)> {
    let detection = match args.format {
        _ if args.plain => ArchiveDetection::Off,
        None | Some(TraceFormat::OracleGeneral | TraceFormat::U32be | TraceFormat::U64be) => {
            ArchiveDetection::MagicAndProbe
        }
        Some(_) => ArchiveDetection::Magic,
    };
    let (head, input) = peek(archive::open(path, detection, bytes_read)?);
    let format = match args.format {
        Some(format) => format,
        None => detect::format(path, &head, &args.table)?,
    };
    ensure!(
        format == TraceFormat::Csv || (args.table.columns.is_none() && args.table.header.is_none()),
        "--columns and --header go with --format csv"
    );
    ensure!(
        format.is_table()
            || (args.table.delimiter.is_none() && args.table.ticks_per_second.is_none()),
        "--delimiter and --time-unit go with --format csv, kvcache or twitter"
    );
    Ok((format, reader_of(format, args, &head, input)?))
}

fn reader_of(
    format: TraceFormat,
    args: &TraceArgs,
    head: &StreamHead,
    input: Input,
) -> Result<Box<dyn RecordReader>> {
    Ok(match format {
        TraceFormat::Kvcache | TraceFormat::Twitter | TraceFormat::Csv => Box::new(
            TableReader::new(format, &args.table, head, LineReader::new(input)?)?,
        ),
        TraceFormat::Keys => Box::new(KeyLineReader::new(LineReader::new(input)?)),
        TraceFormat::Arc => Box::new(ArcReader::new(LineReader::new(input)?)),
        TraceFormat::OracleGeneral => Box::new(OracleReader::new(input)),
        TraceFormat::U32be => Box::new(FixedWidthReader::<4>::new(input)),
        TraceFormat::U64be => Box::new(FixedWidthReader::<8>::new(input)),
    })
}
