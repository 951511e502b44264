//! Other people's programs, unchanged: a conformance suite, a client library and a router.

use rustix::process::Signal;

use crate::support::*;

#[test]
fn memccapable_passes_all_its_tests() {
    let Some(mut memccapable) = tool_or_skip("memccapable", &["-?"]) else {
        return;
    };
    let server = Server::start("");
    let output = memccapable
        .args([
            "-a",
            "-t",
            "60",
            "-h",
            "127.0.0.1",
            "-p",
            &server.port.to_string(),
        ])
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && text.matches("[pass]").count() == 27,
        "{text}"
    );
}

#[test]
fn pymemcache_works() {
    const SCRIPT: &str = r#"
import sys
from pymemcache import serde
from pymemcache.client.base import Client

cache = Client(("127.0.0.1", int(sys.argv[1])), serde=serde.pickle_serde, timeout=60)
items = {f"key{n}": {"n": n, "text": "x" * n} for n in range(500)}
assert cache.set_many(items) == [] and cache.get_many(list(items) + ["none"]) == items
value, token = cache.gets("key1")
assert cache.cas("key1", 5, token) and not cache.cas("key1", 6, token)
assert cache.incr("key1", 10) == 15 and cache.decr("key1", 7) == 8 and cache.get("key1") == 8
assert cache.touch("key2", 100, noreply=False) and cache.delete("key2", noreply=False)
assert cache.stats()[b"curr_items"] == 499 and b"slabtier" in cache.version()
assert cache.flush_all(noreply=False) and cache.get("key3") is None
"#;
    let Some(mut python) = tool_or_skip("/usr/bin/python3", &["-c", "import pymemcache"]) else {
        return;
    };
    let server = Server::start("");
    assert!(
        python
            .args(["-c", SCRIPT, &server.port.to_string()])
            .status()
            .unwrap()
            .success()
    );
}

#[test]
fn behind_twemproxy_a_killed_server_costs_only_its_keys_and_comes_back_warm() {
    let Some(mut nutcracker) = tool_or_skip("nutcracker", &["-V"]) else {
        return;
    };
    let folder = scratch_dir();
    let start = |nth: usize, port: u16| {
        Server::start(&format!(
            "-p {port} -m 16 --state-dir {}/{nth}",
            folder.path().display()
        ))
    };
    let mut servers = Vec::from_iter((0..3).map(|nth| start(nth, 0)));

    let (port, config) = (free_port(), folder.path().join("nutcracker.yml"));
    let mut text =
        include_str!("../../deploy/nutcracker.yml").replace(":11211", &format!(":{port}"));
    for (server, shipped) in servers.iter().zip([":11311:", ":11312:", ":11313:"]) {
        text = text.replace(shipped, &format!(":{}:", server.port));
    }
    std::fs::write(&config, text).unwrap();
    nutcracker.args([
        "-v",
        "0",
        "-a",
        "127.0.0.1",
        "-s",
        &free_port().to_string(),
        "-c",
    ]);
    let proxy = Server::start_external(nutcracker.arg(config), port);

    let mut client = proxy.connect();
    (0..300).for_each(|id| {
        assert_eq!(
            client.set(&format!("key:{id}"), &value(id, 500)),
            "STORED\r\n"
        )
    });
    let mut failures = || {
        let failure = |id: usize| {
            let got = client.get(&format!("key:{id}"));
            got.map(|got| assert_eq!(got, value(id, 500)))
                .err()
                .map(|line| (id, line))
        };
        Vec::from_iter((0..300).filter_map(failure))
    };
    let victim = servers.remove(1);
    let (victim_port, items) = (victim.port, victim.connect().stat("curr_items"));
    assert!((50..150).contains(&items), "{items}");
    victim.stop(Signal::KILL);
    assert_eq!(failures().len() as u64, items);
    let again = start(1, victim_port);
    assert_eq!(failures(), [], "{}", again.log);
}
