//! Reads text files as lines. This is the only place that handles byte-order marks, UTF-16, line
//! endings and blank lines.

use std::io::{BufReader, Cursor, Read};
use std::mem;

use anyhow::{Context, Result, ensure};

use super::stream::Input;
use super::utf16::Utf16Reader;

/// A longer line is an error, so a file without line ends cannot fill memory.
const MAX_LINE_BYTES: usize = 64 * 1024;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";
/// DOS ends a text file with Ctrl-Z.
const DOS_END: &[u8] = b"\x1a";

/// Converts `input` to UTF-8 if it starts with a UTF-16 byte-order mark. Other input is unchanged.
pub fn decode(mut input: Input) -> Result<Input> {
    let mut mark = Vec::new();
    (&mut input).take(2).read_to_end(&mut mark)?;
    Ok(match mark[..] {
        [0xff, 0xfe] => Box::new(BufReader::new(Utf16Reader::new(input, u16::from_le_bytes))),
        [0xfe, 0xff] => Box::new(BufReader::new(Utf16Reader::new(input, u16::from_be_bytes))),
        _ => Box::new(Cursor::new(mark).chain(input)),
    })
}

/// Removes leading byte-order marks, and a DOS end-of-file mark at either end.
pub fn strip_file_marks(text: &[u8]) -> &[u8] {
    let mut text = text.strip_prefix(DOS_END).unwrap_or(text);
    while let Some(rest) = text.strip_prefix(UTF8_BOM) {
        text = rest;
    }
    text.strip_suffix(DOS_END).unwrap_or(text)
}

pub struct LineReader {
    input: Input,
    line: Vec<u8>,
    /// The line number at which `line` starts.
    number: u64,
    lines_read: u64,
    after_carriage_return: bool,
}

impl LineReader {
    pub fn new(input: Input) -> Result<Self> {
        Ok(Self {
            input: decode(input)?,
            line: Vec::new(),
            number: 0,
            lines_read: 0,
            after_carriage_return: false,
        })
    }

    /// Moves to the next line that is not blank. Returns false at the end of the input.
    pub fn advance(&mut self) -> Result<bool> {
        loop {
            self.line.clear();
            self.number = self.lines_read + 1;
            if !self.read_line().with_context(|| self.location())? {
                return Ok(false);
            }
            if !self.line().trim_ascii().is_empty() {
                return Ok(true);
            }
        }
    }

    /// Appends the next line to the current one, for a field that contains a line break. Returns
    /// false at the end of the input.
    pub fn extend(&mut self) -> Result<bool> {
        self.line.push(b'\n');
        self.read_line()
    }

    /// The current line. Marks are stripped from every line, because concatenated files have them
    /// in the middle.
    pub fn line(&self) -> &[u8] {
        strip_file_marks(&self.line)
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn location(&self) -> String {
        format!("line {}", self.number)
    }

    /// Reads up to LF, CRLF or CR. Returns false at the end of the input.
    fn read_line(&mut self) -> Result<bool> {
        let start = self.line.len();
        self.lines_read += 1;
        if mem::take(&mut self.after_carriage_return) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        loop {
            let bytes = self.input.fill_buf()?;
            if bytes.is_empty() {
                return Ok(self.line.len() > start);
            }
            let len = memchr::memchr3(b'\n', b'\r', 0, bytes).unwrap_or(bytes.len());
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
                "found a NUL byte: for a binary trace use --format oracle-general, u32be or \
                 u64be, and save text as UTF-8, or as UTF-16 with a byte-order mark"
            );
            self.after_carriage_return = ending == b'\r';
            self.input.consume(len + 1);
            return Ok(true);
        }
    }
}
