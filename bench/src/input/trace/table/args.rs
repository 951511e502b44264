//! The flags that say how to read a trace that is a table.

use anyhow::{Result, bail};
use clap::Args;

use super::columns::Columns;

#[derive(Args, Clone, Default, PartialEq)]
pub struct TableArgs {
    /// Which columns of a table to read, by name or by number from 1, such as key=url,size=3. The
    /// other roles are op, ttl, time, key-size and count
    #[arg(long, value_name = "LIST", value_parser = Columns::parse)]
    pub columns: Option<Columns>,

    /// Whether the table has a header, when --columns gives only numbers [default: detected]
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new())]
    pub header: Option<bool>,

    /// What separates a table's fields: one character, `tab` or `space` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    pub delimiter: Option<u8>,

    /// The unit of a table's times: s, ms, us or ns [default: s]
    #[arg(long = "time-unit", value_name = "UNIT", value_parser = parse_time_unit)]
    pub ticks_per_second: Option<u64>,
}

fn parse_delimiter(text: &str) -> Result<u8> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => bail!("expected one ASCII character, `tab` or `space`"),
    }
}

/// Parses a unit of time, and returns how many of that unit make a second.
fn parse_time_unit(text: &str) -> Result<u64> {
    match text {
        "s" => Ok(1),
        "ms" => Ok(1_000),
        "us" | "µs" => Ok(1_000_000),
        "ns" => Ok(1_000_000_000),
        _ => bail!("expected s, ms, us or ns"),
    }
}
