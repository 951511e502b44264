//! The removal listener: told once, with the cause, whichever tier the item left from.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slabtier::{Builder, Cause, Flash, MIB, Policy, Update};

use crate::support::*;

type Told = Vec<(Option<String>, Cause)>;

/// What the listener has been told, but for the fillers of `support`.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Told>>);

impl Log {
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

    fn take(&self) -> Told {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

#[test]
fn each_way_to_leave_is_told_once_from_either_tier() {
    let log = Log::default();
    in_both_tiers(
        |builder| log.attach(builder),
        |cache, demote| {
            let plain = cache.blocking();
            let too_large = vec![0; plain.max_item_bytes()];
            let ways: [(&dyn Fn(), Cause); 6] = [
                (&|| plain.remove("k").unwrap(), Cause::Removed),
                (&|| plain.remove_many(["k", "k"]).unwrap(), Cause::Removed),
                (&|| plain.clear().unwrap(), Cause::Removed),
                (
                    &|| assert!(plain.insert("k", &too_large).is_err()),
                    Cause::Removed,
                ),
                (&|| plain.insert("k", "new").unwrap(), Cause::Replaced),
                (
                    &|| {
                        assert!(
                            plain.set_ttl("k", Duration::ZERO).unwrap()
                                && plain.get("k").unwrap().is_none()
                        )
                    },
                    Cause::Expired,
                ),
            ];
            for len in [300, 5000, 200_000] {
                for (leave, cause) in ways {
                    plain.insert("k", value(1, len)).unwrap();
                    demote();
                    assert!(plain.append("k", "more").unwrap());
                    demote();
                    assert_eq!(log.take(), [], "changing and moving are not leaving");
                    leave();
                    demote();
                    assert_eq!(log.take(), [(Some("k".into()), cause)]);
                    plain.remove("k").unwrap();
                    assert_eq!(log.take().len(), usize::from(cause == Cause::Replaced));
                }
            }
        },
    );
}

#[test]
fn exactly_the_items_that_full_tiers_push_out_are_told_of() {
    for (len, has_flash) in [(300, false), (1500, true), (5000, true)] {
        let (scratch, log) = (Scratch::new(), Log::default());
        let mut builder = log.attach(dram_only().max_items(100));
        if has_flash {
            builder = builder.flash(Flash::file(scratch.file(), 6 * MIB).wait_when_busy(true));
        }
        let plain = builder.open().unwrap().blocking();
        let keys: Vec<String> = (0..4000).map(|id| id.to_string()).collect();
        plain
            .insert_many(keys.iter().map(|key| (key, value(1, len))))
            .unwrap();
        // Reclaim may still be reading ahead, so only removing the rest settles who was there.
        plain.remove_many(&keys).unwrap();
        let mut told = log.take();
        let evicted = told
            .iter()
            .filter(|(_, cause)| *cause == Cause::Evicted)
            .count();
        assert!((1500..3950).contains(&evicted), "{evicted}");
        told.retain(|(key, _)| key.is_some());
        told.sort_by_key(|(key, _)| key.as_ref().unwrap().parse::<u32>().unwrap());
        assert!(told.into_iter().map(|(key, _)| key.unwrap()).eq(keys));
    }
}

#[test]
fn a_damaged_bucket_is_one_event_without_a_key() {
    let (scratch, log) = (Scratch::new(), Log::default());
    let cache = log.attach(scratch.hybrid()).open().unwrap();
    cache.blocking().insert("k", "v").unwrap();
    push_to_flash(&cache);
    std::fs::write(scratch.file(), vec![0; 64 << 20]).unwrap();
    assert!(cache.blocking().get("k").unwrap().is_none());
    assert_eq!(log.take(), [(None, Cause::Failed)]);
}

#[test]
fn a_panic_in_the_listener_does_not_harm_the_shard() {
    let plain = dram_only()
        .on_removal(|_| panic!("in the listener"))
        .open()
        .unwrap()
        .blocking();
    plain.insert("k", "old").unwrap();
    plain.insert("k", "new").unwrap();
    assert_eq!(&*plain.get("k").unwrap().unwrap(), b"new");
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
        let plain = builder.flash(flash).open().unwrap().blocking();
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
            plain.update("counter", add_one).unwrap();
            fresh_starts.fetch_add(was_absent.into(), Relaxed);
            if nth.is_multiple_of(4) {
                plain
                    .insert_with_ttl("evictor", "", Duration::ZERO)
                    .unwrap();
                plain.flush().unwrap();
            }
        };
        std::thread::scope(|scope| {
            (0..THREADS).for_each(|_| _ = scope.spawn(|| (0..INCREMENTS).for_each(increment)))
        });

        let count = plain.get("counter").unwrap().map(|item| read(&item));
        let evictions = evictions.load(Relaxed);
        assert!(fresh_starts.into_inner() <= 1 + evictions);
        assert!(
            count == Some(THREADS * INCREMENTS) || (evictions > 0 && !waits),
            "{count:?}"
        );
        assert!(plain.stats().flash_reads > 20, "{:?}", plain.stats());
    }
}
