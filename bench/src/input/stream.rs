//! A stream of bytes from a file, and a way to look at its start without consuming it.

use std::io::{self, BufRead, BufReader, Cursor, Read};

pub type Input = Box<dyn BufRead + Send>;

/// How much of a trace may be looked at to learn its format and its columns.
const HEAD_BYTES: u64 = 256 << 10;
/// How much of a bad line or field an error repeats.
const QUOTED_BYTES: usize = 60;

/// The start of a stream.
pub struct StreamHead {
    pub bytes: Vec<u8>,
    /// Whether `bytes` is all that there is.
    pub is_whole: bool,
    /// The error that ended the reading early, if any. The stream returns the same error at that
    /// point.
    pub failure: Option<String>,
}

/// Reads the start of `input`, and returns it with a stream that still begins at the first byte.
pub fn peek(mut input: Input) -> (StreamHead, Input) {
    let mut bytes = Vec::new();
    let read = (&mut input).take(HEAD_BYTES).read_to_end(&mut bytes);
    let failure = read.err().map(|error| error.to_string());
    let rest: Input = match &failure {
        Some(cause) => Box::new(BufReader::new(FailingReader(cause.clone()))),
        None => input,
    };
    let stream = Box::new(Cursor::new(bytes.clone()).chain(rest));
    let head = StreamHead {
        is_whole: failure.is_none() && (bytes.len() as u64) < HEAD_BYTES,
        bytes,
        failure,
    };
    (head, stream)
}

struct FailingReader(String);

impl Read for FailingReader {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other(self.0.clone()))
    }
}

/// Quotes the start of `text`, for an error message.
pub fn quoted(text: &[u8]) -> String {
    let start = &text[..text.len().min(QUOTED_BYTES)];
    format!("{:?}", String::from_utf8_lossy(start))
}
