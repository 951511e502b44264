//! Starts the server's tasks on the cache's cores: a poller for each core, and a task for each
//! accepted connection.

use std::io::Write;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;

use crate::counters::Counter;
use crate::net::{incoming, run_poller};
use crate::protocol;
use crate::server::{ControlMessage, Server};

/// Notifies the main thread when a poller's task ends, for whatever reason.
struct FailureGuard(Sender<ControlMessage>);

impl Drop for FailureGuard {
    fn drop(&mut self) {
        let _ = self.0.send(ControlMessage::CoreFailed);
    }
}

/// Starts the poller of each of the cache's cores.
pub fn start_pollers(server: &Server) {
    for (shard, stats) in server.cache.shard_stats().iter().enumerate() {
        let has_io_uring = stats.shards_without_io_uring == 0;
        let guard = FailureGuard(server.control.clone());
        server.cache.spawn_on(shard, move |_| async move {
            let _guard = guard;
            if let Err(error) = run_poller(has_io_uring).await {
                tracing::error!("a core cannot watch its connections: {error}");
            }
        });
    }
}

/// Keeps a connection counted in `Server::connections` until it is dropped.
struct ConnectionGuard(Arc<Server>);

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}

/// Accepts connections for ever, and assigns them to the shards in turn.
pub fn accept(listener: &TcpListener, server: &Arc<Server>) {
    let shards = (0..server.cache.shard_count()).cycle();
    for (mut stream, shard) in incoming(listener).zip(shards) {
        let is_accepted = server.connections.fetch_add(1, Relaxed) < server.max_connections;
        let guard = ConnectionGuard(server.clone());
        server.counters.of_shard(shard).record_hit_or_miss(
            is_accepted,
            Counter::Connections,
            Counter::Rejected,
        );
        if !is_accepted {
            // A new socket's send buffer has room for this line, so the write does not block.
            let _ = stream.write_all(b"ERROR Too many open connections\r\n");
            continue;
        }
        server.cache.spawn_on(shard, move |cache| async move {
            let (guard, peer) = (guard, stream.peer_addr());
            if let Err(error) = protocol::serve_connection(stream, &guard.0, cache, shard).await {
                tracing::debug!(?peer, "a connection has ended: {error}");
            }
        });
    }
}
