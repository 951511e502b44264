//! Turns UTF-16 into UTF-8 as it is read. Broken text is an error:
//! replacing it with U+FFFD would merge keys that differ.

use std::io::{self, ErrorKind, Read};

use super::stream::Input;

pub struct Utf16Reader {
    input: Input,
    to_unit: fn([u8; 2]) -> u16,
}

impl Utf16Reader {
    /// `to_unit` gives the byte order.
    pub fn new(input: Input, to_unit: fn([u8; 2]) -> u16) -> Self {
        Self { input, to_unit }
    }

    fn next_unit(&mut self) -> io::Result<u16> {
        let mut bytes = [0; 2];
        self.input
            .read_exact(&mut bytes)
            .map_err(|error| match error.kind() {
                ErrorKind::UnexpectedEof => io::Error::other("the UTF-16 text is cut off"),
                _ => error,
            })?;
        Ok((self.to_unit)(bytes))
    }

    fn next_char(&mut self) -> io::Result<char> {
        let first = self.next_unit()?;
        if let Some(character) = char::from_u32(first.into()) {
            return Ok(character);
        }
        char::decode_utf16([first, self.next_unit()?])
            .next()
            .and_then(Result::ok)
            .ok_or_else(|| io::Error::other("the text is not valid UTF-16"))
    }
}

impl Read for Utf16Reader {
    /// `buffer` must have room for one character. Reading stops after each line, so that an error
    /// is reported with the right line number.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut len = 0;
        while buffer.len() - len >= 4 && !self.input.fill_buf()?.is_empty() {
            let character = self.next_char()?;
            len += character.encode_utf8(&mut buffer[len..]).len();
            if matches!(character, '\n' | '\r') {
                break;
            }
        }
        Ok(len)
    }
}
