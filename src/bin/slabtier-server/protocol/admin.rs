//! The commands that concern the whole server: `flush_all`, `verbosity`, `stats` and `version`.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;

use super::error::{BAD_EXPIRY, BAD_FORMAT, CommandError, CommandResult};
use super::session::Session;
use super::tokens::{self, Request, Tokens};
use crate::clock::{date_millis, now_millis};
use crate::counters::Counter;
use crate::server::ControlMessage;

/// Starts with a memcached release number, because clients use that to choose their commands.
pub const VERSION: &str = concat!("1.6.18-slabtier-", env!("CARGO_PKG_VERSION"));

pub async fn flush_all(
    session: &mut Session<'_, '_>,
    mut tokens: Tokens<'_>,
    request: &mut Request<'_>,
) -> CommandResult {
    let [] = tokens.expect(2, request)?;
    let at_millis = match tokens
        .next()
        .filter(|token| *token != b"noreply" || !request.is_noreply)
    {
        Some(delay) => tokens::expiry_millis(delay).ok_or(BAD_EXPIRY)?,
        None => None,
    };
    let later_millis = at_millis.filter(|&at| at > now_millis());
    session.ops.counters.add(Counter::Flushes, 1);
    // The main thread outlives every connection that can still be answered.
    let _ = session
        .server
        .control
        .send(ControlMessage::FlushAt(later_millis));
    if later_millis.is_none() {
        session.ops.cache.clear().await?;
    }
    session.reply(request, "OK")
}

/// Validates the level and then ignores it, since only the operator chooses what is logged.
pub fn verbosity(
    session: &mut Session<'_, '_>,
    mut tokens: Tokens<'_>,
    request: &mut Request<'_>,
) -> CommandResult {
    let [level] = tokens.expect(1, request)?;
    request.is_noreply |= level == b"noreply";
    tokens::number::<u32>(level).ok_or(BAD_FORMAT)?;
    session.reply(request, "OK")
}

fn stat(session: &mut Session<'_, '_>, name: &str, value: impl Display) {
    session.output.line(format!("STAT {name} {value}"));
}

pub fn stats(session: &mut Session<'_, '_>, mut tokens: Tokens<'_>) -> CommandResult {
    let server = session.server;
    match tokens.next() {
        None => general_stats(session),
        Some(b"settings") => {
            stat(session, "maxbytes", server.dram_bytes);
            stat(session, "maxconns", server.max_connections);
            stat(session, "item_size_max", server.max_value_bytes);
            stat(session, "evictions", "on");
            stat(session, "cas_enabled", "yes");
        }
        // These describe memcached's own slabs. Tools that ask for them get none.
        Some(b"items" | b"slabs" | b"sizes") => {}
        Some(b"reset") => {
            server.counters.reset();
            session.output.line("RESET");
            return Ok(());
        }
        Some(_) => return Err(CommandError::UnknownCommand),
    }
    session.output.line("END");
    Ok(())
}

fn general_stats(session: &mut Session<'_, '_>) {
    let (server, stats) = (session.server, session.ops.cache.stats());
    stat(session, "pid", std::process::id());
    stat(session, "uptime", server.started.elapsed().as_secs());
    stat(session, "time", date_millis() / 1000);
    stat(session, "version", VERSION);
    let numbers = [
        ("pointer_size", usize::BITS.into()),
        ("threads", server.cache.shard_count() as u64),
        ("max_connections", server.max_connections as u64),
        ("curr_connections", server.connections.load(Relaxed) as u64),
        ("limit_maxbytes", server.dram_bytes),
        ("bytes", stats.dram_item_bytes),
        ("curr_items", stats.dram_items + stats.flash_items),
        (
            "evictions",
            stats.lost_evicted + stats.lost_flash_busy + stats.flash_evictions,
        ),
        ("dram_items", stats.dram_items),
        ("dram_hits", stats.dram_hits),
        ("flash_items", stats.flash_items),
        ("flash_hits", stats.flash_hits),
        ("flash_bytes_written", stats.flash_bytes_written),
        ("flash_errors", stats.flash_errors),
    ];
    (numbers.into_iter().chain(server.counters.totals()))
        .for_each(|(name, value)| stat(session, name, value));
}
