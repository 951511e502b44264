//! Reads a JSON file that may have comments and trailing commas, as CacheBench allows, and that may
//! be in UTF-16 or have a byte-order mark.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use slabtier::MIB;

use crate::input::lines::{decode, strip_file_marks};
use crate::units::format_size;

const MAX_FILE_BYTES: u64 = 64 * MIB;
const MAX_DEPTH: usize = 64;

pub fn read(path: &Path) -> Result<Value> {
    let file = File::open(path).context("cannot open it")?;
    let mut text = Vec::new();
    decode(Box::new(BufReader::new(file)))
        .and_then(|input| Ok(input.take(MAX_FILE_BYTES + 1).read_to_end(&mut text)?))
        .context("cannot read it")?;
    ensure!(
        text.len() as u64 <= MAX_FILE_BYTES,
        "it is over the limit of {}",
        format_size(MAX_FILE_BYTES)
    );
    ensure!(
        !text.contains(&0),
        "found a NUL byte: save it as UTF-8, or as UTF-16 with a byte-order mark"
    );
    parse(strip_file_marks(&text).to_vec())
}

pub fn parse(mut text: Vec<u8>) -> Result<Value> {
    blank_extensions(&mut text)?;
    serde_json::from_slice(&text).context("it is not valid JSON")
}

/// Replaces comments and trailing commas with spaces, so that errors keep their line numbers.
fn blank_extensions(text: &mut [u8]) -> Result<()> {
    let line_of = |text: &[u8], at: usize| 1 + memchr::memchr_iter(b'\n', &text[..at]).count();
    let (mut at, mut depth, mut open_comma) = (0, 0usize, None);
    while at < text.len() {
        let rest = &text[at..];
        let comment_len = match rest {
            [b'/', b'/', ..] => memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()),
            [b'/', b'*', body @ ..] => match memchr::memmem::find(body, b"*/") {
                Some(len) => len + 4,
                None => bail!("line {}: a comment is not closed", line_of(text, at)),
            },
            _ => 0,
        };
        if comment_len > 0 {
            let comment = text[at..at + comment_len].iter_mut();
            comment
                .filter(|byte| **byte != b'\n')
                .for_each(|byte| *byte = b' ');
            at += comment_len;
            continue;
        }
        let byte = text[at];
        match byte {
            b'"' => at += string_len(rest) - 1,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => {
                depth = depth.saturating_sub(1);
                open_comma
                    .into_iter()
                    .for_each(|comma: usize| text[comma] = b' ');
            }
            _ => {}
        }
        ensure!(
            depth <= MAX_DEPTH,
            "line {}: arrays and objects are nested more than {MAX_DEPTH} deep",
            line_of(text, at)
        );
        if !byte.is_ascii_whitespace() {
            open_comma = (byte == b',').then_some(at);
        }
        at += 1;
    }
    Ok(())
}

/// The length of the string that `text` begins with, or of `text` if that string is not closed.
fn string_len(text: &[u8]) -> usize {
    let mut at = 1;
    while let Some(byte) = text.get(at) {
        match byte {
            b'"' => return at + 1,
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
    text.len()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn comments_end_where_strings_do_not_hide_them() {
        let text =
            "// a \"quote\n{\"a\": \"x//y\\\"/*\", /* [[ */ \"b\": [1, 2, // z\n], \"b\": 3,}";
        assert_eq!(
            parse(text.into()).unwrap(),
            json!({"a": "x//y\"/*", "b": 3})
        );
    }
}
