//! Works out from a table's first lines what separates its fields, where its rows begin, and
//! which column is which. A line that could be a request is never passed over as a title.

use std::io::Cursor;

use anyhow::{Context, Result, bail, ensure};

use super::args::TableArgs;
use super::columns::{ColumnPositions, ColumnRole, Columns};
use super::fields;
use super::row::{TableRow, is_number};
use crate::input::lines::LineReader;
use crate::input::stream::StreamHead;
use crate::input::trace::format::TraceFormat;
use crate::input::trace::record::Record;

/// The header, or the first row of a table without one, is among this many lines.
const MAX_FIRST_LINES: usize = 20;
const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const KVCACHE_ROLES: [ColumnRole; 3] = [ColumnRole::Key, ColumnRole::Op, ColumnRole::Size];

/// The first lines that are not blank, with their numbers.
pub struct FirstLines(Vec<(u64, Vec<u8>)>);

impl FirstLines {
    pub fn read(head: &StreamHead) -> Result<Self> {
        let mut lines = LineReader::new(Box::new(Cursor::new(head.bytes.clone())))?;
        let mut first_lines = Vec::new();
        // Read one more line than is kept, because the last may be incomplete.
        while first_lines.len() <= MAX_FIRST_LINES && lines.advance()? {
            first_lines.push((lines.number(), lines.line().to_vec()));
        }
        if first_lines.len() <= MAX_FIRST_LINES
            && let Some(cause) = &head.failure
        {
            bail!(
                "line {}: {cause}",
                first_lines.last().map_or(1, |last| last.0)
            );
        }
        ensure!(!first_lines.is_empty(), "the trace holds no requests");
        if first_lines.len() > MAX_FIRST_LINES || !head.is_whole {
            first_lines.pop();
        }
        Ok(Self(first_lines))
    }

    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|(_, line)| line.trim_ascii())
    }

    /// Splits the lines at `delimiter`, and leaves out rows whose fields are all empty.
    fn rows(&self, delimiter: u8) -> Vec<(u64, TableRow)> {
        let split = |(number, line): &(u64, Vec<u8>)| {
            let mut row = TableRow::default();
            // A broken quote is reported later, by the reader. Here the fields before it are
            // enough.
            let is_sound = row.split(line, delimiter).unwrap_or(false);
            (!is_sound || row.filled() > 0).then_some((*number, row))
        };
        self.0.iter().filter_map(split).collect()
    }
}

pub struct TableLayout {
    pub delimiter: u8,
    pub positions: ColumnPositions,
    /// How many fields a row has.
    pub width: usize,
    /// The number of the first line after any title and header.
    pub first_line: u64,
    /// Used to recognize a repeated header, as in concatenated files.
    pub header: Option<Header>,
}

pub struct Header {
    pub columns: Columns,
    pub key_name: Vec<u8>,
}

/// The table format of `first_lines`, if it can be detected without `--columns`.
pub fn detect_table(first_lines: &FirstLines, args: &TableArgs) -> Result<Option<TraceFormat>> {
    // Further down, a lone `key` is more likely a key than a header.
    let is_table =
        |layout: &TableLayout| layout.width > 1 || layout.first_line == first_lines.0[0].0 + 1;
    Ok(
        if let Some(layout) =
            named(first_lines, args, &Columns::usual(&[ColumnRole::Key]))?.filter(is_table)
        {
            let has = |role: &ColumnRole| layout.positions.of(*role).is_some();
            Some(match KVCACHE_ROLES.iter().all(has) {
                true => TraceFormat::Kvcache,
                false => TraceFormat::Csv,
            })
        } else {
            twitter(first_lines, args)?.map(|_| TraceFormat::Twitter)
        },
    )
}

impl TableLayout {
    pub fn find(format: TraceFormat, first_lines: &FirstLines, args: &TableArgs) -> Result<Self> {
        let columns = match &args.columns {
            Some(columns) => columns.clone(),
            None if format == TraceFormat::Csv => Columns::usual(&[ColumnRole::Key]),
            None => Columns::usual(&KVCACHE_ROLES),
        };
        if let Some(positions) = columns.numbered() {
            return numbered(first_lines, args, positions);
        }
        if let Some(layout) = named(first_lines, args, &columns)? {
            return Ok(layout);
        }
        let first = first_lines.0.first().map_or(1, |first| first.0);
        if format == TraceFormat::Twitter {
            return twitter(first_lines, args)?.with_context(|| {
                format!(
                    "line {first}: expected rows of timestamp, key, key size, value size, \
                     client, operation and TTL"
                )
            });
        }
        bail!(
            "line {first}: no header with the columns {} is in the first {MAX_FIRST_LINES} lines; \
             --format csv --columns chooses others, by name or number",
            columns.required_names()
        )
    }

