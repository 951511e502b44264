//! Sizes, counts and times as people type them on a command line, and as reports print them.
//! Size suffixes are powers of 1,024 however they are spelled; count suffixes are powers of 1,000.

use std::time::Duration;

use slabtier_io::size;

pub const SECONDS_PER_DAY: u64 = 86_400;
const MAX_SECONDS: f64 = 1e9;

/// Parses `4096`, `64MiB`, `64mb` or `1.5G` into bytes, rounding down.
pub fn parse_size(text: &str) -> Result<u64, String> {
    size::parse_strict(text).map_err(|error| error.to_string())
}

/// Parses `2000`, `2_000`, `500k` or `1.5M` into a count of at least one.
pub fn parse_count(text: &str) -> Result<u64, String> {
    match size::parse_count(text).map_err(|error| error.to_string())? {
        0 => Err("it must be at least 1".to_owned()),
        count => Ok(count),
    }
}

/// Parses a positive number of seconds, which may have a fraction.
pub fn parse_seconds(text: &str) -> Result<Duration, String> {
    match text.trim().parse::<f64>() {
        Ok(seconds) if seconds > 0.0 && seconds <= MAX_SECONDS => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => Err("expected a positive number of seconds, such as 10 or 0.5".to_owned()),
    }
}

/// Parses a factor above 0, such as `0.01` or `1%`.
pub fn parse_scale(text: &str) -> Result<f64, String> {
    let (number, whole) = match text.trim().strip_suffix('%') {
        Some(number) => (number, 100.0),
        None => (text.trim(), 1.0),
    };
    match number.parse::<f64>() {
        Ok(number) if number > 0.0 && number.is_finite() => Ok(number / whole),
        _ => Err("expected a number above 0, such as 0.01".to_owned()),
    }
}

/// Parses a factor above 0 and up to 1.
pub fn parse_share(text: &str) -> Result<f64, String> {
    (parse_scale(text).ok().filter(|share| *share <= 1.0))
        .ok_or_else(|| "expected a share above 0 and up to 1, such as 0.25 or 25%".to_owned())
}

/// Formats bytes in the largest unit that fits, such as `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB"][power as usize - 1];
            format!("{:.1} {unit}", bytes as f64 / 1024f64.powi(power as i32))
        }
    }
}

/// Formats a count with separators, such as `914,145`.
pub fn format_count(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", format_count(number / 1000), number % 1000),
    }
}

/// Formats a number to three digits with a suffix, such as `1.25M`.
pub fn format_brief(number: f64) -> String {
    scaled_by_thousands(number, &["", "k", "M", "G"])
}

/// Formats nanoseconds to three digits, such as `81.5 µs`.
pub fn format_duration(nanos: f64) -> String {
    scaled_by_thousands(nanos, &[" ns", " µs", " ms", " s"])
}

fn scaled_by_thousands(mut number: f64, suffixes: &[&str]) -> String {
    let mut power = 0;
    while number >= 999.5 && power + 1 < suffixes.len() {
        (number, power) = (number / 1000.0, power + 1);
    }
    let decimals = usize::from(number < 100.0) + usize::from(number < 10.0);
    let unit = 10f64.powi(decimals as i32);
    format!("{}{}", (number * unit).round() / unit, suffixes[power])
}

/// Formats a share between 0 and 1, such as `42.47%`.
pub fn format_percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_in_every_spelling() {
        for text in [
            "64MiB",
            "64mb",
            "64M",
            " 64 MB ",
            "65536k",
            "67108864",
            "67_108_864B",
        ] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        assert_eq!(parse_size("18446744073709551615"), Ok(u64::MAX));
    }

    #[test]
    fn malformed_sizes_are_refused() {
        for text in [
            "", "G", ".G", "-1", "1.5", "1,5G", "1.2.3G", "1e9", "4ib", "4X", "nan", "４",
        ] {
            assert!(parse_size(text).unwrap_err().contains("64MiB"), "{text}");
        }
        assert!(
            parse_size("99999999999T")
                .unwrap_err()
                .contains("too large")
        );
    }

    #[test]
    fn counts_are_decimal_and_positive() {
        assert_eq!(parse_count("1.5M"), Ok(1_500_000));
        assert_eq!(parse_count("2_000"), Ok(2000));
        for text in ["0", "2.000", "2MiB"] {
            assert!(parse_count(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_are_positive_and_finite() {
        assert_eq!(parse_seconds("0.5"), Ok(Duration::from_millis(500)));
        for text in ["0", "-1", "inf", "nan", "1e300", "soon"] {
            assert!(parse_seconds(text).is_err(), "{text}");
        }
    }

    #[test]
    fn figures_print_readably() {
        assert_eq!(format_count(1_002_030), "1,002,030");
        assert_eq!(
            [0.0, 999.7, 1_254_000.0].map(format_brief),
            ["0", "1k", "1.25M"]
        );
        assert_eq!([81_520.0, 2e12].map(format_duration), ["81.5 µs", "2000 s"]);
        assert_eq!(
            [format_size(0), format_size(1023), format_size(3 << 29)],
            ["0 B", "1023 B", "1.5 GiB"]
        );
    }
}
