//! What the comparison with memcached cannot check: expiry, pipelining and concurrent clients.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::support::*;

#[test]
fn commands_get_the_same_replies_however_their_bytes_are_split() {
    let server = Server::start("");
    let commands =
        "set a 5 0 4|1|2|get a b|get b|get a|append a 0 0 1 noreply|3|gat 0 a|delete a|get a|";
    let replies =
        "STORED|VALUE a 5 4|1|2|END|END|VALUE a 5 4|1|2|END|VALUE a 5 5|1|23|END|DELETED|END|";
    let mut client = server.connect();
    assert_eq!(client.exchange(&commands.repeat(500)), replies.repeat(500));
    for byte in commands.replace('|', "\r\n").bytes() {
        client.send([byte]);
        std::thread::sleep(Duration::from_micros(200));
    }
    assert_eq!(client.exchange(""), replies);
    assert!(
        client
            .send("version\nquit\nversion\n")
            .line()
            .starts_with("VERSION 1.6.")
    );
    assert_eq!(client.line(), "");
}

#[test]
fn a_get_of_thousands_of_keys_answers_in_order() {
    let server = Server::start("");
    let (mut client, data) = (server.connect(), |id: usize| {
        id.to_string().repeat(id % 50 * 30)
    });
    let ids = || (0..3000).step_by(3);
    client.exchange(
        &ids()
            .map(|id| format!("set k{id} 0 0 {} noreply|{}|", data(id).len(), data(id)))
            .collect::<String>(),
    );
    let keys: String = (0..3000).map(|id| format!(" k{id}")).collect();
    let values: String = ids()
        .map(|id| format!("VALUE k{id} 0 {}|{}|", data(id).len(), data(id)))
        .collect();
    assert!(client.exchange(&format!("get{keys}|get none|")) == values + "END|END|");
}

#[test]
fn pipelined_meta_gets_are_answered_as_if_one_by_one() {
    let server = Server::start("");
    let (mut client, large) = (server.connect(), "x".repeat(40_000));
    client.exchange(&format!(
        "ms a 1|1|ms stale 1|2|md stale I|ms large 40000|{large}|"
    ));
    let gets = "mg a v|mg none|mg none q|mg stale|mg stale|mg large v|mg large v|mg a !|mg a k|mg new N9|mg new s|";
    let replies = format!(
        "VA 1|1|EN|HD X W|HD Z X|VA 40000|{large}|VA 40000|{large}|CLIENT_ERROR invalid flag|HD ka|HD W|HD s0 Z|"
    );
    assert!(client.exchange(gets) == replies);
    assert_eq!(
        ["get_hits", "get_misses"].map(|name| client.stat(name)),
        [8, 2]
    );
}

#[test]
fn items_expire_by_ttl_or_timestamp_and_a_flush_can_be_delayed() {
    let server = Server::start("");
    let mut client = server.connect();
    let date = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
        + 2;
    client.exchange(&format!(
        "set span 0 1 1|1|set date 0 {date} 1|1|set touched 0 0 1|1|touch touched 1|incr span 1|"
    ));
    client.exchange(
        "set kept 0 1000 1|1|incr kept 1|append kept 0 1 1|0|set freed 0 1000 1|1|gat 0 freed|",
    );
    eventually(|| client.exchange("get span date touched|") == "END|");
    let left: u32 = client.exchange("mg kept t|")[4..7].parse().unwrap();
    assert!((900..1000).contains(&left));
    assert_eq!(
        client.exchange("flush_all 1000|mg freed t|flush_all 1|"),
        "OK|HD t-1|OK|"
    );
    eventually(|| client.exchange("get kept freed|") == "END|");
    assert_eq!(
        client.exchange("set a 0 0 0||flush_all noreply|get a|"),
        "STORED|END|"
    );
}

#[test]
fn a_number_keeps_its_flags_and_is_never_padded() {
    let reply = Server::start("")
        .connect()
        .exchange("set n 7 0 3|100|decr n 1|get n|ma n D901|get n|");
    assert_eq!(
        reply,
        "STORED|99|VALUE n 7 2|99|END|HD|VALUE n 7 4|1000|END|"
    );
}

#[test]
fn meta_commands_report_last_access_and_staleness() {
    let server = Server::start("");
    let mut client = server.connect();
    assert_eq!(
        client.exchange("ms k 1|a|mg k h u|mg k h|mg k h|"),
        "HD|HD h0|HD h0|HD h1|"
    );
    eventually(|| client.exchange("mg k l u|") != "HD l0|");
    let cas = client
        .exchange("ms k 1 c|b|")
        .replace("HD c", "")
        .replace('|', "");
    assert_eq!(
        client.exchange(&format!(
            "md k I|ms k 1 C{cas}|c|ms k 1 I C{cas}|d|mg k v|mg k|"
        )),
        "HD|EX|HD|VA 1 X W|d|HD Z X|"
    );
}

#[test]
fn concurrent_clients_on_all_cores_lose_no_update() {
    let server = Server::start("--dram 128MiB");
    server
        .connect()
        .exchange("set n 0 0 1|0|set log 0 0 0||set swapped 0 0 1|0|");
    let work = || {
        let mut client = server.connect();
        client.exchange(&"incr n 1|append log 0 0 1|x|".repeat(200));
        for _ in 0..20 {
            eventually(|| {
                let reply = client.exchange("gets swapped|");
                let words: Vec<&str> = reply.split([' ', '|']).collect();
                let next = format!("{:03}", words[5].parse::<u32>().unwrap() + 1);
                client.exchange(&format!("cas swapped 0 0 3 {}|{next}|", words[4])) == "STORED|"
            });
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(work)));
    let mut client = server.connect();
    assert_eq!(
        client.exchange("mg n v|mg log s|mg swapped v|"),
        "VA 3|800|HD s800|VA 3|080|"
    );
    assert_eq!(
        ["incr_hits", "cas_hits"].map(|name| client.stat(name)),
        [800, 80]
    );
}
