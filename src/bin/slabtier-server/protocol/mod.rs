//! memcached's text protocol. This file cuts a connection's bytes into commands, and sends the
//! replies when the client has nothing more to ask.

mod admin;
mod classic;
mod meta;
mod meta_flags;
mod meta_get;
mod retrieval;
mod words;

use std::io;
use std::net::TcpStream;

use slabtier::{ErrorKind, Local};

use crate::net::{Input, Output, Socket, Wire};
use crate::server::Server;
use crate::store::{Mode, Store};
use words::{Words, first_line};

pub const MAX_KEY_BYTES: usize = 250;
pub const MAX_LINE_BYTES: usize = 4 << 10;
/// For the commands that take any number of keys.
pub const MAX_GET_LINE_BYTES: usize = 1 << 20;

const BAD_FORMAT: Stop = Stop::Client("bad command line format");
const TOO_LARGE: Stop = Stop::Server("object too large for cache");
const NO_MEMORY_TO_STORE: Stop = Stop::Server("out of memory storing object");

/// Why a command ends without its usual reply.
enum Stop {
    /// `ERROR`: there is no such command.
    Unknown,
    Client(&'static str),
    Server(&'static str),
    /// Its data has not all come.
    Incomplete,
    Quit,
    /// The cache can no longer serve.
    Failed(slabtier::Error),
    Broken(io::Error),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

impl From<slabtier::Error> for Stop {
    fn from(error: slabtier::Error) -> Self {
        match error.kind() {
            ErrorKind::TooLarge => TOO_LARGE,
            ErrorKind::Pinned => NO_MEMORY_TO_STORE,
            _ => Self::Failed(error),
        }
    }
}

type Done = Result<(), Stop>;

/// One command, at the start of the bytes that have come.
struct Request<'a> {
    bytes: &'a [u8],
    /// How many bytes it has, as far as is known. They need not all have come.
    len: usize,
    /// It has asked for `noreply`, which goes for errors too.
    is_silent: bool,
    /// There is no memory for all of it.
    is_refused: bool,
}

struct Session<'a, 'b> {
    server: &'a Server,
    store: Store<'a>,
    output: Output<'a, 'b>,
    /// The most keys to look up together.
    gets_at_once: usize,
}

/// Serves one client until it leaves.
pub async fn converse(
    stream: TcpStream,
    server: &Server,
    cache: Local,
    shard: usize,
) -> io::Result<()> {
    let counters = server.counters.of_shard(shard);
    let wire = Wire::new(Socket::new(stream)?, &server.buffers, counters);
    let (mut input, max_value_bytes) = (Input::new(&wire), server.max_value_bytes);
    let mut session = Session {
        server,
        store: Store {
            cache,
            shard,
            max_value_bytes,
            counters,
        },
        output: Output::new(&wire),
        gets_at_once: 2,
    };
    match session.serve(&mut input).await {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
        Err(error) if error.kind() == io::ErrorKind::OutOfMemory => {
            session
                .output
                .line("SERVER_ERROR out of memory reading request");
        }
        ended => ended?,
    }
    session.output.flush().await?;
    input.hang_up().await
}

fn max_line_bytes(bytes: &[u8]) -> usize {
    match Words::of(&bytes[..bytes.len().min(MAX_LINE_BYTES)]).next() {
        Some(b"get" | b"gets" | b"gat" | b"gats") => MAX_GET_LINE_BYTES,
        _ => MAX_LINE_BYTES,
    }
}

impl Session<'_, '_> {
    /// Returns when the client is to be sent away.
    async fn serve(&mut self, input: &mut Input<'_, '_>) -> io::Result<()> {
        let mut is_refused = false;
        loop {
            let bytes = input.bytes();
            let line = first_line(bytes);
            let least_bytes = line.map_or(bytes.len() + 1, |(_, len)| len);
            if least_bytes > MAX_LINE_BYTES && least_bytes > max_line_bytes(bytes) {
                self.output.line("CLIENT_ERROR line too long");
                return Ok(());
            }
            let Some((line, len)) = line else {
                self.output.flush().await?;
                input.fill(least_bytes, MAX_GET_LINE_BYTES).await?;
                continue;
            };
            let mut request = Request {
                bytes,
                len,
                is_silent: false,
                is_refused,
            };
            let done = self.execute(Words::of(line), &mut request).await;
            let Request { len, is_silent, .. } = request;
            match done {
                Ok(()) => {}
                Err(Stop::Incomplete) => {
                    self.output.flush().await?;
                    is_refused = !input.read_request(len).await?;
                    continue;
                }
                Err(Stop::Quit) => return Ok(()),
                Err(Stop::Failed(error)) => {
                    self.output.line(format!("SERVER_ERROR {error}"));
                    return Ok(());
                }
                Err(Stop::Broken(error)) => return Err(error),
                Err(_) if is_silent => {}
                Err(Stop::Unknown) => self.output.line("ERROR"),
                Err(Stop::Client(why)) => self.output.bytes("CLIENT_ERROR ").line(why),
                Err(Stop::Server(why)) => self.output.bytes("SERVER_ERROR ").line(why),
            }
            is_refused = false;
            if !self.output.has_room(0) || len > input.bytes().len() {
                self.output.flush().await?;
            }
            input.skip(len).await?;
        }
    }

    async fn execute<'r>(&mut self, mut words: Words<'r>, request: &mut Request<'r>) -> Done {
        let (mode, has_cas) = match words.next().ok_or(Stop::Unknown)? {
            b"get" => return self.get("get", request).await,
            b"gets" => return self.get("gets", request).await,
            b"set" => (Mode::Set, false),
            b"add" => (Mode::Add, false),
            b"replace" => (Mode::Replace, false),
            b"append" => (Mode::Append, false),
            b"prepend" => (Mode::Prepend, false),
            b"cas" => (Mode::Set, true),
            b"mg" => return self.meta_get(words, request).await,
            b"ms" => return self.meta_set(words, request).await,
            // Boxed, to keep each connection's task small.
            name => return Box::pin(self.execute_rarer(name, words, request)).await,
        };
        self.set(mode, has_cas, words, request).await
    }

    async fn execute_rarer(
        &mut self,
        name: &[u8],
        words: Words<'_>,
        request: &mut Request<'_>,
    ) -> Done {
        match name {
            b"gat" | b"gats" => self.get_and_touch(name == b"gats", words).await,
            b"incr" | b"decr" => self.count(name == b"incr", words, request).await,
            b"touch" => self.touch(words, request).await,
            b"delete" => self.delete(words, request).await,
            b"md" => self.meta_delete(words).await,
            b"ma" => self.meta_count(words).await,
            b"mn" => self.say(request, "MN"),
            b"flush_all" => self.flush_all(words, request).await,
            b"stats" => self.stats(words),
            b"version" => self.say(request, format!("VERSION {}", admin::VERSION)),
            b"verbosity" => self.verbosity(words, request),
            b"quit" => Err(Stop::Quit),
            _ => Err(Stop::Unknown),
        }
    }

    /// Replies with one line, unless the client wants none.
    fn say(&mut self, request: &Request<'_>, line: impl AsRef<[u8]>) -> Done {
        if !request.is_silent {
            self.output.line(line);
        }
        Ok(())
    }

    /// The block of `len` bytes that follows the line of `request`. If it cannot be taken, a write
    /// that `replaces` its key whatever that holds still removes the old value.
    async fn data<'r>(
        &mut self,
        request: &mut Request<'r>,
        len: usize,
        replaces: Option<&[u8]>,
    ) -> Result<&'r [u8], Stop> {
        let start = request.len;
        request.len += len + 2;
        let refusal = match request.bytes.get(start..request.len) {
            _ if len > self.server.max_value_bytes => TOO_LARGE,
            None if request.is_refused => NO_MEMORY_TO_STORE,
            None => return Err(Stop::Incomplete),
            Some(block) => {
                return block
                    .strip_suffix(b"\r\n")
                    .ok_or(Stop::Client("bad data chunk"));
            }
        };
        if let Some(key) = replaces {
            self.store.cache.remove(key).await?;
        }
        Err(refusal)
    }

    /// Sees that a value of `len` bytes may be added to the replies.
    async fn make_room(&mut self, len: usize) -> Done {
        let has_room = self.output.has_room(len) || Box::pin(self.output.make_room(len)).await?;
        has_room
            .then_some(())
            .ok_or(Stop::Server("out of memory writing get response"))
    }
}
