//! Making each operation through the dispatch that the executors use, and checking its outcome against the model.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slabtier_shards::structured::{ValueReader, ValueWriter};
use slabtier_shards::{
    Access, Blocked, CallError, CallState, Caller, Clock, Condition, Editor, Failure, Lookup,
    Op as ShardOp, Payload, Shard, Ttl, Txn,
};

use crate::model::Stored;
use crate::ops::{Call, Op, Write};
use crate::report::Path;
use crate::world::{Client, World};

/// What follows an attempt that got through.
type Next = Option<Op>;

impl World {
    pub fn attempt(&mut self, client: usize, mut call: Call) {
        self.model.step += 1;
        let hash = self.keys.route(call.key).1.hash;
        self.trace(format_args!("client {client} attempts {call}, {hash:?}"));
        let result = self.try_call(client, &mut call);
        self.trace(format_args!(
            "client {client}: {:?}",
            result.as_ref().map(drop)
        ));
        self.clients[client] = match result {
            Ok(None) if self.is_written_through(&call.op) => {
                call.op = Op::WriteThrough;
                Client::Blocked(call, Blocked::Yield)
            }
            Ok(None) => Client::Idle,
            Ok(Some(op)) => {
                let next = Call {
                    started_at: call.started_at,
                    ..self.new_call(call.key, op)
                };
                Client::Blocked(next, Blocked::Yield)
            }
            Err(CallError::Waiting) => Client::Waiting(call),
            Err(CallError::Blocked(blocked)) => {
                self.report.count(match blocked {
                    Blocked::OnTurn => Path::WaitedForTurn,
                    _ => Path::Blocked,
                });
                Client::Blocked(call, blocked)
            }
            Err(CallError::Failed(failure)) => {
                self.check_failure(&call, failure);
                self.model.write(call.key, None);
                Client::Idle
            }
        };
    }

    fn is_written_through(&mut self, op: &Op) -> bool {
        matches!(op, Op::Put(_) | Op::Edit(..) | Op::SetTtl(_))
            && self.rng.u32(..100) < self.scenario.write_through_percent
    }

    fn check_failure(&mut self, call: &Call, failure: Failure) {
        let (config, key_bytes) = (&self.scenario.config, self.keys.bytes[call.key].len());
        match (failure, &call.op) {
            (Failure::TooLarge, Op::Insert(value, _)) => {
                assert!(key_bytes + value.len() > config.max_whole_bytes())
            }
            (Failure::TooLarge, Op::Put(write)) => {
                let pool = self.keys.route(call.key).1.pool;
                assert!(
                    key_bytes + write.value.len()
                        > self.machine.shards[call.shard].max_item_bytes(pool)
                )
            }
            // The API makes a chain of such a value. A plain insert can store it, but leaves no room for a TTL.
            (Failure::TooLarge, Op::SetTtl(_)) => {
                let stored = self.model.stored(call.key).expect("it had an item");
                assert!(
                    stored.chain_since.is_none()
                        && key_bytes + stored.value.len() > config.max_whole_bytes()
                )
            }
            (Failure::TooLarge, Op::Edit(..)) => {}
            (Failure::Pinned, _) => {
                // Drafts and transactions pin memory too.
                let may_be_pinned = !self.held.is_empty()
                    || self.scenario.has_transactions
                    || self.scenario.has_listener;
                assert!(may_be_pinned, "an insert failed though nothing is pinned");
                self.report.count(Path::Pinned);
            }
            (Failure::NoSpace, _) => {
                let is_full = self.saved_state.is_full.load(Relaxed);
                assert!(is_full, "a write failed though there is space");
                self.report.count(Path::NoSpace);
            }
            _ => panic!("{call} failed with {failure:?}"),
        }
    }

    /// Starts `op` for `client`, or continues it if an answer has come for it.
    fn dispatch(&mut self, shard: usize, client: usize, op: ShardOp<'_>) -> Lookup {
        let shard = &mut self.machine.shards[shard];
        match self.answer.take() {
            Some(answer) => shard.deliver(answer, op, false),
            None => shard.execute(client, op),
        }
    }

    /// Dispatches `body` to the shard of `key`, as a call that is not plain.
    fn on_shard<T>(
        &mut self,
        (client, key, state): (usize, usize, &mut CallState),
        body: impl FnOnce(&mut Shard, Caller<'_>) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        let (mut body, mut output) = (Some(body), None);
        let mut attempt = |shard: &mut Shard, caller: Caller<'_>| {
            output = Some(body.take().expect("a dispatch makes one attempt")(
                shard, caller,
            )?);
            Ok(())
        };
        self.dispatch(
            self.keys.route(key).0,
            client,
            ShardOp::Other(state, &mut attempt),
        )?;
        Ok(output.expect("the attempt has succeeded"))
    }

