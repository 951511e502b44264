//! The plain text formats: `keys`, with one key a line, and `arc`, with one range of blocks a line.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use super::record::{MAX_COUNT, Record, RecordReader};
use crate::input::lines::LineReader;
use crate::input::stream::quoted;

pub struct KeyLineReader {
    lines: LineReader,
}

impl KeyLineReader {
    pub fn new(lines: LineReader) -> Self {
        Self { lines }
    }
}

impl RecordReader for KeyLineReader {
    fn read(&mut self, record: &mut Record) -> Result<bool> {
        if !self.lines.advance()? {
            return Ok(false);
        }
        record
            .set_key(self.lines.line().trim_ascii())
            .with_context(|| self.lines.location())?;
        Ok(true)
    }
}

pub struct ArcReader {
    lines: LineReader,
    blocks: Range<u64>,
}

impl ArcReader {
    pub fn new(lines: LineReader) -> Self {
        Self {
            lines,
            blocks: 0..0,
        }
    }
}

impl RecordReader for ArcReader {
    fn read(&mut self, record: &mut Record) -> Result<bool> {
        loop {
            if let Some(block) = self.blocks.next() {
                return record.set_key(&block.to_be_bytes()).map(|()| true);
            }
            if !self.lines.advance()? {
                return Ok(false);
            }
            self.blocks = parse_blocks(self.lines.line()).with_context(|| self.lines.location())?;
        }
    }
}

fn parse_blocks(line: &[u8]) -> Result<Range<u64>> {
    // Bytes that are not UTF-8 leave no fields, and get the same error as any other bad line.
    let mut fields = str::from_utf8(line).unwrap_or_default().split_whitespace();
    let mut number = || fields.next()?.parse::<u64>().ok();
    let (Some(start), Some(count), 0..=2) = (number(), number(), fields.count()) else {
        let found = quoted(line);
        bail!("expected `start count _ _` with whole numbers, found {found}");
    };
    ensure!(
        count <= MAX_COUNT,
        "a count of {count} blocks is over the limit of {MAX_COUNT}"
    );
    Ok(start
        ..start
            .checked_add(count)
            .context("start + count does not fit in 64 bits")?)
}
