//! Listening sockets, and the limit on open files that bounds the connections.

use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::AnyResult;

const BACKLOG: i32 = 1024;
/// Descriptors set aside for the listeners, the cache's files and its executors.
const RESERVED_DESCRIPTORS: u64 = 256;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub fn bind(addresses: &[String]) -> AnyResult<Vec<TcpListener>> {
    let bind = |address: &String| {
        let listener = TcpListener::bind(address)
            .map_err(|error| format!("cannot listen on {address}: {error}"))?;
        rustix::net::listen(&listener, BACKLOG)?;
        Ok(listener)
    };
    addresses.iter().map(bind).collect()
}

/// Raises the soft limit on open files to the hard limit, and warns if that is too low for
/// `connections`.
pub fn raise_descriptor_limit(connections: usize) -> AnyResult<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )?;
    if let Some(most) = maximum.filter(|&most| most < connections as u64 + RESERVED_DESCRIPTORS) {
        tracing::warn!(
            "-c is {connections}, and the server may have {most} files open; raise `ulimit -n`"
        );
    }
    Ok(())
}

/// The accepted connections. After a failed accept it logs, pauses and tries again.
pub fn incoming(listener: &TcpListener) -> impl Iterator<Item = TcpStream> {
    let pause = |error: std::io::Error| {
        tracing::warn!("cannot accept a connection: {error}");
        std::thread::sleep(PAUSE_AFTER_ERROR);
    };
    listener
        .incoming()
        .filter_map(move |stream| stream.map_err(pause).ok())
}
