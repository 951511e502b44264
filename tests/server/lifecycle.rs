//! Starting, stopping and watching the server.

use std::io::Read;

use rustix::process::Signal;
use rustix::thread::{sched_getaffinity, sched_getcpu};

use crate::support::*;

#[test]
fn a_restart_after_a_signal_keeps_items_with_their_flags_and_cas_values() {
    for (signal, has_state_dir) in [
        (Signal::TERM, false),
        (Signal::INT, true),
        (Signal::KILL, true),
    ] {
        let folder = scratch_dir();
        let state = if has_state_dir {
            "--state-dir @/state"
        } else {
            ""
        };
        let flags = format!("-m 16 --flash 64MiB --flash-path @/flash {state}")
            .replace('@', folder.path().to_str().unwrap());
        let server = Server::start(&flags);
        let mut client = server.connect();
        client.exchange("set kept 7 1000 1|x|set gone 0 0 1|x|");
        let kept = client.exchange("gets kept|delete gone noreply|");
        assert_eq!(server.stop(signal).success(), signal != Signal::KILL);
        let server = Server::start(&flags);
        assert_eq!(server.connect().exchange("gets kept gone|"), kept);
    }
}

#[test]
fn a_shutdown_runs_a_delayed_flush_early() {
    let folder = scratch_dir();
    let flags = format!("-m 16 --state-dir {}/state", folder.path().display());
    let server = Server::start(&flags);
    server.connect().exchange("set k 0 0 1|x|flush_all 1000|");
    assert!(server.stop(Signal::TERM).success());
    assert_eq!(Server::start(&flags).connect().exchange("get k|"), "END|");
}

#[test]
fn only_the_cores_flag_pins_threads_and_another_number_of_threads_keeps_the_items() {
    if sched_getaffinity(None).unwrap().count() < 2 {
        return skip("this test needs two processors");
    }
    let (folder, cores) = (scratch_dir(), format!("--cores {}", sched_getcpu()));
    for (run, flags) in ["-t 1", "-t 2", "", &cores].into_iter().enumerate() {
        let server = Server::start(&format!(
            "{flags} --state-dir {}/state",
            folder.path().display()
        ));
        let reply = server.connect().exchange("ma runs N0 v|");
        assert_eq!(reply, format!("VA 1|{run}|"), "{flags}");
        assert_eq!(server.is_pinned(), flags == cores, "{flags}");
    }
}

#[test]
fn memcacheds_flags_and_the_metrics_address_work() {
    let server = Server::start("-l 127.0.0.1 -m 24 -t 1 -c 9 -I 2k --metrics 127.0.0.1:0");
    let mut client = server.connect();
    assert!(
        client
            .exchange("stats settings|")
            .starts_with("STAT maxbytes 25165824|STAT maxconns 9|STAT item_size_max 2048|")
    );
    client.exchange("set k 0 0 1|x|get k j|");
    assert_eq!(
        ["threads", "curr_items", "get_misses"].map(|name| client.stat(name)),
        [1; 3]
    );

    let _silent = Client::connect(server.port_after("metrics on"));
    let fetch = |path: &str| {
        let (mut client, mut page) = (
            Client::connect(server.port_after("metrics on")),
            String::new(),
        );
        client
            .send(format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n"))
            .0
            .read_to_string(&mut page)
            .unwrap();
        page
    };
    let page = fetch("/metrics");
    for words in [
        "HTTP/1.1 200",
        "\nslabtier_items{shard=\"0\",tier=\"dram\"} 1\n",
        "\nslabtier_server_cmd_get_total 2\n",
    ] {
        assert!(page.contains(words), "{page}");
    }
    assert!(fetch("/other").starts_with("HTTP/1.1 404"));
}

#[test]
fn settings_that_cannot_work_are_refused_with_their_cause() {
    let server = Server::start("");
    for (flags, words) in [
        (
            &*format!("-p {}", server.port),
            "cannot listen on 127.0.0.1",
        ),
        ("-p0 --dram lots", "64MiB"),
        ("-p0 --dram 1k", "at least 1 MiB"),
        ("-p0 --flash 1G", "--flash-path"),
        ("-p0 --flash-path no/such/file", "--flash"),
        ("-p0 -I 1g", "-I is"),
        ("-p0 --buffers 1m", "--buffers"),
        ("-p0 --cores 1023", "core 1023"),
        ("-p0 -t 0", "--threads"),
    ] {
        let output = server_command(flags).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            matches!(output.status.code(), Some(1 | 2)) && message.contains(words),
            "{flags}: {message}"
        );
    }
}
