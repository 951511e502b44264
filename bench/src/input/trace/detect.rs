//! Detects a trace's format from its first bytes. If the format is ambiguous, the error names the
//! flag to pass.

use std::path::Path;

use anyhow::{Result, bail};

use super::binary;
use super::format::TraceFormat;
use super::table::{FirstLines, TableArgs, detect_table};
use crate::input::stream::StreamHead;

pub fn format(path: &Path, head: &StreamHead, args: &TableArgs) -> Result<TraceFormat> {
    if args.columns.is_some() {
        return Ok(TraceFormat::Csv);
    }
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_utf16 = matches!(head.bytes[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    let has_nul = head.bytes.contains(&0);
    if has_nul
        && (name.to_lowercase().contains("oraclegeneral") || binary::looks_like_oracle(&head.bytes))
    {
        return Ok(TraceFormat::OracleGeneral);
    }
    if has_nul && !is_utf16 {
        bail!(
            "the format of a binary trace cannot be told: pass --format u32be, u64be or \
             oracle-general; or, if it is text, save it as UTF-8"
        );
    }

    let first_lines = FirstLines::read(head)?;
    if let Some(format) = detect_table(&first_lines, args)? {
        return Ok(format);
    }
    if first_lines.lines().all(is_run_of_blocks) {
        return Ok(TraceFormat::Arc);
    }
    let is_separator = |byte: &u8| b",;| \t\"".contains(byte) || byte.is_ascii_control();
    if !first_lines.lines().flatten().any(is_separator) {
        return Ok(TraceFormat::Keys);
    }
    bail!(
        "the format cannot be told: for a table pass --columns, such as key=url,size=3; \
         if each line is a key, pass --format keys"
    )
}

fn is_run_of_blocks(line: &[u8]) -> bool {
    let fields: Vec<&[u8]> = line
        .split(|byte| *byte == b' ')
        .filter(|field| !field.is_empty())
        .collect();
    fields.len() == 4 && fields.concat().iter().all(u8::is_ascii_digit)
}
