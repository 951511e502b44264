//! Traces that are tables: what their columns mean, and how people save and break them.

use crate::support::{Sandbox, gzip, number, utf16};

const HEADER: &str = "op_time,key,key_size,op,op_count,size,ttl";
const ROWS: [&str; 9] = [
    "100,a,10,GET,2,0,0",         // two misses, with no size to fill in
    "100,a,10,SET,1,500,60",      // 510 bytes
    "101,a,10,GET_LEASE,3,500,0", // three hits
    "102,b,20,GET,2,30,0",        // a miss, 50 bytes, and a hit
    "103,b,20,DELETE,1,0,0",
    "104,b,20,GET,1,0,0",      // a miss
    "159,a,10,GET,1,0,0",      // a hit
    "160,a,10,GET,1,0,0",      // a miss: it has expired
    "161,c,1,SET_LEASE,1,7,0", // 8 bytes
];
/// Gets, hits, inserted bytes and removes.
const EXPECTED: [u64; 4] = [10, 5, 568, 1];

fn clean() -> String {
    format!("{HEADER}\n{}\n", ROWS.join("\n"))
}

/// The clean table with `change` made to the fields of each line.
fn with_fields(delimiter: &str, change: impl Fn(&mut Vec<String>)) -> String {
    let line = |line: &str| {
        let mut fields: Vec<String> = line.split(',').map(str::to_owned).collect();
        change(&mut fields);
        fields.join(delimiter) + "\n"
    };
    clean().lines().map(line).collect()
}

#[track_caller]
fn counts(bytes: impl AsRef<[u8]>, flags: &str) -> [u64; 4] {
    let sandbox = Sandbox::new();
    sandbox.write("trace", bytes);
    let report = sandbox.report(&format!("replay trace {flags}"));
    ["gets", "hits", "inserted_bytes", "removes"].map(|field| number(&report, field))
}

#[test]
fn sizes_counts_deletes_and_ttls_are_honoured_by_every_driver() {
    for flags in [
        "--format kvcache",
        "--flash 32M",
        "--driver threads --clients 3",
        "--driver tokio --clients 3",
        "--driver local",
        "--driver local --flash 32M",
        "--rate 10k",
    ] {
        assert_eq!(counts(clean(), flags), EXPECTED, "{flags}");
    }
    assert_eq!(counts(clean(), "--no-fill"), [10, 4, 518, 1]);
    assert_eq!(counts(clean(), "--time-unit ms"), [10, 6, 568, 1]);
    assert_eq!(counts(clean(), "--value-size 1"), [10, 5, 34, 1]);
}

#[test]
fn a_default_ttl_follows_the_trace_too() {
    let trace = "time,key\n5,a\n14,a\n15,a\n3,a\n24,a\n25,a\n";
    assert_eq!(counts(trace, "--ttl 10")[..2], [6, 3]);
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let quote = |fields: &mut Vec<String>| {
        fields
            .iter_mut()
            .for_each(|field| *field = format!("\"{field}\""))
    };
    let reversed = with_fields(",", |fields| fields.reverse());
    let (front, back) = (
        clean()
            .lines()
            .take(4)
            .chain([""])
            .collect::<Vec<_>>()
            .join("\n"),
        reversed.lines(),
    );
    let joined = front
        + "\u{feff}"
        + &back
            .enumerate()
            .filter(|line| !(1..4).contains(&line.0))
            .map(|line| line.1)
            .collect::<Vec<_>>()
            .join("\n");
    for text in [
        format!("\u{feff}{}", clean().replace('\n', "\r\n")),
        format!("sep=;\n{}", with_fields(";", quote)),
        with_fields("\t", |fields| fields.insert(0, String::new())),
        with_fields(" , ", |fields| {
            fields.push("\"a note,\nin two lines\"".into())
        })
        .replacen("\nin", " in", 1),
        clean()
            .replace(HEADER, "Op Time,KEY,Key-Size,Op,OP_COUNT,Size,TTL")
            .replace("GET", "get"),
        clean().replace('\n', ",,\n,,,,,,,,\n\n"),
        format!("Requests, 3 March\n\nkey\n,,,,,,\n{}", clean()),
        clean()
            .replace(",500,", ",500.0,")
            .replace(",60\n", ",6E+01\n"),
        reversed,
        joined,
    ] {
        assert_eq!(counts(&text, ""), EXPECTED, "{text}");
    }
    assert_eq!(
        counts(gzip(&utf16(&clean(), u16::to_le_bytes)), ""),
        EXPECTED
    );
}

