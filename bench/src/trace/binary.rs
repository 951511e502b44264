//! The binary formats, `u32be` and `u64be`: keys of one width, back to back.

use std::io::ErrorKind;

use anyhow::{Context, Result, bail};

use super::{Input, KeyReader};

pub struct BinaryReader<const WIDTH: usize> {
    input: Input,
    key: [u8; WIDTH],
    offset: u64,
}

impl<const WIDTH: usize> BinaryReader<WIDTH> {
    pub fn new(input: Input) -> Self {
        Self {
            input,
            key: [0; WIDTH],
            offset: 0,
        }
    }
}

impl<const WIDTH: usize> KeyReader for BinaryReader<WIDTH> {
    fn next_key(&mut self) -> Result<Option<&[u8]>> {
        let place = || format!("byte {}", self.offset);
        if self.input.fill_buf().with_context(place)?.is_empty() {
            return Ok(None);
        }
        match self.input.read_exact(&mut self.key) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => bail!(
                "{}: the length is not a multiple of {WIDTH} bytes: \
                 the trace is cut off, or --format is wrong",
                place()
            ),
            read => read.with_context(place)?,
        }
        self.offset += WIDTH as u64;
        Ok(Some(&self.key))
    }
}