    fn transact<T>(
        &mut self,
        caller: (usize, usize, &mut CallState),
        access: Access,
        body: impl FnOnce(&mut Txn<'_>) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        let (key, keys) = (caller.1, self.keys.clone());
        let (shard, routed) = keys.route(key);
        let result = self.on_shard(caller, |shard, caller| {
            shard.transact(routed, access, caller, body)
        });
        self.read_journal(shard, Some(key));
        result
    }

    fn try_call(&mut self, client: usize, call: &mut Call) -> Result<Next, CallError> {
        let (key, number, now_millis) = (call.key, call.shard, self.machine.clock.now_millis());
        let keys = self.keys.clone();
        let (routed, shard) = (keys.route(key).1, &mut self.machine.shards[number]);
        let caller = (client, key, &mut call.state);
        match &mut call.op {
            Op::Get => {
                let was_read = self
                    .answer
                    .as_ref()
                    .is_some_and(|answer| !answer.is_retry());
                if let Some(value) = self
                    .answer
                    .is_none()
                    .then(|| shard.try_hit(routed))
                    .flatten()
                {
                    self.check_get(key, Some(value));
                    return Ok(None);
                }
                let lookup = self.dispatch(number, client, ShardOp::Get(routed));
                self.read_journal(number, None);
                match lookup? {
                    Some(found) if found.is_chain() => return Ok(Some(Op::Read)),
                    found if was_read => self.check_flash_get(key, found.map(|found| found.value)),
                    found => self.check_get(key, found.map(|found| found.value)),
                }
            }
            Op::Flush => _ = self.dispatch(number, client, ShardOp::Flush)?,
            Op::FlushDram => {
                let result = shard.copy_dram_to_flash(caller.2);
                self.read_journal(number, None);
                result?;
                self.report.count(Path::DramFlushed);
                return Ok(Some(Op::Flush));
            }
            Op::WriteThrough => {
                shard.prepare_write_through(routed, caller.2);
                let result = shard.write_through(routed, caller.2);
                self.read_journal(number, None);
                result?;
                self.report.count(Path::WrittenThrough);
            }
            Op::Recall => {
                let read = |txn: &mut Txn<'_>| Ok(txn.read()?.zip(txn.ttl()?));
                let found = self.transact(caller, Access::Peek, read)?;
                self.report.paths[Path::Recalled as usize] += u64::from(found.is_some());
                let found = found.as_ref().map(|((value, _), left)| {
                    let expires_at =
                        (*left != Duration::MAX).then(|| now_millis + left.as_millis() as u64);
                    (value.joined(), expires_at)
                });
                self.model.recall(key, found);
            }
            Op::Insert(value, ttl) => {
                let write = ShardOp::Write(routed, Some(value), ttl.map(Duration::from_millis));
                let result = self.dispatch(number, client, write);
                self.read_journal(number, None);
                result?;
                self.model
                    .write(key, Some(self.stored(value.clone(), *ttl, None)));
            }
            Op::Remove if self.scenario.has_listener => {
                self.transact(caller, Access::Peek, |txn| txn.remove(&Condition::Always))?;
                self.model.write(key, None);
            }
            Op::Remove => {
                self.dispatch(number, client, ShardOp::Write(routed, None, None))?;
                self.read_journal(number, None);
                self.model.write(key, None);
            }
            Op::Read => {
                let found = self.transact(caller, Access::Use, |txn| txn.get())?;
                self.check_read(key, found.as_ref());
            }
            Op::Peek => {
                let was_in_dram = shard.is_in_dram(routed);
                let found = self.transact(caller, Access::Peek, |txn| txn.read())?;
                self.check_read(key, found.as_ref());
                assert!(
                    was_in_dram || !self.is_in_dram(key),
                    "a peek promoted key {key}"
                );
            }
            Op::Update => return self.begin_update(caller),
            Op::Put(write) => return self.put(caller, write, call.started_at),
            Op::Edit(share, bytes) => self.edit(caller, (*share, bytes), call.started_at)?,
            Op::SetTtl(ttl) => {
                let (before, duration) = (self.model.stored(key), ttl.map(Duration::from_millis));
                if self.transact(caller, Access::Use, |txn| txn.set_ttl(duration))? {
                    let before =
                        before.filter(|stored| stored.expires_at.is_none_or(|at| now_millis < at));
                    let expires_at = ttl.map(|ttl| now_millis + ttl);
                    self.model.change(
                        key,
                        Some(Stored {
                            expires_at,
                            ..before.expect("it had an item")
                        }),
                    );
                } else {
                    self.model.miss(key, now_millis);
                }
            }
            Op::Ttl => match self.transact(caller, Access::Peek, |txn| txn.ttl())? {
                Some(left) => {
                    let expires_at = self.model.hit(key, now_millis, false).expires_at;
                    assert_eq!(
                        left,
                        expires_at
                            .map_or(Duration::MAX, |at| Duration::from_millis(at - now_millis))
                    );
                }
                None => self.model.miss(key, now_millis),
            },
            Op::CouldExist if !shard.could_exist(routed) => {
                self.model.check_absent(key, now_millis)
            }
            Op::CouldExist => {}
            Op::Clear => {
                if call.started_at == self.model.step {
                    self.model.start_clear(number);
                }
                let result =
                    self.on_shard(
                        caller,
                        |shard, caller| Ok(shard.clear(routed.pool, caller)?),
                    );
                self.read_journal(number, None);
                assert!(result.is_err() || result == Ok(!self.scenario.has_listener));
                if result? {
                    self.model.end_clear(number, call.started_at);
                    self.report.count(Path::Clear);
                }
            }
            Op::Walk(cursor, listed) => {
                let list = |shard: &mut Shard, caller: Caller<'_>| {
                    shard.list_keys(routed.pool, cursor, caller)
                };
                for found in self.on_shard(caller, list)? {
                    let other = self.keys.number(self.keys.pool(key), &found.bytes);
                    let is_new = found.has_item == Some(false) || listed.insert(other);
                    assert!(is_new, "a walk listed a key twice");
                    // The log tells keys apart by a tag, which is short in most runs.
                    if found.has_item == Some(true) && self.scenario.has_exact_tags() {
                        self.model.check_not_removed(other, call.started_at);
                    }
                }
                if !cursor.is_at_end() {
                    return Err(Blocked::Yield.into());
                }
                let unlisted = self
                    .model
                    .settled_keys(number, call.started_at)
                    .filter(|other| {
                        self.keys.pool(*other) == self.keys.pool(key) && !listed.contains(other)
                    });
                unlisted.for_each(|key| self.model.check_absent(key, now_millis));
                self.report.count(Path::Walk);
            }
        }
        Ok(None)
    }

