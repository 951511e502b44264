//! The formats that are tables: `kvcache`, `twitter` and `csv`. They differ only in how `layout`
//! finds their columns.

mod args;
mod columns;
mod fields;
mod layout;
mod row;

use anyhow::{Context, Result, ensure};

pub use self::args::TableArgs;
use self::columns::ColumnRole;
use self::layout::TableLayout;
pub use self::layout::{FirstLines, detect_table};
use self::row::{TableRow, is_number};
use super::format::TraceFormat;
use super::record::{Record, RecordReader};
use crate::input::lines::LineReader;
use crate::input::stream::StreamHead;

/// A Unix time in seconds is far below this, and one in any finer unit is far above.
const MAX_PLAUSIBLE_SECS: u64 = 100_000_000_000;

pub struct TableReader {
    lines: LineReader,
    layout: TableLayout,
    row: TableRow,
    ticks_per_second: Option<u64>,
    /// Twitter's files do not quote a key that holds a comma.
    has_unquoted_keys: bool,
}

impl TableReader {
    pub fn new(
        format: TraceFormat,
        args: &TableArgs,
        head: &StreamHead,
        lines: LineReader,
    ) -> Result<Self> {
        let layout = TableLayout::find(format, &FirstLines::read(head)?, args)?;
        Ok(Self {
            lines,
            has_unquoted_keys: format == TraceFormat::Twitter && layout.header.is_none(),
            layout,
            row: TableRow::default(),
            ticks_per_second: args.ticks_per_second,
        })
    }

    /// Parses the current line into `record`. Returns false if the line is empty or a repeated
    /// header.
    fn read_row(&mut self, record: &mut Record) -> Result<bool> {
        while !self.row.split(self.lines.line(), self.layout.delimiter)? {
            let has_more = self.lines.extend().context("a quote is not closed")?;
            ensure!(has_more, "a quote is not closed");
        }
        if self.row.width() == 0 {
            return Ok(false);
        }
        let key_at = self.layout.positions.of(ColumnRole::Key).unwrap_or(0);
        while self.has_unquoted_keys
            && self.row.width() > self.layout.width
            && !is_number(self.row.field(key_at + 1))
        {
            self.row.join(key_at, self.layout.delimiter);
        }

        let parsed = self.parse(record);
        if let Some(header) = &self.layout.header
            && (parsed.is_err() || self.row.field(key_at) == header.key_name)
            && let Some(layout) =
                TableLayout::from_header(&self.row, 0, self.layout.delimiter, &header.columns)?
            && !self.row.fields().any(is_number)
        {
            self.layout = layout;
            return Ok(false);
        }
        parsed.map(|()| true)
    }

    fn parse(&self, record: &mut Record) -> Result<()> {
        let (row, width) = (&self.row, self.layout.width);
        ensure!(
            row.count() >= width && row.width() <= width,
            "expected {width} fields, found {}",
            row.count()
        );
        fields::parse(
            row,
            &self.layout.positions,
            self.ticks_per_second.unwrap_or(1),
            record,
        )?;
        let time = record.time_secs.unwrap_or(0);
        ensure!(
            time < MAX_PLAUSIBLE_SECS || self.ticks_per_second.is_some(),
            "the time {time} is too large for a date in seconds: pass --time-unit s, ms, us or ns"
        );
        Ok(())
    }
}

impl RecordReader for TableReader {
    fn read(&mut self, record: &mut Record) -> Result<bool> {
        while self.lines.advance()? {
            if self.lines.number() >= self.layout.first_line
                && self
                    .read_row(record)
                    .with_context(|| self.lines.location())?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
