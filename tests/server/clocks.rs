//! Expiry times and CAS values across steps of the server's date, which libfaketime sets.

#[path = "../common/fake_date.rs"]
mod fake_date;

use std::time::{Duration, UNIX_EPOCH};

use rustix::process::Signal;
use tempfile::TempDir;

use self::fake_date::FakeDate;
use crate::support::*;

const HOUR: i64 = 3600;
const STEPS: [i64; 3] = [2 * HOUR, -HOUR, 9000 * HOUR];

/// A state directory and a date, for servers that run one after another.
struct Host {
    folder: TempDir,
    date: FakeDate,
}

impl Host {
    fn new() -> Self {
        let folder = scratch_dir();
        let date = FakeDate(folder.path().join("date"));
        date.set_ahead(0);
        Self { folder, date }
    }

    fn flags(&self) -> String {
        format!(
            "-p0 -m 16 --state-dir {}/state",
            self.folder.path().display()
        )
    }

    fn start(&self) -> Option<Server> {
        self.date
            .apply(server_command(&self.flags()))
            .map(Server::start_command)
    }
}

/// The number that a meta get returns for `flag`.
#[track_caller]
fn meta_number(client: &mut Client, key: &str, flag: char) -> u64 {
    let reply = client.exchange(&format!("mg {key} {flag}|"));
    let number = reply.strip_prefix(&format!("HD {flag}"));
    let number = number.and_then(|rest| rest.split([' ', '|']).next()?.parse().ok());
    number.unwrap_or_else(|| panic!("{key}: {reply}"))
}

#[track_caller]
fn assert_has_an_hour_left(client: &mut Client, key: &str) {
    let left = meta_number(client, key, 't') as i64;
    let least = HOUR - HANG_TIMEOUT.as_secs() as i64;
    assert!((least..=HOUR).contains(&left), "{key} has {left} s");
}

#[test]
fn no_command_changes_an_items_life_after_a_step_of_the_date() {
    let commands = [
        "incr @ 1|",
        "decr @ 1|",
        "append @ 0 0 1|1|",
        "prepend @ 0 0 1|1|",
        "touch @ 3600|",
        "gat 3600 @|",
        "ma @|",
        "ms @ 1 MA|1|",
        "ms @ 1 I C1|1|",
        "md @ I|",
        "mg @ h|",
        "mg @ T3600|",
    ];
    for step in STEPS {
        let host = Host::new();
        let Some(server) = host.start() else { return };
        let (mut client, keys) = (server.connect(), || {
            (0..commands.len()).map(|at| at.to_string())
        });
        keys().for_each(|key| _ = client.exchange(&format!("set {key} 0 3600 1|5|")));
        host.date.set_ahead(step);
        assert_eq!(client.exchange("mg 0 R1800|"), "HD|");
        assert!(meta_number(&mut client, "0", 'l') < HANG_TIMEOUT.as_secs());
        for (key, command) in keys().zip(commands) {
            client.exchange(&command.replace('@', &key));
            assert_has_an_hour_left(&mut client, &key);
        }
        host.date.set_ahead(0);
        keys().for_each(|key| assert_has_an_hour_left(&mut client, &key));
    }
}

#[test]
fn a_unix_time_is_judged_by_the_date_when_the_command_arrives() {
    for step in STEPS {
        let host = Host::new();
        let Some(server) = host.start() else { return };
        let mut client = server.connect();
        host.date.set_ahead(step);
        let real = UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
        let now = client.stat("time") as i64;
        assert!(now.abs_diff(real + step) < HANG_TIMEOUT.as_secs());
        let (later, past) = (now + HOUR, now - 1);
        client.exchange(&format!(
            "set later 0 {later} 1|x|set past 0 {past} 1|x|flush_all {later}|"
        ));
        host.date.set_ahead(step + 5 * HOUR);
        assert_eq!(client.exchange("mg past|"), "EN|");
        assert_has_an_hour_left(&mut client, "later");
        assert_eq!(
            client.exchange(&format!("flush_all {later}|mg later|")),
            "OK|EN|"
        );
    }
}

#[test]
fn items_expire_and_a_delayed_flush_runs_on_time_after_a_step_back() {
    let host = Host::new();
    let Some(server) = host.start() else { return };
    let mut client = server.connect();
    client.exchange("set brief 0 1 1|5|set lasting 0 0 1|x|flush_all 2|");
    host.date.set_ahead(-HOUR);
    client.exchange("incr brief 1|");
    std::thread::sleep(Duration::from_millis(1100));
    assert_eq!(client.exchange("mg brief|"), "EN|");
    eventually(|| client.exchange("mg lasting|") == "EN|");
}

#[test]
fn a_restart_or_a_kill_after_a_step_keeps_ttls_and_cas_values_rising() {
    for (signal, step) in [Signal::TERM, Signal::KILL]
        .into_iter()
        .flat_map(|signal| STEPS.map(|step| (signal, step)))
    {
        let host = Host::new();
        let Some(server) = host.start() else { return };
        let mut client = server.connect();
        host.date.set_ahead(step);
        client.exchange("set k 0 3600 1|5|");
        let cas = meta_number(&mut client, "k", 'c');
        server.stop(signal);
        host.date.set_ahead(2 * step);
        let server = host.start().unwrap();
        let mut client = server.connect();
        assert_eq!(client.exchange("incr k 1|"), "6|");
        assert_has_an_hour_left(&mut client, "k");
        assert!(meta_number(&mut client, "k", 'c') > cas);
    }
}

#[test]
fn a_restart_in_a_container_with_its_own_boot_clock_keeps_ttls() {
    let options = ["--time", "--boottime", "7200", "--fork", "--kill-child"];
    if run_or_skip(tool("unshare").args(options).arg("true")).is_none() {
        return;
    }
    let host = Host::new();
    let server = Server::start(&host.flags().replace("-p0", ""));
    server.connect().exchange("set k 0 3600 1|5|");
    server.stop(Signal::KILL);
    let (inner, mut command) = (server_command(&host.flags()), tool("unshare"));
    command
        .args(options)
        .arg(inner.get_program())
        .args(inner.get_args());
    let server = Server::start_command(command);
    assert_has_an_hour_left(&mut server.connect(), "k");
}