    fn stored(&self, value: Rc<[u8]>, ttl_millis: Option<u64>, chain_since: Option<u64>) -> Stored {
        Stored {
            value,
            expires_at: ttl_millis.map(|ttl| self.machine.clock.now_millis() + ttl),
            chain_since,
            version: None,
        }
    }

    fn begin_update(&mut self, caller: (usize, usize, &mut CallState)) -> Result<Next, CallError> {
        let key = caller.1;
        let (found, load) = self.transact(caller, Access::Use, |txn| {
            let found = txn.read_to_update()?;
            let is_first = found.is_none() && txn.find_load().is_none();
            Ok((found, is_first.then(|| txn.start_load(Box::new(())))))
        })?;
        let (found, turn) = (found.map(|(value, version, turn)| ((value, version), turn))).unzip();
        self.check_read(key, found.as_ref());
        let condition = match found {
            Some((_, Some(version))) if self.rng.bool() => Condition::Version(version),
            found => Condition::unchanged(found.map(|(value, _)| value)),
        };
        Ok(Some(Op::Put(Write {
            expected: self.model.stored(key).map(|stored| stored.value),
            load: load.map(|load| (load, self.model.step)),
            _turn: turn.flatten(),
            ..self.new_write(key, condition)
        })))
    }

    fn put(
        &mut self,
        caller: (usize, usize, &mut CallState),
        write: &mut Write,
        started_at: u64,
    ) -> Result<Next, CallError> {
        let (key, ttl, now_millis) = (
            caller.1,
            write.ttl_millis.map(Duration::from_millis),
            self.machine.clock.now_millis(),
        );
        let Some(payload) = &mut write.payload else {
            let mut draft = self.transact(caller, Access::Peek, |txn| {
                txn.allocate(write.value.len(), ttl)
            })?;
            let mut rest = &write.value[..];
            draft
                .runs_mut()
                .for_each(|run| run.copy_from_slice(rest.split_off(..run.len()).unwrap()));
            // Some drafts are dropped, which must free them and change nothing.
            write.payload = Some(Payload::Draft(draft));
            return if self.rng.u8(..8) == 0 {
                Ok(None)
            } else {
                Err(Blocked::Yield.into())
            };
        };
        let before = self.model.stored(key);
        let (is_done, is_present) = self.transact(caller, Access::Peek, |txn| {
            let is_done = match &write.load {
                Some((load, _)) => {
                    return Ok((txn.finish_load(load, payload, Ttl::Set(ttl))?, false));
                }
                None => txn.put(&write.condition, payload, Ttl::Set(ttl))?,
            };
            Ok((is_done, !is_done && txn.ttl()?.is_some()))
        })?;

        let live = before.filter(|stored| stored.expires_at.is_none_or(|at| now_millis < at));
        let is_same = |stored: &Stored| {
            write
                .expected
                .as_ref()
                .is_some_and(|expected| Rc::ptr_eq(expected, &stored.value))
        };
        match (&write.load, &write.condition, is_done) {
            (Some((_, began_at)), _, _) => {
                let is_superseded = self.model.is_written_since(key, *began_at);
                assert!(
                    is_done != is_superseded || (!is_done && self.scenario.distinct_hashes != 0)
                );
                self.report.paths[Path::LoadSuperseded as usize] += u64::from(!is_done);
            }
            (_, Condition::Always, _) => assert!(is_done),
            (_, Condition::Absent, true) => self.model.miss(key, now_millis),
            (_, Condition::Present, true) => assert!(live.is_some()),
            (_, Condition::Value(_), true) => {
                assert!(live.map(|stored| stored.value) == write.expected)
            }
            (_, _, true) => assert!(
                live.is_some_and(|stored| is_same(&stored)),
                "it had changed"
            ),
            (_, condition, false) => {
                self.report.count(Path::ConditionFailed);
                match is_present {
                    true => assert!(
                        !is_same(&self.model.hit(key, now_millis, false))
                            && !matches!(condition, Condition::Present)
                    ),
                    false => {
                        assert!(!matches!(condition, Condition::Absent));
                        self.model.miss(key, now_millis);
                    }
                }
            }
        }
        if is_done {
            let is_chain = self.keys.bytes[key].len() + write.value.len()
                > self.scenario.config.max_whole_bytes();
            self.model.write(
                key,
                Some(self.stored(
                    write.value.clone(),
                    write.ttl_millis,
                    is_chain.then_some(started_at),
                )),
            );
        }
        Ok(None)
    }

