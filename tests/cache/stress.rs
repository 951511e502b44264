//! Threads, tokio tasks and tasks on the shards, all at once on the same keys and a real file.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use futures_lite::future::poll_once;
use slabtier::{Builder, Flash, MIB};

use crate::linearizability::{self, Effect, Op};
use crate::support::*;

const KEYS: usize = 300;
const OPS_PER_CLIENT: usize = 6000;

static CLOCK: AtomicU64 = AtomicU64::new(0);

fn tick() -> u64 {
    CLOCK.fetch_add(1, SeqCst)
}

/// The value of write number `id` to key `key`, which goes to either engine.
fn value_of(key: usize, id: u64) -> Vec<u8> {
    let len = [20, 700, 3000, 9000][id as usize % 4];
    [&id.to_le_bytes()[..], &value(id as usize * KEYS + key, len)].concat()
}

fn effect_of(key: usize, found: Option<&[u8]>) -> Effect {
    let Some(bytes) = found else {
        return Effect::Cleared;
    };
    let id = u64::from_le_bytes(bytes[..8].try_into().unwrap());
    assert!(bytes == value_of(key, id), "key {key} has wrong bytes");
    Effect::Read(id)
}

/// Runs one client and returns its history. `$wait` is `await` or nothing.
macro_rules! client {
    ($handle:ident, $seed:expr $(, $wait:tt)?) => {{
        let (mut rng, mut ops) = (Rng::with_seed($seed), Vec::new());
        for _ in 0..OPS_PER_CLIENT {
            let among = if rng.bool() { 8 } else { KEYS };
            let (id, start) = (rng.usize(..among), tick());
            let mut effects = Vec::new();
            match rng.u8(..20) {
                0 => {
                    $handle.remove(key(id))$(.$wait)?.unwrap();
                    effects.push((id, Effect::Cleared));
                }
                1 => {
                    let ids: Vec<usize> = (0..20).map(|_| rng.usize(..KEYS)).collect();
                    let keys: Vec<String> = ids.iter().copied().map(key).collect();
                    let items = $handle.get_many(keys)$(.$wait)?.unwrap();
                    effects.extend(ids.into_iter().zip(items).map(|(id, item)| (id, effect_of(id, item.as_deref()))));
                }
                2 => {
                    let ttl = Duration::from_millis(rng.u64(..5));
                    $handle.insert_with_ttl(key(id), value_of(id, start), ttl)$(.$wait)?.unwrap();
                    effects.push((id, Effect::Wrote(start)));
                }
                $(3 => {
                    let _ = poll_once($handle.insert(key(id), value_of(id, start))).$wait;
                    effects.push((id, Effect::MayHaveWritten(start)));
                })?
                4..10 => {
                    $handle.insert(key(id), value_of(id, start))$(.$wait)?.unwrap();
                    effects.push((id, Effect::Wrote(start)));
                }
                _ => effects.push((id, effect_of(id, $handle.get(key(id))$(.$wait)?.unwrap().as_deref()))),
            }
            let end = tick();
            ops.extend(effects.into_iter().map(|(id, effect)| (id, Op { start, end, effect })));
        }
        ops
    }};
}

fn histories_are_linearizable(builder: Builder, wait_when_busy: bool) {
    let scratch = Scratch::new();
    let flash = Flash::file(scratch.file(), 7 * MIB).wait_when_busy(wait_when_busy);
    let cache = builder.max_items(30).flash(flash).open().unwrap();
    with_timeout(move || {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .build()
            .unwrap();
        let threads = [0, 1].map(|seed| {
            let blocking = cache.blocking();
            std::thread::spawn(move || client!(blocking, seed))
        });
        let tasks = [2, 3, 4, 5].map(|seed| {
            let cache = cache.clone();
            runtime.spawn(async move { client!(cache, seed, await) })
        });
        let locals = [6, 7, 8, 9].map(|seed| {
            cache.spawn_on(seed as usize % 2, move |local| async move {
                client!(local, seed, await)
            })
        });

        let mut histories = vec![Vec::new(); KEYS];
        let ops = (threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap()))
        .chain(tasks.into_iter().flat_map(|task| block_on(task).unwrap()))
        .chain(locals.into_iter().flat_map(|task| block_on(task).unwrap()));
        ops.for_each(|(id, op): (usize, Op)| histories[id].push(op));
        for (id, ops) in histories.iter().enumerate() {
            linearizability::check(ops).unwrap_or_else(|problem| panic!("key {id}: {problem}"));
        }

        let stats = cache.stats();
        assert!(
            stats.dram_hits > 1000 && stats.flash_hits > 1000 && stats.flash_reads > 1000,
            "{stats:?}"
        );
        assert_eq!(stats.flash_errors, 0);
    });
}

#[test]
fn mixed_callers_are_linearizable_per_key() {
    histories_are_linearizable(dram_only(), false);
}

#[test]
fn mixed_callers_are_linearizable_when_writers_wait() {
    histories_are_linearizable(dram_only().shards(3).policy(slabtier::Policy::Lru), true);
}

#[test]
fn mixed_callers_are_linearizable_in_poll_mode() {
    histories_are_linearizable(dram_only().poll_mode(true), false);
}

#[test]
fn mixed_callers_are_linearizable_with_messages_only() {
    histories_are_linearizable(dram_only().direct_calls(false), false);
}
