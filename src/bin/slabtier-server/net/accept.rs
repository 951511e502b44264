//! Takes connections, and deals them out to the cores in turn.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::counters::Count;
use crate::server::Server;
use crate::{Outcome, protocol};

const BACKLOG: i32 = 1024;
/// For the listeners, the cache's files and its executors.
const OWN_DESCRIPTORS: u64 = 256;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub fn bind(addresses: &[String]) -> Outcome<Vec<TcpListener>> {
    let bind = |address: &String| {
        let listener = TcpListener::bind(address)
            .map_err(|error| format!("cannot listen on {address}: {error}"))?;
        rustix::net::listen(&listener, BACKLOG)?;
        Ok(listener)
    };
    addresses.iter().map(bind).collect()
}

/// Raises the limit on open files as far as it goes.
pub fn allow_descriptors(connections: usize) -> Outcome<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )?;
    if let Some(most) = maximum.filter(|&most| most < connections as u64 + OWN_DESCRIPTORS) {
        tracing::warn!(
            "-c is {connections}, and the server may have {most} files open; raise `ulimit -n`"
        );
    }
    Ok(())
}

pub fn incoming(listener: &TcpListener) -> impl Iterator<Item = TcpStream> {
    let pause = |error: std::io::Error| {
        tracing::warn!("cannot accept a connection: {error}");
        std::thread::sleep(PAUSE_AFTER_ERROR);
    };
    listener
        .incoming()
        .filter_map(move |stream| stream.map_err(pause).ok())
}

/// A place among the open connections.
struct Seat(Arc<Server>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}

pub fn accept(listener: &TcpListener, server: &Arc<Server>) {
    let shards = (0..server.cache.shard_count()).cycle();
    for (mut stream, shard) in incoming(listener).zip(shards) {
        let is_welcome = server.connections.fetch_add(1, Relaxed) < server.max_connections;
        let seat = Seat(server.clone());
        server
            .counters
            .of_shard(shard)
            .either(is_welcome, Count::Connections, Count::Rejected);
        if !is_welcome {
            // A new socket has room for this, so it does not block.
            let _ = stream.write_all(b"ERROR Too many open connections\r\n");
            continue;
        }
        server.cache.spawn_on(shard, move |cache| async move {
            let (seat, peer) = (seat, stream.peer_addr());
            if let Err(error) = protocol::converse(stream, &seat.0, cache, shard).await {
                tracing::debug!(?peer, "a connection has ended: {error}");
            }
        });
    }
}
