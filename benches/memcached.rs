//! slabtier-server beside memcached, on loopback, with the same processors and memory.
//!
//! `cargo bench --features server --bench memcached -- [SERVER_CORES CLIENT_CORES]`, with lists such
//! as `0,1 2,3`. By default the servers have the first half of the processors and the clients the rest.
//!
//! Each connection sends its gets together and waits for all their replies, which are checked. The
//! servers take turns, and the figures are medians.

use std::error::Error;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

type AnyResult<T> = Result<T, Box<dyn Error + Send + Sync>>;

const ITEMS: usize = 1_000_000;
const VALUE_BYTES: usize = 100;
const MEMORY_MIB: &str = "512";
const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(700);
const LOADS: [Load; 5] = [
    Load::new(1, 1, GetStyle::Gets),
    Load::new(32, 1, GetStyle::Gets),
    Load::new(8, 32, GetStyle::Gets),
    Load::new(8, 32, GetStyle::MetaGets),
    Load::new(8, 32, GetStyle::OneGet),
];

/// How a client asks for several keys. memcached sends the reply to each `get` separately, so
/// `MetaGets` and `OneGet` are its best cases.
#[derive(Clone, Copy, Debug, PartialEq)]
enum GetStyle {
    Gets,
    MetaGets,
    OneGet,
}

#[derive(Clone, Copy)]
struct Load {
    connections: usize,
    /// How many keys each connection asks for at once.
    depth: usize,
    style: GetStyle,
}

impl Load {
    const fn new(connections: usize, depth: usize, style: GetStyle) -> Self {
        Self {
            connections,
            depth,
            style,
        }
    }
}

struct Server(Child, u16);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn pin(cores: &[usize]) -> AnyResult<()> {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    Ok(sched_setaffinity(None, &set)?)
}

/// Adds the 24-byte key of `id`.
fn add_key(bytes: &mut Vec<u8>, id: usize) {
    bytes.extend(b"benchmark:item:");
    bytes.extend(itoa::Buffer::new().format(100_000_000 + id).bytes());
}

fn add_value(bytes: &mut Vec<u8>, id: usize) {
    bytes.extend([b'a' + (id % 26) as u8; VALUE_BYTES]);
    bytes.extend(b"\r\n");
}

fn start(command: &mut Command, cores: &[usize]) -> AnyResult<Server> {
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    command.args([
        "-l",
        "127.0.0.1",
        "-m",
        MEMORY_MIB,
        "-t",
        &cores.len().to_string(),
        "-p",
        &port.to_string(),
    ]);
    pin(cores)?;
    let child = command.stderr(Stdio::null()).spawn();
    let server = Server(
        child.map_err(|error| format!("{command:?}: {error}"))?,
        port,
    );
    let attempt = |_| {
        std::thread::sleep(Duration::from_millis(50));
        TcpStream::connect(("127.0.0.1", port)).ok()
    };
    let mut stream = (0..200).find_map(attempt).ok_or("a server did not start")?;
    let mut sets = Vec::new();
    for id in 0..ITEMS {
        sets.extend(b"set ");
        add_key(&mut sets, id);
        write!(sets, " 0 0 {VALUE_BYTES} noreply\r\n")?;
        add_value(&mut sets, id);
    }
    sets.extend(b"mn\r\n");
    stream.write_all(&sets)?;
    stream.read_exact(&mut [0; 4])?;
    Ok(server)
}

struct Connection {
    stream: TcpStream,
    /// The expected replies, of which the first `received` bytes have arrived.
    expected: Vec<u8>,
    received: usize,
    sent_at: Instant,
}

impl Connection {
    fn send_gets(
        &mut self,
        load: Load,
        rng: &mut fastrand::Rng,
        gets: &mut Vec<u8>,
    ) -> AnyResult<()> {
        let replies = &mut self.expected;
        gets.clear();
        replies.clear();
        for nth in 0..load.depth {
            // Zipf with an exponent of 1, scattered over the items.
            let id = (ITEMS as f64).powf(rng.f64()) as usize * 7919 % ITEMS;
            let (before, after, end) = match load.style {
                GetStyle::MetaGets => ("mg ", " v\r\n", ""),
                GetStyle::OneGet if nth + 1 < load.depth => (" ", "", ""),
                GetStyle::OneGet => (" ", "\r\n", "END\r\n"),
                GetStyle::Gets => ("get ", "\r\n", "END\r\n"),
            };
            if nth == 0 && load.style == GetStyle::OneGet {
                gets.extend(b"get");
            }
            gets.extend(before.as_bytes());
            add_key(gets, id);
            gets.extend(after.as_bytes());
            if load.style == GetStyle::MetaGets {
                replies.extend(b"VA 100\r\n");
            } else {
                replies.extend(b"VALUE ");
                add_key(replies, id);
                replies.extend(b" 0 100\r\n");
            }
            add_value(replies, id);
            replies.extend(end.as_bytes());
        }
        (self.received, self.sent_at) = (0, Instant::now());
        Ok(self.stream.write_all(gets)?)
    }
}

