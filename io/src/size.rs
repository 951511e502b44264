//! Parses sizes as people type them in a settings file or on a command line. Every unit of size
//! is a power of 1,024 however it is spelled, and a number without a unit is in bytes.

use std::fmt;

use parse_size::Config;

const BINARY: Config = Config::new().with_binary();
const DECIMAL: Config = Config::new().with_decimal();
/// What the strict forms allow in front of `b` or `ib`.
const STRICT_PREFIXES: [&str; 4] = ["k", "m", "g", "t"];

/// Why a text was refused. The message is written for the person who typed the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParseError {
    /// The text is not a size.
    NotASize,
    /// The text is not a count.
    NotACount,
    /// The value does not fit in a `u64`.
    TooLarge,
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotASize => "expected a size such as 4096, 64MiB, 64mb or 1.5G",
            Self::NotACount => "expected a whole number such as 2000, 500k or 2M",
            Self::TooLarge => "the number is too large",
        })
    }
}

impl std::error::Error for ParseError {}

/// Parses `4096`, `64MiB`, `64m`, `1.5G` or `1e9` into bytes, rounding to the nearest byte.
///
/// # Errors
///
/// Fails if the text is not a size, or if the size does not fit in a `u64`. A fraction needs a
/// unit, since `2.000` means two to some people and two thousand to others.
pub fn parse(text: &str) -> Result<u64, ParseError> {
    if text.contains('.') && !text.contains(char::is_alphabetic) {
        return Err(ParseError::NotASize);
    }
    evaluate(&BINARY, text.trim(), ParseError::NotASize)
}

/// Parses a size as [`parse`] does, but rounds down, and allows only a plain decimal number with
/// a unit up to `TiB`.
///
/// # Errors
///
/// Fails as [`parse`] does, and also on an exponent, a larger unit or a fraction of the unit `B`.
pub fn parse_strict(text: &str) -> Result<u64, ParseError> {
    let (number, unit) = split_unit(text);
    let prefix = (unit.strip_suffix("ib").filter(|prefix| !prefix.is_empty()))
        .or(unit.strip_suffix('b'))
        .unwrap_or(&unit);
    evaluate_strict(&BINARY, &number, prefix, ParseError::NotASize)
}

/// Parses a count such as `2_000`, `500k` or `1.5M`, rounding down. Unlike the units of a size,
/// these suffixes are powers of 1,000.
///
/// # Errors
///
/// Fails if the text is not a count, or if the count does not fit in a `u64`.
pub fn parse_count(text: &str) -> Result<u64, ParseError> {
    let (number, suffix) = split_unit(text);
    evaluate_strict(&DECIMAL, &number, &suffix, ParseError::NotACount)
}

fn evaluate(units: &Config, text: &str, malformed: ParseError) -> Result<u64, ParseError> {
    if wraps_in_parse_size(text) {
        return Err(ParseError::TooLarge);
    }
    units.parse_size(text).map_err(|error| match error {
        parse_size::Error::PosOverflow => ParseError::TooLarge,
        _ => malformed,
    })
}

/// `parse_size` rounds away the digits that do not fit in a `u64`. If the digits before them spell
/// `u64::MAX`, rounding up wraps to zero.
fn wraps_in_parse_size(text: &str) -> bool {
    let (number, _) = split_unit(text);
    let digits: String = number.chars().filter(char::is_ascii_digit).collect();
    (digits
        .trim_start_matches('0')
        .strip_prefix(&u64::MAX.to_string()))
    .is_some_and(|dropped| dropped >= "5")
}

/// Returns the number without its underscores, and the unit in lower case.
fn split_unit(text: &str) -> (String, String) {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    (number.trim_end().replace('_', ""), unit.to_lowercase())
}

fn evaluate_strict(
    units: &Config,
    number: &str,
    prefix: &str,
    malformed: ParseError,
) -> Result<u64, ParseError> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = [whole, fraction].concat();
    let is_decimal = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    let is_bare_integer = prefix.is_empty() && whole == number;
    if !is_decimal || !(is_bare_integer || STRICT_PREFIXES.contains(&prefix)) {
        return Err(malformed);
    }
    let times_unit = |digits: &str| evaluate(units, &format!("0{digits}{prefix}"), malformed);
    // `parse_size` rounds to the nearest, so the fraction is multiplied out here, last digit first.
    let unit = times_unit("1")?;
    let fraction = (fraction.bytes().rev()).fold(0, |carry, digit| {
        (u64::from(digit - b'0') * unit + carry) / 10
    });
    (times_unit(whole)?.checked_add(fraction)).ok_or(ParseError::TooLarge)
}

#[cfg(test)]
mod tests {
    use super::*;

    type Parser = fn(&str) -> Result<u64, ParseError>;

    const SIZE_PARSERS: [Parser; 2] = [parse, parse_strict];

    #[test]
    fn sizes_are_binary_in_every_spelling() {
        for parse in SIZE_PARSERS {
            for text in ["64MiB", "64mb", "64M", " 64 MB ", "65536k", "67_108_864B"] {
                assert_eq!(parse(text), Ok(64 << 20), "{text}");
            }
            assert_eq!(parse("4096"), Ok(4096));
            assert_eq!(parse("1.5G"), Ok(3 << 29));
            assert_eq!(parse("18446744073709551615"), Ok(u64::MAX));
        }
    }

    #[test]
    fn malformed_and_oversized_sizes_are_told_apart() {
        for parse in SIZE_PARSERS {
            for text in [
                "", "G", ".G", "-1", "2.000", "1,5G", "1.2.3G", "4X", "nan", "４",
            ] {
                assert_eq!(parse(text), Err(ParseError::NotASize), "{text}");
            }
            for text in [
                "18446744073709551616",
                "184467440737095516159",
                "99999999999T",
            ] {
                assert_eq!(parse(text), Err(ParseError::TooLarge), "{text}");
            }
        }
    }

    #[test]
    fn the_strict_form_rounds_down() {
        assert_eq!([parse("0.7k"), parse_strict("0.7k")], [Ok(717), Ok(716)]);
        assert_eq!(parse_strict(".5k"), Ok(512));
        assert_eq!(parse_strict("0.99999999999999999999T"), Ok((1 << 40) - 1));
    }

    #[test]
    fn the_strict_form_refuses_unusual_notation() {
        let unusual = [
            ("1e9", 1_000_000_000),
            ("1 000", 1000),
            ("2PiB", 2 << 50),
            ("1Gi", 1 << 30),
            ("4ib", 4),
            ("2.0B", 2),
        ];
        for (text, bytes) in unusual {
            assert_eq!(parse(text), Ok(bytes), "{text}");
            assert_eq!(parse_strict(text), Err(ParseError::NotASize), "{text}");
        }
    }

    #[test]
    fn counts_are_decimal() {
        assert_eq!(parse_count("1.5M"), Ok(1_500_000));
        assert_eq!(parse_count("2_000"), Ok(2000));
        for text in ["2.000", "2MiB", "2kb"] {
            assert_eq!(parse_count(text), Err(ParseError::NotACount), "{text}");
        }
    }
}
