//! A read-through HTTP service on tokio. Concurrent requests for the same missing page share one
//! load, and a hit is sent from the cache's own memory.
//!
//! `cargo run --release --example axum_service`, then `curl 127.0.0.1:3000/pages/home`

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use bytes::Bytes;
use slabtier::{Cache, ErrorKind, Flash, MIB};
use tokio::net::TcpListener;

type HttpError = (StatusCode, String);

/// Stands in for a database.
async fn render(name: &str) -> Result<String, Infallible> {
    tokio::time::sleep(Duration::from_millis(20)).await;
    Ok(format!("This is {name}.\n").repeat(500))
}

async fn page(State(cache): State<Cache>, Path(name): Path<String>) -> Result<Bytes, HttpError> {
    let item = cache.get_or_load(&name, || render(&name)).await;
    // The body owns the item, which pins the page in the cache until the response has been sent.
    // A value that is stored in pieces would be copied together here.
    item.map(Bytes::from_owner).map_err(http_error)
}

async fn metrics(State(cache): State<Cache>) -> Result<String, HttpError> {
    Ok(cache.snapshot().await.map_err(http_error)?.to_prometheus())
}

fn http_error(error: slabtier::Error) -> HttpError {
    match error.kind() {
        ErrorKind::InvalidInput => (StatusCode::BAD_REQUEST, error.to_string()),
        _ => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
    }
}

async fn serve(listener: TcpListener) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let folder = tempfile::tempdir()?;
    let cache = Cache::builder()
        .dram(64 * MIB)
        .flash(Flash::file(folder.path().join("cache.bin"), 256 * MIB))
        .default_ttl(Duration::from_secs(600))
        .open()?;
    let routes = Router::new()
        .route("/pages/{name}", get(page))
        .route("/metrics", get(metrics));
    Ok(axum::serve(listener, routes.with_state(cache)).await?)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    serve(TcpListener::bind("127.0.0.1:3000").await?).await
}

#[test]
fn eight_clients_get_the_page_and_it_is_stored_once() {
    use std::io::{Read, Write};

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    runtime.spawn(serve(listener));
    let fetch = |path: &str| {
        let (mut stream, mut response) = (
            std::net::TcpStream::connect(address).unwrap(),
            String::new(),
        );
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    };
    let body = format!("\r\n\r\n{}", "This is home.\n".repeat(500));
    std::thread::scope(|scope| {
        (0..8).for_each(|_| _ = scope.spawn(|| assert!(fetch("/pages/home").ends_with(&body))));
    });
    let stored = "slabtier_pool_items_admitted_total{pool=\"default\",tier=\"dram\"} 1\n";
    assert!(fetch("/metrics").contains(stored));
}
