//! Exceeding a limit gives the protocol's error, and a misbehaving client does not harm the others.

use crate::support::*;

const MIB: usize = 1 << 20;

#[test]
fn a_line_that_is_too_long_ends_its_connection() {
    let server = Server::start("");
    for line in [
        "x".repeat(5000),
        "x".repeat(5000) + "\r\n",
        "get ".to_owned() + &"k ".repeat(MIB),
    ] {
        let mut client = server.connect();
        assert_eq!(client.send(line).line(), "CLIENT_ERROR line too long\r\n");
        assert_eq!(client.line(), "");
    }
}

#[test]
fn a_value_that_is_too_large_is_discarded_and_removes_the_old_value() {
    let server = Server::start("-I 2m");
    let (mut client, largest) = (server.connect(), value(1, 2 * MIB));
    assert_eq!(client.set("k", &largest), "STORED\r\n");
    assert_eq!(client.exchange("append k 0 0 1|x|"), "NOT_STORED|");
    assert!(client.get("k") == Ok(largest));
    assert_eq!(
        client.set("k", &b"flush_all\r\n".repeat(MIB / 5)),
        "SERVER_ERROR object too large for cache\r\n"
    );
    assert_eq!(
        (client.exchange("get k|"), client.stat("cmd_flush")),
        ("END|".into(), 0)
    );
}

#[test]
fn a_connection_over_the_limit_is_refused_until_another_closes() {
    let server = Server::start("-c 2");
    let [mut first, second] = [server.connect(), server.connect()];
    assert_eq!(
        server.connect().line(),
        "ERROR Too many open connections\r\n"
    );
    drop(second);
    eventually(|| first.stat("curr_connections") == 1);
    assert_eq!(server.connect().stat("rejected_connections"), 1);
}

#[test]
fn stalled_and_malformed_clients_use_little_memory_and_do_not_block_others() {
    let server = Server::start("--dram 32MiB --buffers 4MiB");
    let (mut client, large) = (server.connect(), value(1, MIB));
    client.set("large", &large);
    client.set("small", &large[..20_000]);
    let (before, mut bad) = (server.resident_bytes(), Vec::new());
    for bytes in [
        "get small\r\n".repeat(3000).into_bytes(),
        "get large\r\n".repeat(3000).into_bytes(),
        b"set half 0 0 1000000\r\nsome".to_vec(),
        b"get no-end".to_vec(),
        Vec::new(),
        value(2, 30_000),
    ] {
        bad.extend([(); 2].map(|()| server.connect()));
        bad.iter_mut()
            .rev()
            .take(2)
            .for_each(|client| _ = client.send(&bytes));
    }
    eventually(|| client.stat("cmd_get") > 100);
    assert!(client.get("large") == Ok(large.clone()));
    assert_eq!(client.set("other", &large), "STORED\r\n");
    assert!(server.resident_bytes() < before + 24 * MIB);
    // A client that was merely slow still gets all its replies.
    assert!((0..3000).all(|_| bad[0].value().unwrap() == large[..20_000]));
}

#[test]
fn clients_that_announce_data_or_touch_without_reading_take_no_memory_beyond_the_buffers() {
    let server = Server::start("--buffers 4MiB");
    let (mut client, large) = (server.connect(), value(1, MIB));
    let mut bad = Vec::from_iter((0..200).map(|_| server.connect()));
    bad[..140]
        .iter_mut()
        .for_each(|client| _ = client.send("set k 0 0 1000000\r\n"));
    assert_eq!(client.set("large", &large), "STORED\r\n");
    assert!(client.get("large") == Ok(large));
    let (before, read) = (server.resident_bytes(), client.stat("bytes_read"));
    let touches = "gat 0 large large large large\r\nmg large v T0\r\n".repeat(10);
    bad[140..]
        .iter_mut()
        .for_each(|client| _ = client.send(&touches));
    eventually(|| client.stat("bytes_read") > read + 60 * touches.len() as u64);
    assert!(server.resident_bytes() < before + 30 * MIB);
}

#[test]
fn a_large_request_or_reply_that_finds_no_memory_gets_a_server_error() {
    let server = Server::start("--buffers 2200000");
    let mut client = server.connect();
    client.set("large", &value(1, MIB));
    // These clients queue for buffer memory, so one takes it as soon as another loses it.
    let mut hogs = Vec::from_iter((0..40).map(|_| server.connect()));
    hogs.iter_mut()
        .for_each(|hog| _ = hog.send("set k 0 0 1000000\r\n").send([b'x'; 70_000]));
    let refusal = Err("SERVER_ERROR out of memory writing get response\r\n".into());
    let mut readers = Vec::from_iter((0..20).map(|_| server.connect()));
    readers
        .iter_mut()
        .for_each(|reader| _ = reader.send("get large\r\nget none\r\n"));
    let refused = readers
        .iter_mut()
        .position(|reader| reader.value() == refusal);
    assert_eq!(readers[refused.unwrap()].line(), "END\r\n");
    // The last clients to get memory are still waiting to send their data.
    hogs.iter()
        .for_each(|hog| _ = hog.0.get_ref().shutdown(std::net::Shutdown::Write));
    let mut errors = Vec::from_iter(
        hogs.iter_mut()
            .map(Client::line)
            .filter(|line| !line.is_empty()),
    );
    errors.sort();
    errors.dedup();
    assert_eq!(
        errors,
        [
            "SERVER_ERROR out of memory reading request\r\n",
            "SERVER_ERROR out of memory storing object\r\n"
        ]
    );
}