#[test]
fn columns_are_chosen_by_name_or_number() {
    let renamed = clean().replace(HEADER, "when,url,n,verb,times,bytes,life");
    let named = "--columns key=URL,op=verb,size=bytes,ttl=life,time=when,count=times,key-size=3";
    let numbered = "--columns time=1,key=2,key-size=3,op=4,count=5,size=6,ttl=7";
    assert_eq!(counts(&renamed, named), EXPECTED);
    for text in [
        format!("My trace\n{renamed}"),
        ROWS.join("\n").replace(',', ";"),
    ] {
        assert_eq!(counts(text, numbered), EXPECTED);
    }
    let words = "a x\nb y\na z\n";
    assert_eq!(
        counts(words, "--columns key=1 --delimiter space --header no")[..2],
        [3, 1]
    );
    assert_eq!(
        counts(words, "--columns key=1 --delimiter space --header yes")[..2],
        [2, 0]
    );
}

#[test]
fn a_key_called_key_is_no_header() {
    assert_eq!(counts("a\nb\nkey\na\n", "")[..2], [4, 1]);
    assert_eq!(counts("key,size\nkey,5\nkey,5\n", "")[..2], [2, 1]);
}

#[test]
fn each_of_twitters_operations_is_honoured() {
    let rows = [
        "0,k,4,10,1,replace,0", // nothing to replace
        "0,k,4,10,1,append,0",
        "0,k,4,0,1,get,0",     // a miss
        "0,k,4,20,1,add,30",   // 24 bytes
        "1,k,4,99,1,add,0",    // it is there already
        "2,k,4,5,1,prepend,0", // 5 bytes, and the TTL stays
        "3,k,4,0,1,incr,0",
        "29,k,4,25,1,gets,0",  // a hit
        "30,k,4,0,1,get,0",    // a miss
        "31,x,y,4,40,1,set,0", // 44 bytes, with a comma in the key
        "32,x,y,4,50,1,cas,0", // 54 bytes
        "99,x,y,4,50,1,get,0", // a hit
        "99,x,y,4,0,1,delete,0",
    ];
    for title in ["", "Cluster 7\n\n"] {
        assert_eq!(
            counts(title.to_owned() + &rows.join("\n"), ""),
            [4, 2, 127, 1]
        );
    }
}

#[test]
fn an_item_too_large_for_the_cache_removes_its_key() {
    let trace =
        "key,op,size\na,set,10\na,set,99999999999\na,get,0\nb,set,10\nb,set,4000000\nb,get,0\n";
    assert_eq!(counts(trace, "--dram 4M"), [2, 0, 22, 0]);
}

#[test]
fn a_broken_or_ambiguous_table_names_the_line_and_the_cause() {
    let sandbox = Sandbox::new();
    for (row, cause) in [
        ("1,a,1,GET,1,5", "expected 7 fields, found 6"),
        ("1,a,1,GET,1,1,500,0", "expected 7 fields, found 8"),
        ("1,a,1,GET,1,\"1,500\",0", "\"1,500\""),
        ("1,a,1,GET,1,1.500,0", "\"1.500\""),
        ("1,a,1,GET,1,5,-1", "the ttl is \"-1\""),
        ("1,a,1,FETCH,1,5,0", "\"FETCH\""),
        ("1700000000000,a,1,GET,1,5,0", "--time-unit"),
        ("1,,1,GET,1,5,0", "the key is empty"),
        ("1,a,1,SET,1,,0", "the size is empty"),
        ("1,a,5000,GET,1,5,0", "4096"),
        ("1,a,1,GET,9999999,5,0", "limit"),
        ("1,\"a,1,GET,1,5,0", "quote is not closed"),
    ] {
        sandbox.write("my.csv", format!("{}{row}\n{}\n", clean(), ROWS[0]));
        sandbox.assert_fails("replay my.csv", &["my.csv", "line 11", cause]);
    }
    for (text, flags, causes) in [
        (
            "key,size,op,Size\na,1,GET,2\n",
            "",
            ["line 1", "columns 2 and 4"],
        ),
        (
            "key,size\na,1\n",
            "--format kvcache",
            ["line 1", "key, op, size"],
        ),
        ("key,op,size\n", "", ["my.csv", "no requests"]),
        (
            "0,k,4,x,1,get,0\n0,k,4,1,1,get,0\n",
            "",
            ["line 1", "\"x\""],
        ),
        ("1,get,0\n0,k,4,1,1,get,0\n", "", ["line 1", "found 3"]),
        ("a,b\nc,d\n", "--columns key=1", ["line 1", "--header"]),
        ("1,b;2\n3,d;4\n", "--columns key=2", ["';'", "--delimiter"]),
        ("1,2\n", "--columns key=3", ["column 3", "only 2"]),
        ("1,2\n", "--columns size=2", ["key's column", "key=1"]),
        (
            "1,2\n",
            "--columns key=1 --format arc",
            ["--columns", "csv"],
        ),
    ] {
        sandbox.write("my.csv", text);
        sandbox.assert_fails(&format!("replay my.csv {flags}"), &causes);
    }
    let packed = gzip(clean().as_bytes());
    sandbox.write("my.csv.gz", &packed[..packed.len() - 12]);
    sandbox.assert_fails("replay my.csv.gz", &["my.csv.gz", "line ", "cut off"]);
}
