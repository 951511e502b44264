//! The same seeded random commands go to slabtier-server and to memcached, whose replies must agree.
//! `SEEDS=1000` makes a long run.

use std::collections::HashMap;

use fastrand::Rng;

use crate::support::*;

/// Stands for the CAS value that each server last gave for the command's key.
const CAS: &str = "<cas>";

struct Commands(Rng);

impl Commands {
    fn one_of(&mut self, choices: &str) -> String {
        self.0
            .choice(Vec::from_iter(choices.split(',')))
            .unwrap()
            .into()
    }

    /// Picks from `good`, or one time in 25 from `bad`.
    fn mostly(&mut self, good: &str, bad: &str) -> String {
        let choices = if self.0.u8(..25) == 0 { bad } else { good };
        self.one_of(choices)
    }

    fn key(&mut self) -> String {
        self.mostly("a,b,c,d", &["k".repeat(250), "k".repeat(251)].join(","))
    }

    /// Each expiry time is either in the past or too far away to be reached during the test.
    fn expiry(&mut self) -> String {
        self.mostly("0,0,0,0,1000,2592000,2140000000,-1,2592001", "x,1.5")
    }

    fn data(&mut self) -> String {
        match self.0.u8(..20) {
            0 => format!("{:x<999}\n", "").repeat(self.0.usize(..40)),
            _ => self
                .one_of("0,1,9,10,100,18446744073709551615,18446744073709551616,7 ,text,,a\r\nb"),
        }
    }

    fn noreply(&mut self) -> String {
        self.mostly(",,,, noreply", " other, one two three")
    }

    /// A random subset of `flags` in random order. Flags joined by a comma are alternatives,
    /// because memcached's behaviour when they are combined is not specified.
    fn flags(&mut self, flags: &str) -> String {
        let mut flags: Vec<&str> = flags.split(' ').filter(|_| self.0.u8(..4) == 0).collect();
        self.0.shuffle(&mut flags);
        let flags: String = flags
            .iter()
            .map(|flag| format!(" {}", self.one_of(flag)))
            .collect();
        flags + &self.mostly("", " !, Oa Ob, Tx")
    }

    fn next(&mut self, key: &str) -> String {
        let cas = self.one_of(&format!("{CAS},{CAS},18446744073709551615"));
        let command = match self.0.u8(..100) {
            0..12 => format!("{} {key} {}", self.one_of("get,gets"), self.key()),
            12..18 => format!("{} {key}", self.one_of("get,gets, get ")),
            18..22 => format!("{} {} {key}", self.one_of("gat,gats"), self.expiry()),
            22..48 => {
                let (name, data) = (self.one_of("set,set,set,add,replace,append,prepend,cas"), self.data());
                let (flags, expiry) = (self.mostly("0,1,4294967295", "x"), self.expiry());
                let cas = if name == "cas" { format!(" {cas}") } else { String::new() };
                format!("{name} {key} {flags} {expiry} {}{cas}{}|{data}", data.len(), self.noreply())
            }
            48..56 => {
                let delta = self.mostly("0,1,7,18446744073709551615", "-1,x,18446744073709551616");
                format!("{} {key} {delta}{}", self.one_of("incr,decr"), self.noreply())
            }
            56..59 => format!("touch {key} {}{}", self.expiry(), self.noreply()),
            59..63 => format!("delete {key}{}{}", self.mostly("", " 0, 5"), self.noreply()),
            63..76 => format!("mg {key}{}", self.flags("c f k s q Oabc u N1000 R2000000,T0,T1000 P L") + &self.one_of(", v")),
            76..86 => {
                let data = self.data();
                let flags = self.flags(&format!("k q Oabc F5 T1000,T-1 C{cas} ME,MA,MP,MR,MS"));
                format!("ms {key} {}{flags}|{data}", data.len())
            }
            86..91 => format!("md {key}{}", self.flags(&format!("k q Oabc I T1000 C{cas}"))),
            91..98 => format!("ma {key}{}", self.flags(&format!("k v q,N0 c Oabc J7 D3 T1000 C{cas} MI,M+,MD,M-"))),
            _ => self.one_of(",get,GET a,what,set a,incr a,touch a,verbosity 0,verbosity,mg,ms eg== 1 b k|x,mg eg== b k v,md eg== b,mg ! b,set a 0 0 1|abc,set a 0 0 -1"),
        };
        // Whether memcached pads a number that gets shorter depends on its threads' timing. So the
        // number is read back with `incr 0`, and then deleted.
        let is_count = ["incr ", "decr ", "ma "]
            .iter()
            .any(|name| command.starts_with(name));
        match is_count {
            true => format!("{command}|incr {key} 0|delete {key}|"),
            false => command + "|",
        }
    }
}

struct Peer {
    client: Client,
    cas: HashMap<String, String>,
}

impl Peer {
    /// Returns the reply with each CAS value replaced by a placeholder, and remembers those values.
    fn exchange(&mut self, key: &str, command: &str) -> String {
        let cas = self
            .cas
            .get(key)
            .map_or("18446744073709551615", String::as_str);
        let reply = self.client.exchange(&command.replace(CAS, cas));
        let blank = |line: &str| {
            let mut words: Vec<&str> = line.split(' ').collect();
            let found = match words[..] {
                ["VALUE", key, _, _, _] => Some((key, 4)),
                ["VA" | "HD", ..] => words
                    .iter()
                    .position(|word| word.starts_with('c'))
                    .map(|at| (key, at)),
                _ => None,
            };
            if let Some((key, at)) = found {
                let cas = std::mem::replace(&mut words[at], CAS);
                self.cas
                    .insert(key.into(), cas.trim_start_matches('c').into());
            }
            words.join(" ")
        };
        reply
            .split('|')
            .map(blank)
            .collect::<Vec<String>>()
            .join("|")
    }
}

#[test]
fn random_commands_get_the_same_replies_as_from_memcached() {
    let Some(mut memcached) = tool_or_skip("memcached", &["-V"]) else {
        return;
    };
    let port = free_port();
    memcached.args([
        "-l",
        "127.0.0.1",
        "-U",
        "0",
        "-u",
        "nobody",
        "-p",
        &port.to_string(),
    ]);
    let servers = [
        Server::start("--dram 128MiB"),
        Server::start_external(&mut memcached, port),
    ];
    for seed in 0..std::env::var("SEEDS").map_or(10, |seeds| seeds.parse().unwrap()) {
        let (mut commands, mut history) = (Commands(Rng::with_seed(seed)), Vec::new());
        let mut peers = servers.each_ref().map(|server| Peer {
            client: server.connect(),
            cas: HashMap::new(),
        });
        for _ in 0..500 {
            let key = commands.key();
            let command = commands.next(&key);
            let [ours, theirs] = peers.each_mut().map(|peer| peer.exchange(&key, &command));
            history.push(format!("{command:.100} => {theirs:.100}"));
            let concerns = |line: &&String| line.contains(&format!(" {key:.80}"));
            assert!(
                ours == theirs,
                "seed {seed}: got {ours:.200} for the first of {:#?}",
                Vec::from_iter(
                    history
                        .iter()
                        .rev()
                        .take(1)
                        .chain(history.iter().rev().skip(1).filter(concerns).take(6))
                )
            );
        }
    }
}
