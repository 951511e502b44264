//! A connection's main loop. It splits the input into commands and runs each, and flushes the
//! replies when no complete command is left.

use std::io;
use std::net::TcpStream;

use slabtier::Local;

use super::batch::BatchLimit;
use super::error::{CommandError, CommandResult};
use super::session::Session;
use super::tokens::{Request, Tokens, first_line};
use super::{admin, classic, meta, meta_get, retrieval};
use crate::key_ops::{KeyOps, WriteMode};
use crate::limits::{MAX_GET_LINE_BYTES, MAX_LINE_BYTES};
use crate::net::{Connection, Input, Output, Socket};
use crate::server::Server;

/// Serves one client until it leaves.
pub async fn serve_connection(
    stream: TcpStream,
    server: &Server,
    cache: Local,
    shard: usize,
) -> io::Result<()> {
    let counters = server.counters.of_shard(shard);
    let connection = Connection::new(Socket::new(stream)?, &server.buffers, counters);
    let (mut input, max_value_bytes) = (Input::new(&connection), server.max_value_bytes);
    let mut session = Session {
        server,
        ops: KeyOps {
            cache,
            shard,
            max_value_bytes,
            counters,
        },
        output: Output::new(&connection),
        batch_limit: BatchLimit::new(),
    };
    match serve(&mut session, &mut input).await {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
        Err(error) if error.kind() == io::ErrorKind::OutOfMemory => {
            session
                .output
                .line("SERVER_ERROR out of memory reading request");
        }
        ended => ended?,
    }
    session.output.flush().await?;
    input.close_gracefully().await
}

fn max_line_bytes(bytes: &[u8]) -> usize {
    match Tokens::of(&bytes[..bytes.len().min(MAX_LINE_BYTES)]).next() {
        Some(b"get" | b"gets" | b"gat" | b"gats") => MAX_GET_LINE_BYTES,
        _ => MAX_LINE_BYTES,
    }
}

/// Runs commands until the connection should be closed.
async fn serve(session: &mut Session<'_, '_>, input: &mut Input<'_, '_>) -> io::Result<()> {
    let mut is_out_of_memory = false;
    loop {
        let bytes = input.bytes();
        let line = first_line(bytes);
        let min_bytes = line.map_or(bytes.len() + 1, |(_, len)| len);
        if min_bytes > MAX_LINE_BYTES && min_bytes > max_line_bytes(bytes) {
            session.output.line("CLIENT_ERROR line too long");
            return Ok(());
        }
        let Some((line, len)) = line else {
            session.output.flush().await?;
            input.fill(min_bytes, MAX_GET_LINE_BYTES).await?;
            continue;
        };
        let mut request = Request {
            bytes,
            len,
            is_noreply: false,
            is_out_of_memory,
        };
        let result = execute(session, Tokens::of(line), &mut request).await;
        let Request {
            len, is_noreply, ..
        } = request;
        match result {
            Ok(()) => {}
            Err(CommandError::Incomplete) => {
                session.output.flush().await?;
                is_out_of_memory = !input.read_request(len).await?;
                continue;
            }
            Err(CommandError::Quit) => return Ok(()),
            Err(CommandError::Cache(error)) => {
                session.output.line(format!("SERVER_ERROR {error}"));
                return Ok(());
            }
            Err(CommandError::Io(error)) => return Err(error),
            Err(_) if is_noreply => {}
            Err(CommandError::UnknownCommand) => session.output.line("ERROR"),
            Err(CommandError::Client(why)) => session.output.bytes("CLIENT_ERROR ").line(why),
            Err(CommandError::Server(why)) => session.output.bytes("SERVER_ERROR ").line(why),
        }
        is_out_of_memory = false;
        if !session.output.has_room(0) || len > input.bytes().len() {
            session.output.flush().await?;
        }
        input.skip(len).await?;
    }
}

async fn execute<'r>(
    session: &mut Session<'_, '_>,
    mut tokens: Tokens<'r>,
    request: &mut Request<'r>,
) -> CommandResult {
    let (mode, has_cas) = match tokens.next().ok_or(CommandError::UnknownCommand)? {
        b"get" => return retrieval::get(session, "get", request).await,
        b"gets" => return retrieval::get(session, "gets", request).await,
        b"set" => (WriteMode::Set, false),
        b"add" => (WriteMode::Add, false),
        b"replace" => (WriteMode::Replace, false),
        b"append" => (WriteMode::Append, false),
        b"prepend" => (WriteMode::Prepend, false),
        b"cas" => (WriteMode::Set, true),
        b"mg" => return meta_get::meta_get(session, tokens, request).await,
        b"ms" => return meta::meta_set(session, tokens, request).await,
        // Boxed, to keep each connection's task small.
        name => return Box::pin(execute_uncommon(session, name, tokens, request)).await,
    };
    classic::set(session, mode, has_cas, tokens, request).await
}

async fn execute_uncommon(
    session: &mut Session<'_, '_>,
    name: &[u8],
    tokens: Tokens<'_>,
    request: &mut Request<'_>,
) -> CommandResult {
    match name {
        b"gat" | b"gats" => retrieval::get_and_touch(session, name == b"gats", tokens).await,
        b"incr" | b"decr" => classic::arithmetic(session, name == b"incr", tokens, request).await,
        b"touch" => classic::touch(session, tokens, request).await,
        b"delete" => classic::delete(session, tokens, request).await,
        b"md" => meta::meta_delete(session, tokens).await,
        b"ma" => meta::meta_arithmetic(session, tokens).await,
        b"mn" => session.reply(request, "MN"),
        b"flush_all" => admin::flush_all(session, tokens, request).await,
        b"stats" => admin::stats(session, tokens),
        b"version" => session.reply(request, format!("VERSION {}", admin::VERSION)),
        b"verbosity" => admin::verbosity(session, tokens, request),
        b"quit" => Err(CommandError::Quit),
        _ => Err(CommandError::UnknownCommand),
    }
}
