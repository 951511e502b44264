//! A cache server that speaks memcached's text protocol. `docs/server.md` is its manual.
//!
//! Each connection is a task on one of the cache's cores. This thread starts the rest, and then
//! waits for a signal or for the time of a delayed `flush_all`.

#![forbid(unsafe_code)]

mod counters;
mod entry;
mod flags;
mod metrics;
mod net;
mod protocol;
mod server;
mod store;

use std::error::Error;
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use clap::Parser;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::Level;

use crate::entry::now_millis;
use crate::flags::Flags;
use crate::server::{Order, Server};

type Outcome<T> = Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    let flags = Flags::parse();
    let level = if flags.verbose {
        Level::DEBUG
    } else {
        Level::INFO
    };
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .with_target(false)
        .with_ansi(false)
        .log_internal_errors(false)
        .init();
    match run(&flags) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn run(flags: &Flags) -> Outcome<()> {
    let (orders, ordered) = mpsc::channel();
    let (mut signals, stops) = (Signals::new([SIGTERM, SIGINT])?, orders.clone());
    spawn("signals", move || {
        signals.forever().for_each(|_| _ = stops.send(Order::Stop))
    })?;

    // An address that is taken must not cost a restart of the cache.
    let listeners = net::bind(&flags.addresses())?;
    let metrics = net::bind(flags.metrics.as_slice())?;
    net::allow_descriptors(flags.max_connections)?;
    let cache = flags.builder()?.open()?;
    let server = Arc::new(Server::new(cache.clone(), flags, orders)?);

    net::start_pollers(&server);
    for listener in metrics {
        let server = server.clone();
        tracing::info!("metrics on {}", listener.local_addr()?);
        spawn("metrics", move || metrics::serve(&listener, &server))?;
    }
    for listener in listeners {
        let (server, address) = (server.clone(), listener.local_addr()?);
        if !address.ip().is_loopback() {
            tracing::warn!(
                "the protocol has no authentication: all who reach {address} can read and change every item"
            );
        }
        tracing::info!("listening on {address}");
        spawn("accept", move || net::accept(&listener, &server))?;
    }
    follow_orders(&cache.blocking(), &ordered)
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new()
        .name(name.into())
        .spawn(work)
        .map(drop)
}

fn follow_orders(cache: &slabtier::Blocking, orders: &mpsc::Receiver<Order>) -> Outcome<()> {
    let mut flush_at_millis: Option<u64> = None;
    loop {
        let wait_millis = flush_at_millis.map_or(u64::MAX, |at| at.saturating_sub(now_millis()));
        let order = orders.recv_timeout(Duration::from_millis(wait_millis));
        if let Ok(Order::FlushAt(at_millis)) = order {
            flush_at_millis = at_millis;
            continue;
        }
        // A warm start would not know of a flush that is still to come, so a stop brings it forward.
        if flush_at_millis.take().is_some() {
            cache.clear()?;
        }
        match order {
            Ok(Order::Fail) => {
                cache.close()?;
                return Err("a core has stopped serving, so the server ends".into());
            }
            Ok(_) => return Ok(cache.close()?),
            Err(_) => {}
        }
    }
}
