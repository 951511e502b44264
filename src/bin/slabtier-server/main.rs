//! A cache server that speaks memcached's text protocol. `docs/server.md` is its manual.
//!
//! Each connection is a task on one of the cache's cores. The main thread starts the other threads,
//! and then waits for a signal or for a delayed `flush_all` to fall due.

#![forbid(unsafe_code)]

mod args;
mod clock;
mod counters;
mod entry;
mod key_ops;
mod limits;
mod metrics;
mod net;
mod protocol;
mod server;
mod tasks;

use std::error::Error;
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use clap::Parser;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tracing::Level;

use crate::args::Args;
use crate::clock::now_millis;
use crate::server::{ControlMessage, Server};

type AnyResult<T> = Result<T, Box<dyn Error>>;

/// A thread's sleep does not count a suspend, so the time of a delayed flush is checked this often.
const FLUSH_CHECK_MILLIS: u64 = 100;

fn main() -> ExitCode {
    let args = Args::parse();
    let level = if args.verbose {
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
    match run(&args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Args) -> AnyResult<()> {
    let (control, messages) = mpsc::channel();
    let (mut signals, on_signal) = (Signals::new([SIGTERM, SIGINT])?, control.clone());
    spawn("signals", move || {
        signals
            .forever()
            .for_each(|_| _ = on_signal.send(ControlMessage::Shutdown))
    })?;

    // Bind before opening the cache, so that an address in use fails without touching saved state.
    let listeners = net::bind(&args.addresses())?;
    let metrics = net::bind(args.metrics.as_slice())?;
    net::raise_descriptor_limit(args.max_connections)?;
    let cache = args.builder()?.open()?;
    clock::follow(&cache);
    let server = Arc::new(Server::new(cache.clone(), args, control)?);

    tasks::start_pollers(&server);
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
        spawn("accept", move || tasks::accept(&listener, &server))?;
    }
    run_control_loop(&cache.blocking(), &messages)
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new()
        .name(name.into())
        .spawn(work)
        .map(drop)
}

fn run_control_loop(
    cache: &slabtier::Blocking,
    messages: &mpsc::Receiver<ControlMessage>,
) -> AnyResult<()> {
    let mut flush_at_millis: Option<u64> = None;
    loop {
        let until = |at: u64| at.saturating_sub(now_millis()).min(FLUSH_CHECK_MILLIS);
        let wait_millis = flush_at_millis.map_or(u64::MAX, until);
        let message = messages.recv_timeout(Duration::from_millis(wait_millis));
        if let Ok(ControlMessage::FlushAt(at_millis)) = message {
            flush_at_millis = at_millis;
            continue;
        }
        // A pending flush is not saved across a warm restart, so shutting down runs it early.
        if flush_at_millis
            .take_if(|at| message.is_ok() || *at <= now_millis())
            .is_some()
        {
            cache.clear()?;
        }
        match message {
            Ok(ControlMessage::CoreFailed) => {
                cache.close()?;
                return Err("a core has stopped serving, so the server ends".into());
            }
            Ok(_) => return Ok(cache.close()?),
            Err(_) => {}
        }
    }
}
