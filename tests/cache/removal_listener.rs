//! The removal listener is notified once for each item, with the cause, whichever tier the item
//! left.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slabtier::{Builder, Cause, Flash, MIB, Policy, Update};

use crate::support::*;

type Removals = Vec<(Option<String>, Cause)>;

/// Records the listener's notifications, except for the filler keys that `support` inserts.
#[derive(Clone, Default)]
struct RemovalLog(Arc<Mutex<Removals>>);

impl RemovalLog {
    fn attach(&self, builder: Builder) -> Builder {
        let log = self.clone();
        builder.on_removal(move |removal| {
            let key = removal
                .key()
                .map(|key| String::from_utf8_lossy(key).into_owned());
            if !key.as_ref().is_some_and(|key| key.starts_with("key:")) {
                log.0.lock().unwrap().push((key, removal.cause()));
            }
        })
    }

    fn take(&self) -> Removals {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

#[test]
fn each_removal_is_notified_once_with_its_cause_from_either_tier() {
    let log = RemovalLog::default();
    in_both_tiers(
        |builder| log.attach(builder),
        |cache, demote| {
            let blocking = cache.blocking();
            let too_large = vec![0; blocking.max_item_bytes()];
            let ways: [(&dyn Fn(), Cause); 6] = [
                (&|| blocking.remove("k").unwrap(), Cause::Removed),
                (
                    &|| blocking.remove_many(["k", "k"]).unwrap(),
                    Cause::Removed,
                ),
                (&|| blocking.clear().unwrap(), Cause::Removed),
                (
                    &|| assert!(blocking.insert("k", &too_large).is_err()),
                    Cause::Removed,
                ),
                (&|| blocking.insert("k", "new").unwrap(), Cause::Replaced),
                (
                    &|| {
                        assert!(
                            blocking.set_ttl("k", Duration::ZERO).unwrap()
                                && blocking.get("k").unwrap().is_none()
                        )
                    },
                    Cause::Expired,
                ),
            ];
            for len in [300, 5000, 200_000] {
                for (leave, cause) in ways {
                    blocking.insert("k", value(1, len)).unwrap();
                    demote();
                    assert!(blocking.append("k", "more").unwrap());
                    demote();
                    assert_eq!(log.take(), [], "changing and moving are not leaving");
                    leave();
                    demote();
                    assert_eq!(log.take(), [(Some("k".into()), cause)]);
                    blocking.remove("k").unwrap();
                    assert_eq!(log.take().len(), usize::from(cause == Cause::Replaced));
                }
            }
        },
    );
}

#[test]
fn each_item_that_a_full_cache_evicts_is_notified_exactly_once() {
    for (len, has_flash) in [(300, false), (1500, true), (5000, true)] {
        let (scratch, log) = (Scratch::new(), RemovalLog::default());
        let mut builder = log.attach(dram_only().max_items(100));
        if has_flash {
            builder = builder.flash(Flash::file(scratch.file(), 6 * MIB).wait_when_busy(true));
        }
        let blocking = builder.open().unwrap().blocking();
        let keys: Vec<String> = (0..4000).map(|id| id.to_string()).collect();
        blocking
            .insert_many(keys.iter().map(|key| (key, value(1, len))))
            .unwrap();
        // Reclaim may still be notifying. Removing every key makes the notifications complete.
        blocking.remove_many(&keys).unwrap();
        let mut removals = log.take();
        let evicted = removals
            .iter()
            .filter(|(_, cause)| *cause == Cause::Evicted)
            .count();
        assert!((1500..3950).contains(&evicted), "{evicted}");
        removals.retain(|(key, _)| key.is_some());
        removals.sort_by_key(|(key, _)| key.as_ref().unwrap().parse::<u32>().unwrap());
        assert!(removals.into_iter().map(|(key, _)| key.unwrap()).eq(keys));
    }
}

#[test]
fn a_damaged_bucket_is_one_event_without_a_key() {
    let (scratch, log) = (Scratch::new(), RemovalLog::default());
    let cache = log.attach(scratch.hybrid()).open().unwrap();
    cache.blocking().insert("k", "v").unwrap();
    push_to_flash(&cache);
    std::fs::write(scratch.file(), vec![0; 64 << 20]).unwrap();
    assert!(cache.blocking().get("k").unwrap().is_none());
    assert_eq!(log.take(), [(None, Cause::Failed)]);
}

#[test]
fn a_panic_in_the_listener_does_not_harm_the_shard() {
    let blocking = dram_only()
        .on_removal(|_| panic!("in the listener"))
        .open()
        .unwrap()
        .blocking();
    blocking.insert("k", "old").unwrap();
    blocking.insert("k", "new").unwrap();
    assert_eq!(&*blocking.get("k").unwrap().unwrap(), b"new");
}

#[test]
fn a_counter_forced_to_flash_and_back_loses_no_increment_unless_it_is_evicted() {
    const THREADS: u64 = 8;
    const INCREMENTS: u64 = 500;
    for (len, waits) in [(8, true), (5000, true), (5000, false)] {
        let (scratch, evictions) = (Scratch::new(), Arc::new(AtomicU64::new(0)));
        let theirs = evictions.clone();
        let builder = dram_only()
            .shards(1)
            .max_items(1)
            .policy(Policy::Lru)
            .on_removal(move |removal| {
                let is_loss = removal.key().is_none_or(|key| key == b"counter")
                    && removal.cause() != Cause::Replaced;
                theirs.fetch_add(is_loss.into(), Relaxed);
            });
        let flash = Flash::file(scratch.file(), 256 * MIB).wait_when_busy(waits);
        let blocking = builder.flash(flash).open().unwrap().blocking();
        let read = |bytes: &[u8]| u64::from_le_bytes(bytes[..8].try_into().unwrap());
        let fresh_starts = AtomicU64::new(0);
        let increment = |nth: u64| {
            let mut was_absent = false;
            let add_one = |old: Option<&[u8]>| {
                was_absent = old.is_none();
                Update::Set(
                    [
                        &(old.map_or(0, read) + 1).to_le_bytes()[..],
                        &vec![0; len - 8],
                    ]
                    .concat(),
                )
            };
            blocking.update("counter", add_one).unwrap();
            fresh_starts.fetch_add(was_absent.into(), Relaxed);
            if nth.is_multiple_of(4) {
                blocking
                    .insert_with_ttl("evictor", "", Duration::ZERO)
                    .unwrap();
                blocking.flush().unwrap();
            }
        };
        std::thread::scope(|scope| {
            (0..THREADS).for_each(|_| _ = scope.spawn(|| (0..INCREMENTS).for_each(increment)))
        });

        let count = blocking.get("counter").unwrap().map(|item| read(&item));
        let evictions = evictions.load(Relaxed);
        assert!(fresh_starts.into_inner() <= 1 + evictions);
        assert!(
            count == Some(THREADS * INCREMENTS) || (evictions > 0 && !waits),
            "{count:?}"
        );
        assert!(blocking.stats().flash_reads > 20, "{:?}", blocking.stats());
    }
}
