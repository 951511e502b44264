//! The metrics endpoint: just enough HTTP for Prometheus. It runs on its own threads, so that a
//! slow scraper cannot delay the cache's clients.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::net::incoming;
use crate::server::Server;

/// Each connection gets a thread. Connections beyond this number are closed at once.
const MAX_CONNECTIONS: usize = 128;
const MAX_REQUEST_BYTES: usize = 8 << 10;
/// The time allowed for reading the whole request, and for each write of the response.
const TIMEOUT: Duration = Duration::from_secs(2);

pub fn serve(listener: &TcpListener, server: &Server) {
    let open = &AtomicUsize::new(0);
    thread::scope(|scope| {
        for stream in incoming(listener).filter(|_| open.load(Relaxed) < MAX_CONNECTIONS) {
            open.fetch_add(1, Relaxed);
            let work = move || {
                let _ = respond(stream, server);
                open.fetch_sub(1, Relaxed);
            };
            if thread::Builder::new().spawn_scoped(scope, work).is_err() {
                open.fetch_sub(1, Relaxed);
            }
        }
    });
}

fn respond(mut stream: TcpStream, server: &Server) -> io::Result<()> {
    let (mut request, mut len, started) = ([0; MAX_REQUEST_BYTES], 0, Instant::now());
    while !(request[..len].ends_with(b"\r\n\r\n") || request[..len].ends_with(b"\n\n")) {
        stream.set_read_timeout(Some(TIMEOUT.saturating_sub(started.elapsed())))?;
        match stream.read(&mut request[len..])? {
            0 => return Ok(()),
            read => len += read,
        }
    }
    let mut tokens = request.split(|byte| b" ?".contains(byte));
    let (status, body) = match (tokens.next(), tokens.next()) {
        (Some(b"GET"), Some(b"/metrics" | b"/")) => match page(server) {
            Ok(page) => ("200 OK", page),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        },
        _ => ("404 Not Found", "the only page is GET /metrics\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.write_all((head + &body).as_bytes())
}

fn page(server: &Server) -> slabtier::Result<String> {
    let mut page = server.cache.blocking().snapshot()?.to_prometheus();
    let mut add = |name: &str, kind: &str, value: u64| {
        page += &format!("# TYPE slabtier_server_{name} {kind}\nslabtier_server_{name} {value}\n");
    };
    add(
        "open_connections",
        "gauge",
        server.connections.load(Relaxed) as u64,
    );
    for (name, value) in server.counters.totals() {
        add(
            &format!("{}_total", name.trim_start_matches("total_")),
            "counter",
            value,
        );
    }
    Ok(page)
}
