//! Server processes that are killed when their test ends, and a client that sends raw bytes.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

pub use crate::common::*;

const READ_TIMEOUT: Duration = Duration::from_secs(60);

/// A command for `program`, if running it with the arguments `probe` succeeds. See [`skip`].
pub fn tool_or_skip(program: &str, probe: &[&str]) -> Option<Command> {
    run_or_skip(tool(program).args(probe)).map(|_| tool(program))
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

pub fn server_command(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_slabtier-server"));
    command.args(flags.split_whitespace());
    command
}

pub struct Server {
    child: Child,
    pub port: u16,
    /// What the server logged until it started listening.
    pub log: String,
}

impl Server {
    /// Starts `slabtier-server` and waits until it listens. It picks a free port unless `flags` has
    /// `-p`.
    pub fn start(flags: &str) -> Self {
        let mut command = server_command(flags);
        command.args((!flags.contains("-p ")).then_some("-p0"));
        Self::start_command(command)
    }

    /// Runs `command`, which starts `slabtier-server`, and waits until the server listens.
    pub fn start_command(mut command: Command) -> Self {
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

    /// Starts another program, which `command` must tell to listen on `port` of loopback.
    pub fn start_external(command: &mut Command, port: u16) -> Self {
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
        Client::connect(self.port)
    }

    pub fn resident_bytes(&self) -> usize {
        let pages = fs::read_to_string(format!("/proc/{}/statm", self.child.id())).unwrap();
        pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * 4096
    }

    /// Whether the first core's thread may use fewer CPUs than the main thread.
    pub fn is_pinned(&self) -> bool {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id())).unwrap();
        let mut cpu_lists = threads.filter_map(|thread| {
            let status = fs::read_to_string(thread.ok()?.path().join("status")).ok()?;
            let cpus = status
                .lines()
                .find(|line| line.starts_with("Cpus_allowed:"))?;
            status
                .starts_with("Name:\tslabtier-")
                .then(|| cpus.to_owned())
        });
        // Threads are listed in the order in which they started.
        cpu_lists.next().unwrap() != cpu_lists.next().unwrap()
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
    pub fn connect(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(READ_TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Reads a line, including its terminator. The line is empty once the server has closed the
    /// connection.
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).unwrap();
        String::from_utf8_lossy(&line).into()
    }

    /// Sends `commands` and returns all the replies. In both, `|` stands for the end of a line.
    pub fn exchange(&mut self, commands: &str) -> String {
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

    /// Reads the reply to a get of one key. Any reply but a value is returned as the error.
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
        let stats = self.exchange("stats|");
        let rest = stats.split_once(&format!("STAT {name} ")).unwrap().1;
        rest.split('|').next().unwrap().parse().unwrap()
    }
}
