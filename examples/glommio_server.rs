//! A thread-per-core server on glommio, with a shard attached to each of its executors. It takes
//! the lines `set KEY VALUE`, `get KEY` and `stop`.
//!
//! `cargo run --release --example glommio_server`, then `nc 127.0.0.1 3001`

use std::error::Error;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::Duration;

use futures_lite::io::{BufReader, split};
use futures_lite::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, FutureExt, StreamExt};
use slabtier::attach::glommio::net::{TcpListener, TcpStream};
use slabtier::attach::glommio::{CpuSet, LocalExecutorBuilder, Placement, spawn_local, timer};
use slabtier::{Cache, Local, MIB};

type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

const MAX_BYTES_PER_CONNECTION: u64 = 64 * MIB;

async fn serve_connection(stream: TcpStream, cache: Cache, local: Local) -> Outcome {
    let (reader, mut writer) = split(stream);
    let mut lines = BufReader::new(reader.take(MAX_BYTES_PER_CONNECTION)).lines();
    while let Some(line) = lines.try_next().await? {
        // `local` serves this core's keys in place, and sends other keys to their cores.
        let mut reply = match line.splitn(3, ' ').collect::<Vec<&str>>()[..] {
            ["set", key, value] => local.insert(key, value).await.map(|()| b"ok".to_vec())?,
            ["get", key] => local
                .get(key)
                .await?
                .map_or(b"miss".to_vec(), |item| item.to_vec()),
            ["stop"] => return Ok(cache.close().await?),
            _ => b"what?".to_vec(),
        };
        reply.push(b'\n');
        writer.write_all(&reply).await?;
    }
    Ok(())
}

/// Accepts connections until the cache closes. Each core has its own listener on the same address,
/// and the kernel distributes connections among them.
async fn serve_core(listener: TcpListener, cache: Cache, local: Local) -> Outcome {
    let accept = async {
        loop {
            spawn_local(serve_connection(
                listener.accept().await?,
                cache.clone(),
                local.clone(),
            ))
            .detach();
        }
    };
    let closed = async {
        while local.pool_stats().await.is_ok() {
            timer::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    };
    accept.or(closed).await
}

fn serve(mut address: SocketAddr, started: impl FnOnce(SocketAddr)) -> Outcome {
    let allowed = rustix::thread::sched_getaffinity(None)?;
    let cores = CpuSet::online()
        .map_err(std::io::Error::from)?
        .into_iter()
        .map(|core| core.cpu);
    let cores: Vec<usize> = cores.filter(|&core| allowed.is_set(core)).take(4).collect();
    let cache = Cache::builder()
        .dram(128 * MIB)
        .cores(cores.clone())
        .attachable()?;

    let mut executors = Vec::new();
    for core in cores {
        let (cache, (send_address, bound_address)) = (cache.clone(), mpsc::channel());
        let main = move || async move {
            let listener = TcpListener::bind(address).map_err(std::io::Error::from)?;
            send_address.send(listener.local_addr().map_err(std::io::Error::from)?)?;
            cache
                .attach(async |cache, local| serve_core(listener, cache, local).await)
                .await?
        };
        let executor = LocalExecutorBuilder::new(Placement::Fixed(core)).spawn(main);
        executors.push(executor.map_err(std::io::Error::from)?);
        // If the port was 0, the other cores must bind the port that the first one got.
        address = bound_address.recv().unwrap_or(address);
    }
    drop(cache);
    started(address);
    executors
        .into_iter()
        .try_for_each(|executor| executor.join().map_err(std::io::Error::from)?)
}

fn main() -> Outcome {
    serve("127.0.0.1:3001".parse()?, |address| {
        println!("listening on {address}")
    })
}

#[test]
fn what_one_connection_sets_the_others_get() {
    use std::io::{BufRead, Write};

    let client = |address: SocketAddr| {
        let ask = |line: String| {
            let (mut stream, mut reply) = (
                std::net::TcpStream::connect(address).unwrap(),
                String::new(),
            );
            writeln!(stream, "{line}").unwrap();
            std::io::BufReader::new(stream)
                .read_line(&mut reply)
                .unwrap();
            reply
        };
        for id in 0..20 {
            assert_eq!(ask(format!("get k{id}")), "miss\n");
            assert_eq!(ask(format!("set k{id} value {id}")), "ok\n");
            assert_eq!(ask(format!("get k{id}")), format!("value {id}\n"));
        }
        ask("stop".into());
    };
    serve("127.0.0.1:0".parse().unwrap(), client).unwrap();
}