    /// The layout of a table whose header is `row`, at line `number`. `None` if `row` lacks a
    /// required column.
    pub fn from_header(
        row: &TableRow,
        number: u64,
        delimiter: u8,
        columns: &Columns,
    ) -> Result<Option<Self>> {
        Ok(columns.find_in(row)?.map(|positions| Self {
            delimiter,
            positions,
            width: row.width(),
            first_line: number + 1,
            header: positions.of(ColumnRole::Key).map(|at| Header {
                columns: columns.clone(),
                key_name: row.field(at).to_vec(),
            }),
        }))
    }
}

fn delimiters(args: &TableArgs) -> Vec<u8> {
    args.delimiter.map_or(DELIMITERS.into(), |only| vec![only])
}

/// A table with a header that names `columns`.
fn named(
    first_lines: &FirstLines,
    args: &TableArgs,
    columns: &Columns,
) -> Result<Option<TableLayout>> {
    let mut headers = Vec::new();
    for delimiter in delimiters(args) {
        let rows = first_lines.rows(delimiter);
        for (at, (number, row)) in rows.iter().enumerate() {
            let layout = TableLayout::from_header(row, *number, delimiter, columns)
                .with_context(|| format!("line {number}"))?;
            // Below rows of data, a column's name is only a key that happens to be spelled the
            // same.
            let is_a_row = |(_, above): &(u64, TableRow)| {
                above.filled() >= row.filled() && above.fields().any(is_number)
            };
            if !rows[..at].iter().any(is_a_row) {
                headers.extend(layout);
            }
        }
    }
    // A title may also look like a header, so choose the widest candidate, and of those the first.
    Ok(headers.into_iter().rev().max_by_key(|layout| layout.width))
}

/// Twitter's seven columns, which come without a header.
fn twitter(first_lines: &FirstLines, args: &TableArgs) -> Result<Option<TableLayout>> {
    let (positions, width) = (ColumnPositions::TWITTER, ColumnPositions::TWITTER.width());
    for delimiter in delimiters(args) {
        let rows = first_lines.rows(delimiter);
        let fits = |(_, row): &(u64, TableRow)| {
            row.width() == width
                && fields::parse(row, &positions, 1, &mut Record::default()).is_ok()
        };
        let is_title = |row: &TableRow| row.filled() == 1 || !row.fields().any(is_number);
        if rows.iter().any(fits) {
            return Ok(rows
                .iter()
                .find(|(_, row)| !is_title(row))
                .map(|first| TableLayout {
                    delimiter,
                    positions,
                    width,
                    first_line: first.0,
                    header: None,
                }));
        }
    }
    Ok(None)
}

/// A table whose columns were all chosen by number.
fn numbered(
    first_lines: &FirstLines,
    args: &TableArgs,
    positions: ColumnPositions,
) -> Result<TableLayout> {
    let (delimiter, width) = shape(first_lines, args, positions.width())?;
    let rows = first_lines.rows(delimiter);
    let is_title = |row: &TableRow| row.count() < width || row.filled() <= width / 2;
    let has_numbers = |row: &TableRow| row.fields().any(is_number);
    let titles = rows
        .iter()
        .take_while(|(_, row)| is_title(row) && !has_numbers(row));
    let Some(((number, first), rest)) = rows[titles.count()..].split_first() else {
        bail!("no row of {width} fields is in the first {MAX_FIRST_LINES} lines");
    };
    let has_header = match args.header {
        Some(has_header) => has_header,
        None if has_numbers(first) => false,
        None if !rest.is_empty() && rest.iter().all(|(_, row)| has_numbers(row)) => true,
        None => bail!("line {number} could be a header or a request: pass --header yes or no"),
    };
    Ok(TableLayout {
        delimiter,
        positions,
        width,
        first_line: number + u64::from(has_header),
        header: None,
    })
}

/// The delimiter that splits most lines into the same number of fields, and that number.
fn shape(first_lines: &FirstLines, args: &TableArgs, needed: usize) -> Result<(u8, usize)> {
    let usual_count = |delimiter: u8| -> (u8, usize) {
        let rows = first_lines.rows(delimiter);
        let rows_with = |count: &usize| rows.iter().filter(|row| row.1.count() == *count).count();
        let counts = rows.iter().map(|(_, row)| row.count());
        (delimiter, counts.max_by_key(rows_with).unwrap_or(1))
    };
    let mut shapes: Vec<(u8, usize)> = delimiters(args).into_iter().map(usual_count).collect();
    let widest = shapes.iter().map(|shape| shape.1).max().unwrap_or(1);
    ensure!(
        widest >= needed,
        "--columns names column {needed}, and the first rows have only {widest}; \
         if their separator is unusual, pass --delimiter"
    );
    shapes.retain(|shape| shape.1 >= needed.max(widest.min(2)));
    if let [(first, 2..), (second, _), ..] = shapes[..] {
        let [first, second] = [first, second].map(char::from);
        bail!("both {first:?} and {second:?} could separate the fields: pass --delimiter");
    }
    Ok(shapes[0])
}