    fn edit(
        &mut self,
        caller: (usize, usize, &mut CallState),
        (share, bytes): (u8, &[u8]),
        started_at: u64,
    ) -> Result<(), CallError> {
        let (key, now_millis) = (caller.1, self.machine.clock.now_millis());
        let before = self.model.stored(key);
        let offset_in = |len: usize| len * usize::from(share) / 255;
        let (existed, window) = self.transact(caller, Access::Use, |txn| {
            Editor::run(txn, None, |value| {
                let offset = offset_in(value.size());
                value.write(offset, bytes)?;
                // From before the write into it, so that reading is checked too.
                let mut window =
                    vec![0; (offset + bytes.len()).min(offset + 9) - offset.saturating_sub(9)];
                value.read(offset.saturating_sub(9), &mut window)?;
                Ok((value.exists(), window))
            })
        })?;
        let before = before.filter(|_| existed);
        if !existed {
            self.model.miss(key, now_millis);
        }
        assert!(
            !existed
                || before
                    .as_ref()
                    .is_some_and(|stored| stored.expires_at.is_none_or(|at| now_millis < at))
        );
        let old = before.as_ref().map_or(&[][..], |stored| &stored.value);
        let offset = offset_in(old.len());
        let value = [
            &old[..offset],
            bytes,
            old.get(offset + bytes.len()..).unwrap_or_default(),
        ]
        .concat();
        assert!(
            value[offset.saturating_sub(9)..].starts_with(&window),
            "an edit of key {key} read wrong bytes"
        );
        let chain_since = before.as_ref().and_then(|stored| stored.chain_since);
        self.report.paths[Path::ChainEdit as usize] += u64::from(chain_since.is_some());
        let may_be_chain = value.len() > self.scenario.config.piece_bytes();
        let stored = Stored {
            expires_at: before.and_then(|stored| stored.expires_at),
            ..self.stored(
                value.into(),
                None,
                chain_since.or(may_be_chain.then_some(started_at)),
            )
        };
        self.model.change(key, Some(stored));
        Ok(())
    }
}
