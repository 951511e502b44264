//! Splits a line into fields. This is stricter than CSV libraries, which continue through a broken
//! quote and so merge rows silently.

use anyhow::{Result, ensure};

#[derive(Default)]
pub struct TableRow {
    bytes: Vec<u8>,
    /// Where each field ends in `bytes`.
    ends: Vec<usize>,
}

impl TableRow {
    /// Replaces the row's fields with those of `line`, without their quotes and padding. Returns
    /// false if the line ends inside quotes.
    pub fn split(&mut self, mut line: &[u8], delimiter: u8) -> Result<bool> {
        self.bytes.clear();
        self.ends.clear();
        loop {
            let is_padding = |byte: &&u8| byte.is_ascii_whitespace() && **byte != delimiter;
            let padding = line.iter().take_while(is_padding).count();
            let is_quoted = line.get(padding) == Some(&b'"');
            if is_quoted {
                match self.unquote(&line[padding + 1..]) {
                    Some(rest) => line = rest,
                    None => return Ok(false),
                }
            }
            let len = line.iter().position(|byte| *byte == delimiter);
            let text = trim(&line[..len.unwrap_or(line.len())]);
            ensure!(
                !is_quoted || text.is_empty(),
                "field {} goes on after its closing quote",
                self.ends.len() + 1
            );
            self.bytes.extend_from_slice(text);
            self.ends.push(self.bytes.len());
            match len {
                Some(len) => line = &line[len + 1..],
                None => return Ok(true),
            }
        }
    }

    /// Appends the text up to the closing quote, and returns the text after that quote.
    fn unquote<'a>(&mut self, mut text: &'a [u8]) -> Option<&'a [u8]> {
        loop {
            let len = memchr::memchr(b'"', text)?;
            self.bytes.extend_from_slice(&text[..len]);
            match &text[len + 1..] {
                [b'"', rest @ ..] => text = rest,
                rest => return Some(rest),
            }
            self.bytes.push(b'"');
        }
    }

    /// Makes one field of the field `at` and the next, with `delimiter` between them.
    pub fn join(&mut self, at: usize, delimiter: u8) {
        self.bytes.insert(self.ends.remove(at), delimiter);
        self.ends[at..].iter_mut().for_each(|end| *end += 1);
    }

    /// The field at index `at`, which is empty if the row has no such field.
    pub fn field(&self, at: usize) -> &[u8] {
        let Some(&end) = self.ends.get(at) else {
            return &[];
        };
        let start = at.checked_sub(1).map_or(0, |before| self.ends[before]);
        trim(&self.bytes[start..end])
    }

    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.count()).map(|at| self.field(at))
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    /// The number of fields, not counting empty ones at the end, which spreadsheets add.
    pub fn width(&self) -> usize {
        (0..self.count())
            .rfind(|at| !self.field(*at).is_empty())
            .map_or(0, |last| last + 1)
    }

    /// How many fields are not empty.
    pub fn filled(&self) -> usize {
        self.fields().filter(|field| !field.is_empty()).count()
    }
}

/// Whether `field` has only digits and decimal points, and starts with a digit.
pub fn is_number(field: &[u8]) -> bool {
    field.first().is_some_and(u8::is_ascii_digit)
        && field.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.'))
}

/// Removes white space, and the no-break spaces that come with text from web pages.
fn trim(field: &[u8]) -> &[u8] {
    const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
    let field = field.trim_ascii();
    let field = field.strip_prefix(NO_BREAK_SPACE).unwrap_or(field);
    field.strip_suffix(NO_BREAK_SPACE).unwrap_or(field)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fields(line: &str, delimiter: u8) -> Vec<String> {
        let mut row = TableRow::default();
        assert!(row.split(line.as_bytes(), delimiter).unwrap());
        row.fields()
            .map(|field| String::from_utf8_lossy(field).into())
            .collect()
    }

    #[test]
    fn quotes_and_padding_are_not_part_of_a_field() {
        assert_eq!(
            fields(r#" a , "b,""c""" ,,5"x,"""#, b','),
            ["a", r#"b,"c""#, "", "5\"x", ""]
        );
        assert_eq!(fields("\ta\t\t\"b\"", b'\t'), ["", "a", "", "b"]);
    }

    #[test]
    fn a_broken_quote_is_noticed() {
        let mut row = TableRow::default();
        assert!(!row.split(br#"a,"b,c"#, b',').unwrap());
        assert!(row.split(br#"a,"b"c,d"#, b',').is_err());
    }
}
