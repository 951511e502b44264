//! The calls of a thread that owns no shard: direct reads, and calls on a borrowed shard.

use slabtier_shards::{DirectRead, MAX_COPIED_BYTES, SharedValue, Value, WhenFull};

use crate::ops::{Call, Op};
use crate::report::Path;
use crate::world::{Client, World};

impl World {
    /// Attempts `call` as such a thread would, or as the shard's own core would.
    pub fn attempt_from_anywhere(&mut self, client: usize, call: Call) {
        if self.scenario.config.dram.reader_slots == 0 || self.rng.bool() {
            return self.attempt(client, call);
        }
        match call.op {
            Op::Get if self.read_directly(client, &call) => {}
            Op::Flush => self.attempt(client, call),
            _ if self.scenario.has_listener => self.attempt(client, call),
            _ => self.attempt_borrowed(client, call),
        }
    }

    /// False if the shard has to answer.
    fn read_directly(&mut self, client: usize, call: &Call) -> bool {
        let (key, shard) = (
            self.keys.route(call.key).1,
            &self.machine.shards[call.shard],
        );
        let (reader, clock) = (shard.reader(key.pool).unwrap(), &*self.machine.clock);
        let is_there = shard.is_fresh_in_dram(key);
        assert_eq!(reader.contains(key, client, clock), Some(is_there));
        let mut buffer = [0; MAX_COPIED_BYTES];
        let read = match reader.try_copy(key, client, clock, &mut buffer) {
            Some(len) => DirectRead::Copied(len),
            None => reader.get(key, client, clock, WhenFull::Report, &mut buffer),
        };
        assert_eq!(matches!(read, DirectRead::NotInDram), !is_there);
        self.model.step += 1;
        self.trace(format_args!("client {client} reads directly: {call}"));
        match read {
            DirectRead::Copied(len) => self.check_direct_get(
                call.key,
                SharedValue::copy_of(&buffer[..len]),
                Path::DirectCopy,
            ),
            DirectRead::Pinned(value) => self.check_direct_get(call.key, value, Path::DirectPin),
            DirectRead::Chain(pieces) => {
                self.report.count(Path::DirectChain);
                self.check_value(call.key, Some(&Value::Chain(pieces)));
            }
            DirectRead::Miss => panic!("a reader cannot know what flash has"),
            DirectRead::NotInDram | DirectRead::Undecided | DirectRead::BufferFull => return false,
        }
        true
    }

    fn check_direct_get(&mut self, key: usize, value: SharedValue, path: Path) {
        self.report.count(path);
        self.check_get(key, Some(value.into()));
    }

    fn attempt_borrowed(&mut self, client: usize, call: Call) {
        let (number, reads) = (call.shard, self.machine.stats().flash_reads);
        self.machine.shards[number].set_lent(true);
        self.machine.shards[number].apply_hits_of(client);
        self.attempt(client, call);
        let mut jobs = Vec::new();
        self.machine.shards[number].end_borrowed_call(number, self.rng.bool(), &mut jobs);
        self.machine.outbound.extend(jobs);
        self.machine.shards[number].set_lent(false);
        self.read_journal(number, None);
        assert!(!matches!(self.clients[client], Client::Waiting(_)));
        assert_eq!(
            self.machine.stats().flash_reads,
            reads,
            "a borrower used the device"
        );
        self.report.count(Path::Borrowed);
    }
}