/// Runs one round and returns the duration of each exchange. A client with its own processor spins,
/// so that the time to wake it is not measured.
fn client(port: u16, load: Load, spins: bool, seed: u64) -> AnyResult<Vec<Duration>> {
    let (set, mut rng) = (
        epoll::create(CreateFlags::CLOEXEC)?,
        fastrand::Rng::with_seed(seed),
    );
    let (mut connections, mut gets, mut times) = (Vec::new(), Vec::new(), Vec::new());
    for at in 0..load.connections {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        epoll::add(&set, &stream, EventData::new_u64(at as u64), EventFlags::IN)?;
        connections.push(Connection {
            stream,
            expected: Vec::new(),
            received: 0,
            sent_at: Instant::now(),
        });
    }
    connections
        .iter_mut()
        .try_for_each(|connection| connection.send_gets(load, &mut rng, &mut gets))?;
    let (mut events, mut buffer, started) = (
        Vec::with_capacity(load.connections),
        [0; 16 << 10],
        Instant::now(),
    );
    let timeout = Timespec {
        tv_sec: (!spins).into(),
        tv_nsec: 0,
    };
    while started.elapsed() < ROUND {
        epoll::wait(&set, spare_capacity(&mut events), Some(&timeout))?;
        for event in events.drain(..) {
            let connection = &mut connections[event.data.u64() as usize];
            let len = connection.stream.read(&mut buffer)?;
            if len == 0 || !connection.expected[connection.received..].starts_with(&buffer[..len]) {
                return Err("a reply was wrong".into());
            }
            connection.received += len;
            if connection.received == connection.expected.len() {
                times.push(connection.sent_at.elapsed());
                connection.send_gets(load, &mut rng, &mut gets)?;
            }
        }
    }
    Ok(times)
}

/// Thousands of gets a second, and the median and the p99 of an exchange in microseconds.
fn measure(
    server: &Server,
    load: Load,
    cores: &[usize],
    spins: bool,
    seed: usize,
) -> AnyResult<[f64; 3]> {
    let (port, cores) = (server.1, &cores[..cores.len().min(load.connections)]);
    let start = |&core: &usize| {
        let (connections, seed) = (load.connections / cores.len(), (seed * 1024 + core) as u64);
        let load = Load {
            connections,
            ..load
        };
        std::thread::spawn(move || pin(&[core]).and_then(|()| client(port, load, spins, seed)))
    };
    let mut times = Vec::new();
    for thread in Vec::from_iter(cores.iter().map(start)) {
        times.extend(thread.join().expect("no client panics")?);
    }
    times.sort();
    let micros = |percent: usize| times[times.len() * percent / 100].as_secs_f64() * 1e6;
    Ok([
        (times.len() * load.depth) as f64 / ROUND.as_secs_f64() / 1e3,
        micros(50),
        micros(99),
    ])
}

fn main() -> AnyResult<()> {
    let parse = |list: String| list.split(',').map(str::parse).collect();
    let lists = std::env::args()
        .skip(1)
        .filter(|arg| arg != "--bench")
        .map(parse);
    let lists: Vec<Vec<usize>> = lists.collect::<Result<_, _>>()?;
    let set = sched_getaffinity(None)?;
    let all = Vec::from_iter((0..CpuSet::MAX_CPU).filter(|&core| set.is_set(core)));
    let (server_cores, client_cores) = match &lists[..] {
        [] if all.len() > 1 => all.split_at(all.len() / 2),
        [servers, clients] => (&servers[..], &clients[..]),
        _ => return Err("name the servers' cores and the clients', such as: 0,1 2,3".into()),
    };
    let spins = client_cores.iter().all(|core| !server_cores.contains(core));
    let servers = [
        start(
            &mut Command::new(env!("CARGO_BIN_EXE_slabtier-server")),
            server_cores,
        )?,
        // memcached's default of 20 requests per event would split a pipeline.
        start(
            Command::new("memcached").args(["-u", "nobody", "-U", "0", "-R", "200"]),
            server_cores,
        )?,
    ];
    println!("servers on {server_cores:?}, clients on {client_cores:?}");
    println!("connections  depth  form      server     thousand gets/s  p50 µs  p99 µs");
    for load in LOADS {
        let mut rounds = [Vec::new(), Vec::new()];
        for round in 0..ROUNDS {
            for (server, rounds) in servers.iter().zip(&mut rounds) {
                rounds.push(measure(server, load, client_cores, spins, round)?);
            }
        }
        for (name, mut rounds) in ["slabtier", "memcached"].into_iter().zip(rounds) {
            let [rate, p50, p99] = [0, 1, 2].map(|figure| {
                rounds.sort_by(|a, b| a[figure].total_cmp(&b[figure]));
                rounds[ROUNDS / 2][figure]
            });
            let (connections, depth, style) =
                (load.connections, load.depth, format!("{:?}", load.style));
            println!(
                "{connections:>11}{depth:>7}  {style:<10}{name:<10}{rate:>16.1}{p50:>8.0}{p99:>8.0}"
            );
        }
    }
    Ok(())
}
