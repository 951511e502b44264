//! Servers that end with their test, and a client that speaks raw bytes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// Far longer than anything takes that does not hang.
const HANG: Duration = Duration::from_secs(60);

pub fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

#[track_caller]
pub fn eventually(mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < HANG, "it never happened");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A command for `program`, if that is installed and accepts `probe`.
pub fn tool(program: &str, probe: &[&str]) -> Option<Command> {
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
    let command = || {
        let mut command = Command::new(program);
        command.env("PATH", &path);
        command
    };
    let is_there = command()
        .args(probe)
        .output()
        .is_ok_and(|output| output.status.success());
    if !is_there {
        assert!(
            std::env::var_os("SLABTIER_REQUIRE_TOOLS").is_none(),
            "{program} {probe:?} failed"
        );
        // Not `eprintln`, whose output a test that passes keeps to itself.
        let _ = writeln!(
            std::io::stderr(),
            "skipped: this test needs `{program} {}`",
            probe.join(" ")
        );
    }
    is_there.then(command)
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

pub fn command(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_slabtier-server"));
    command.args(flags.split_whitespace());
    command
}

pub struct Server {
    child: Child,
    pub port: u16,
    /// What it said before it listened.
    pub log: String,
}

impl Server {
    /// On a port of its own choice, unless `flags` has `-p`.
    pub fn start(flags: &str) -> Self {
        let mut command = command(flags);
        command.args((!flags.contains("-p ")).then_some("-p0"));
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap());
        let mut server = Self {
            child,
            port: 0,
            log: String::new(),
        };
        while !server.log.contains("listening on") {
            assert_ne!(
                lines.read_line(&mut server.log).unwrap(),
                0,
                "{}",
                server.log
            );
        }
        server.port = server.port_after("listening on");
        std::thread::spawn(move || std::io::copy(&mut lines, &mut std::io::sink()));
        server
    }

    /// Another program, which `command` tells to listen on `port` of loopback.
    pub fn other(command: &mut Command, port: u16) -> Self {
        let mut server = Self {
            child: command.spawn().unwrap(),
            port,
            log: String::new(),
        };
        eventually(|| {
            assert_eq!(server.child.try_wait().unwrap(), None);
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }

    pub fn port_after(&self, words: &str) -> u16 {
        let rest = self
            .log
            .split_once(&format!("{words} 127.0.0.1:"))
            .unwrap()
            .1;
        rest.lines().next().unwrap().parse().unwrap()
    }

    pub fn connect(&self) -> Client {
        Client::to(self.port)
    }

    pub fn resident_bytes(&self) -> usize {
        let pages = std::fs::read_to_string(format!("/proc/{}/statm", self.child.id())).unwrap();
        pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * 4096
    }

    pub fn stop(mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Client(pub BufReader<TcpStream>);

impl Client {
    pub fn to(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(HANG)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// With its end. It is empty once the server has hung up.
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).unwrap();
        String::from_utf8_lossy(&line).into()
    }

    /// All that the server says to `commands`, with `|` for each end of a line in both.
    pub fn ask(&mut self, commands: &str) -> String {
        self.send(commands.replace('|', "\r\n") + "mn\r\n");
        let lines = std::iter::repeat_with(|| self.line())
            .inspect(|line| assert_ne!(line, "", "it hung up"));
        lines
            .take_while(|line| line != "MN\r\n")
            .collect::<String>()
            .replace("\r\n", "|")
    }

    pub fn set(&mut self, key: &str, value: &[u8]) -> String {
        let line = format!("set {key} 0 0 {}\r\n", value.len());
        self.send([line.as_bytes(), value, b"\r\n"].concat()).line()
    }

    /// Reads the reply to a get of one key, or gives the line that came in its place.
    pub fn value(&mut self) -> Result<Vec<u8>, String> {
        let line = self.line();
        let len = line
            .strip_prefix("VALUE ")
            .ok_or(&line)?
            .split_whitespace()
            .nth(2);
        let mut value = vec![0; len.unwrap().parse().unwrap()];
        self.0.read_exact(&mut value).unwrap();
        assert_eq!(self.line() + &self.line(), "\r\nEND\r\n");
        Ok(value)
    }

    pub fn get(&mut self, key: &str) -> Result<Vec<u8>, String> {
        self.send(format!("get {key}\r\n")).value()
    }

    pub fn stat(&mut self, name: &str) -> u64 {
        let stats = self.ask("stats|");
        let rest = stats.split_once(&format!("STAT {name} ")).unwrap().1;
        rest.split('|').next().unwrap().parse().unwrap()
    }
}

/// `len` bytes that depend on `seed` throughout.
pub fn value(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}
