//! Turns a row's fields into a record. A number that could be read in two ways is an error.

use anyhow::{Context, Result, bail, ensure};
use slabtier::MAX_KEY_BYTES;

use super::columns::{ColumnPositions, ColumnRole};
use super::row::TableRow;
use crate::input::stream::quoted;
use crate::input::trace::record::{MAX_COUNT, Record};
use crate::request::Op;

const OPS: [(&str, Op); 18] = [
    ("get", Op::GetOrInsert),
    ("set", Op::Insert),
    ("delete", Op::Remove),
    ("gets", Op::GetOrInsert),
    ("get_lease", Op::GetOrInsert),
    ("read", Op::GetOrInsert),
    ("set_lease", Op::Insert),
    ("put", Op::Insert),
    ("write", Op::Insert),
    ("add", Op::InsertIfAbsent),
    ("replace", Op::Replace),
    ("cas", Op::Replace),
    ("append", Op::Grow),
    ("prepend", Op::Grow),
    ("incr", Op::Rewrite),
    ("decr", Op::Rewrite),
    ("del", Op::Remove),
    ("remove", Op::Remove),
];

pub fn parse(
    row: &TableRow,
    positions: &ColumnPositions,
    ticks_per_second: u64,
    record: &mut Record,
) -> Result<()> {
    let field = |role: ColumnRole| positions.of(role).map(|at| row.field(at));
    let number = |role: ColumnRole| -> Result<Option<u64>> {
        let Some(text) = field(role).filter(|text| !text.is_empty()) else {
            return Ok(None);
        };
        whole_number(text, role).map(Some).with_context(|| {
            let (name, found) = (role.name(), quoted(text));
            format!("the {name} is {found}: expected a whole number, without separators")
        })
    };

    record.set_key(field(ColumnRole::Key).unwrap_or_default())?;
    let key_bytes = number(ColumnRole::KeySize)?.unwrap_or(0);
    ensure!(
        key_bytes <= MAX_KEY_BYTES as u64,
        "the key-size is {key_bytes}; the limit is {MAX_KEY_BYTES}"
    );
    // No text holds a NUL, so padding cannot turn one key into another.
    let padded_bytes = record.key.len().max(key_bytes as usize);
    record.key.resize(padded_bytes, 0);

    let op = field(ColumnRole::Op).map(parse_op).transpose()?;
    let size = number(ColumnRole::Size)?;
    let has_sizes = positions.of(ColumnRole::Size).is_some();
    record.op = match (op, size) {
        // This get missed in the traced system, so the value's size is unknown. If that system then
        // filled the key, the trace has a set for it.
        (Some(Op::GetOrInsert), None | Some(0)) if has_sizes => Op::Get,
        (Some(Op::Remove), _) => Op::Remove,
        (_, None) if has_sizes => bail!("the size is empty"),
        _ => op.unwrap_or(Op::GetOrInsert),
    };
    record.value_bytes = has_sizes.then_some(size.unwrap_or(0));
    record.ttl_secs = number(ColumnRole::Ttl)?.unwrap_or(0);
    ensure!(field(ColumnRole::Time) != Some(b""), "the time is empty");
    record.time_secs = number(ColumnRole::Time)?.map(|ticks| ticks / ticks_per_second);
    record.count = number(ColumnRole::Count)?.unwrap_or(1);
    ensure!(
        record.count <= MAX_COUNT,
        "a count of {} is over the limit of {MAX_COUNT}",
        record.count
    );
    Ok(())
}

fn parse_op(text: &[u8]) -> Result<Op> {
    let is_named = |known: &&(&str, Op)| text.eq_ignore_ascii_case(known.0.as_bytes());
    OPS.iter()
        .find(is_named)
        .map(|known| known.1)
        .with_context(|| {
            let (found, names) = (quoted(text), OPS.map(|known| known.0).join(", "));
            format!("the op is {found}: expected one of {names}")
        })
}

/// Parses a whole number. Accepts `12.0` and `1e+05`, as data frames write them, but not `12.000`,
/// which may mean twelve thousand. A time may have a fraction, which is dropped.
fn whole_number(text: &[u8], role: ColumnRole) -> Option<u64> {
    let len = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let is_whole = match &text[len..] {
        [] | [b'.' | b',', b'0'] | [b'.' | b',', b'0', b'0'] => true,
        rest if len > 0 && rest.iter().any(|byte| matches!(byte, b'e' | b'E')) => {
            let number: f64 = str::from_utf8(text).ok()?.replace(',', ".").parse().ok()?;
            let is_whole = number.fract() == 0.0 || role == ColumnRole::Time;
            return (is_whole && number < u64::MAX as f64).then_some(number as u64);
        }
        [b'.', fraction @ ..] => {
            role == ColumnRole::Time && fraction.iter().all(u8::is_ascii_digit)
        }
        _ => false,
    };
    let push = |number: u64, digit: &u8| number.checked_mul(10)?.checked_add((digit - b'0').into());
    (is_whole && len > 0).then(|| text[..len].iter().try_fold(0, push))?
}
