//! Text as people save it, read as clean lines. This is the one place that knows about
//! byte-order marks, UTF-16, line endings, padding and blank lines.

use std::io::{BufReader, Cursor, Read};
use std::mem;

use anyhow::{Context, Result, ensure};

use super::Input;
use super::utf16::Utf16Reader;

/// A longer line is an error, so a file without line ends cannot fill memory.
const MAX_LINE_BYTES: usize = 64 * 1024;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";
/// DOS ends a text file with Ctrl-Z.
const DOS_END: &[u8] = b"\x1a";

pub struct Lines {
    input: Input,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
}

impl Lines {
    pub fn new(mut input: Input) -> Result<Self> {
        let mut mark = Vec::new();
        (&mut input).take(2).read_to_end(&mut mark)?;
        let input: Input = match mark[..] {
            [0xff, 0xfe] => Box::new(BufReader::new(Utf16Reader::new(input, u16::from_le_bytes))),
            [0xfe, 0xff] => Box::new(BufReader::new(Utf16Reader::new(input, u16::from_be_bytes))),
            _ => Box::new(Cursor::new(mark).chain(input)),
        };
        Ok(Self {
            input,
            line: Vec::new(),
            number: 0,
            after_carriage_return: false,
        })
    }

    /// Parses the next line that is not blank. Any error gets the line's number.
    pub fn parse_next<'a, T>(
        &'a mut self,
        parse: impl FnOnce(&'a [u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        loop {
            self.number += 1;
            if !self.read_line().with_context(|| self.place())? {
                return Ok(None);
            }
            if !self.trimmed().is_empty() {
                return parse(self.trimmed())
                    .with_context(|| self.place())
                    .map(Some);
            }
        }
    }

    fn place(&self) -> String {
        format!("line {}", self.number)
    }

    /// Files that were joined have their marks in the middle too.
    fn trimmed(&self) -> &[u8] {
        let line = self.line.strip_prefix(DOS_END).unwrap_or(&self.line);
        let line = line.strip_prefix(UTF8_BOM).unwrap_or(line);
        line.strip_suffix(DOS_END).unwrap_or(line).trim_ascii()
    }

    /// Reads up to LF, CRLF or CR. Returns false at the end of the input.
    fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        if mem::take(&mut self.after_carriage_return) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        loop {
            let bytes = self.input.fill_buf()?;
            if bytes.is_empty() {
                return Ok(!self.line.is_empty());
            }
            let end = bytes
                .iter()
                .position(|byte| matches!(byte, b'\n' | b'\r' | 0));
            let len = end.unwrap_or(bytes.len());
            ensure!(
                self.line.len() + len <= MAX_LINE_BYTES,
                "the line is longer than {MAX_LINE_BYTES} bytes"
            );
            self.line.extend_from_slice(&bytes[..len]);
            let Some(&ending) = bytes.get(len) else {
                self.input.consume(len);
                continue;
            };
            ensure!(
                ending != 0,
                "found a NUL byte: for a binary trace use --format u32be or u64be, \
                 and save text as UTF-8, or as UTF-16 with a byte-order mark"
            );
            self.after_carriage_return = ending == b'\r';
            self.input.consume(len + 1);
            return Ok(true);
        }
    }
}
