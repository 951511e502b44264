//! The text formats: `keys`, with one key a line, and `arc`, with one run of blocks a line.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use slabtier::MAX_KEY_BYTES;

use super::KeyReader;
use super::lines::Lines;

/// A larger count is taken for a broken line, which could otherwise run for days.
const MAX_BLOCKS_PER_LINE: u64 = 1 << 20;
/// How much of a bad line an error repeats.
const QUOTED_BYTES: usize = 60;

pub struct KeysReader {
    lines: Lines,
}

impl KeysReader {
    pub fn new(lines: Lines) -> Self {
        Self { lines }
    }
}

impl KeyReader for KeysReader {
    fn next_key(&mut self) -> Result<Option<&[u8]>> {
        self.lines.parse_next(|key| {
            let len = key.len();
            ensure!(
                len <= MAX_KEY_BYTES,
                "the key has {len} bytes; the limit is {MAX_KEY_BYTES}"
            );
            Ok(key)
        })
    }
}

pub struct ArcReader {
    lines: Lines,
    blocks: Range<u64>,
    key: [u8; 8],
}

impl ArcReader {
    pub fn new(lines: Lines) -> Self {
        Self {
            lines,
            blocks: 0..0,
            key: [0; 8],
        }
    }
}

impl KeyReader for ArcReader {
    fn next_key(&mut self) -> Result<Option<&[u8]>> {
        loop {
            if let Some(block) = self.blocks.next() {
                self.key = block.to_be_bytes();
                return Ok(Some(&self.key));
            }
            match self.lines.parse_next(parse_blocks)? {
                Some(blocks) => self.blocks = blocks,
                None => return Ok(None),
            }
        }
    }
}

fn parse_blocks(line: &[u8]) -> Result<Range<u64>> {
    // Bytes that are not UTF-8 leave no fields, and get the same error as any other bad line.
    let mut fields = str::from_utf8(line).unwrap_or_default().split_whitespace();
    let mut number = || fields.next()?.parse::<u64>().ok();
    let (Some(start), Some(count), 0..=2) = (number(), number(), fields.count()) else {
        let quoted = String::from_utf8_lossy(&line[..line.len().min(QUOTED_BYTES)]);
        bail!("expected `start count _ _` with whole numbers, found {quoted:?}");
    };
    ensure!(
        count <= MAX_BLOCKS_PER_LINE,
        "a count of {count} blocks is over the limit of {MAX_BLOCKS_PER_LINE}"
    );
    Ok(start
        ..start
            .checked_add(count)
            .context("start + count does not fit in 64 bits")?)
}
