//! DRAM maintenance: the rebalancer, the reaper, resizing and the memory monitor.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use slabtier::{Blocking, Cache, Cause, ErrorKind, Local, MIB, MemoryMonitor, Result};

use crate::support::*;

fn resident_bytes() -> u64 {
    proc_status_bytes("RssAnon:")
}

fn fill(cache: &Blocking, mibs: usize) {
    cache
        .insert_many((0..mibs << 10).map(|id| (key(id), [1; 1000])))
        .unwrap();
}

/// Runs skewed requests for values of `bytes` until the cache's contents have been replaced
/// `turnovers` times. Returns the hit ratio during the last turnover.
async fn hit_ratio(local: &Local, bytes: usize, turnovers: usize) -> Result<f64> {
    let (mut rng, value) = (fastrand::Rng::with_seed(1), vec![0; bytes]);
    let (items, mut ratio) = (8 * MIB as usize / (bytes + 40), 0.0);
    for _ in 0..turnovers {
        let (mut requests, mut misses) = (0, 0);
        while misses < items {
            let key = [bytes, (rng.f64().powi(3) * 4.0 * items as f64) as usize];
            requests += 1;
            if local.get(bytemuck::bytes_of(&key)).await?.is_none() {
                misses += 1;
                local.insert(bytemuck::bytes_of(&key), &value).await?;
            }
        }
        ratio = 1.0 - misses as f64 / f64::from(requests);
    }
    Ok(ratio)
}

#[test]
fn the_hit_ratio_recovers_after_the_value_size_changes() {
    let ratios = |phases: &'static [(usize, usize)]| -> Vec<f64> {
        let cache = Cache::builder().dram(8 * MIB).open().unwrap();
        let run = cache.spawn_on(0, move |local| async move {
            let mut ratios = Vec::new();
            for &(bytes, turnovers) in phases {
                ratios.push(hit_ratio(&local, bytes, turnovers).await.unwrap());
            }
            ratios
        });
        block_on(run).unwrap()
    };
    let shifted = ratios(&[(100, 2), (10_000, 5), (100, 5)]);
    let fresh = [ratios(&[(10_000, 5)])[0], ratios(&[(100, 5)])[0]];
    assert!(
        shifted[1] > 0.9 * fresh[0] && shifted[2] > 0.9 * fresh[1],
        "{shifted:?} of {fresh:?}"
    );
}

#[test]
fn a_million_expired_items_are_freed_with_no_reads() {
    let (builder, clock) = TestClock::install(dram_only().dram(128 * MIB), Duration::ZERO);
    let cache = builder.open().unwrap().blocking();
    cache.insert("lasting", "").unwrap();
    let expiring = cache.with_ttl(Duration::from_secs(60));
    expiring
        .insert_many((0..1_000_000u32).map(|id| (id.to_le_bytes(), "")))
        .unwrap();
    assert_eq!(cache.stats().dram_items, 1_000_001);
    clock.set(Duration::from_secs(60));
    eventually(|| cache.stats().dram_items == 1);
    let stats = cache.stats();
    assert_eq!(
        (stats.lost_expired, stats.gets, stats.dram_evictions),
        (1_000_000, 0, 0)
    );
}

#[test]
fn an_idle_cache_wakes_to_reap_a_chain_and_notifies_the_listener() {
    let expired = Arc::new(AtomicU64::new(0));
    let count = expired.clone();
    let builder = dram_only().on_removal(move |removal| {
        count.fetch_add((removal.cause() == Cause::Expired).into(), Relaxed);
    });
    let cache = builder.open().unwrap().blocking();
    cache.insert("k", value(0, 500_000)).unwrap();
    cache.set_ttl("k", Duration::from_millis(50)).unwrap();
    eventually(|| cache.stats().dram_item_bytes == 0);
    assert_eq!(expired.load(Relaxed), 1);
}

#[test]
fn ttls_follow_the_users_clock_which_never_goes_back() {
    let (builder, clock) = TestClock::install(
        dram_only().shards(1).reap_interval(Duration::MAX),
        Duration::ZERO,
    );
    let cache = builder.open().unwrap().blocking();
    cache
        .insert_with_ttl("k", "v", Duration::from_secs(60))
        .unwrap();
    for (now, left) in [(10, Some(50)), (5, Some(50)), (59, Some(1)), (60, None)] {
        clock.set(Duration::from_secs(now));
        assert_eq!(cache.ttl("k").unwrap(), left.map(Duration::from_secs));
    }
}

#[test]
fn resizing_returns_pages_to_the_kernel_and_takes_them_back() {
    in_own_process(|| {
        let before = resident_bytes();
        let cache = dram_only().dram(128 * MIB).open().unwrap().blocking();
        let grown_mibs = || (resident_bytes() - before) / MIB;
        fill(&cache, 160);
        assert!((110..=128).contains(&grown_mibs()), "{}", grown_mibs());
        cache.resize_dram(32 * MIB).unwrap();
        assert!(grown_mibs() <= 32, "{}", grown_mibs());
        fill(&cache, 160);
        assert!(grown_mibs() <= 32 && cache.stats().dram_item_bytes > 20 * MIB);
        cache.resize_dram(128 * MIB).unwrap();
        fill(&cache, 160);
        assert!((110..=128).contains(&grown_mibs()), "{}", grown_mibs());
        assert_fails(
            cache.resize_dram(129 * MIB),
            ErrorKind::Config,
            &["128 MiB"],
        );
        assert_fails(cache.resize_dram(0), ErrorKind::Config, &["at least"]);
    });
}

#[test]
fn items_evicted_by_shrinking_go_to_flash() {
    for (bytes, count) in [(100, 200_000), (1000, 30_000), (5000, 6000), (300_000, 100)] {
        let scratch = Scratch::new();
        let flash = slabtier::Flash::file(scratch.file(), 160 * MIB);
        let builder = dram_only().dram(72 * MIB).flash(flash);
        let cache = builder.open().unwrap().blocking();
        (0..count).for_each(|id| cache.insert(key(id), value(id, bytes)).unwrap());
        assert_eq!(cache.stats().dram_evictions, 0);
        cache.resize_dram(24 * MIB).unwrap();
        let stats = cache.stats();
        assert!(
            stats.dram_evictions > 0 && stats.lost_flash_busy == 0,
            "{stats:?}"
        );
        // Two keys may share a tag on flash, which loses one of them.
        let sample = (0..count).step_by(count.div_ceil(3000));
        let is_kept = |id: usize| {
            cache
                .get(key(id))
                .unwrap()
                .is_some_and(|item| *item == *value(id, bytes))
        };
        let lost = sample.filter(|&id| !is_kept(id)).count();
        assert!(lost <= count.min(3000) / 1000, "{lost} of {bytes} bytes");
    }
}

#[test]
fn under_pressure_the_monitor_gives_memory_up_and_afterwards_takes_it_back() {
    in_own_process(|| {
        let before = proc_status_bytes("VmRSS:");
        let monitor = MemoryMonitor::resident(before + 140 * MIB..=before + 160 * MIB)
            .step_percent(5)
            .max_percent(50)
            .interval(Duration::from_millis(5));
        let cache = dram_only()
            .dram(128 * MIB)
            .memory_monitor(monitor)
            .open()
            .unwrap()
            .blocking();
        fill(&cache, 160);
        let (full_bytes, limit_bytes) = (
            resident_bytes(),
            cache.pool_stats().unwrap().dram_limit_bytes,
        );

        let ballast = std::hint::black_box(vec![1u8; 200 * MIB as usize]);
        eventually(|| resident_bytes() < full_bytes + (200 - 60) * MIB);
        assert!(cache.pool_stats().unwrap().dram_limit_bytes >= limit_bytes - 65 * MIB);
        drop(ballast);
        eventually(|| cache.pool_stats().unwrap().dram_limit_bytes == limit_bytes);
        fill(&cache, 160);
        assert!(resident_bytes() > full_bytes - 4 * MIB);
        cache.close().unwrap();
    });
}

#[test]
fn the_monitor_reads_what_this_host_has_available() {
    let open = |monitor: MemoryMonitor| dram_only().memory_monitor(monitor).open();
    let never_enough = MemoryMonitor::available(u64::MAX..=u64::MAX);
    let cache = open(never_enough.clone().interval(Duration::from_millis(1)))
        .unwrap()
        .blocking();
    eventually(|| cache.pool_stats().unwrap().dram_limit_bytes < 12 * MIB);
    // Closing does not wait for the monitor's next interval.
    open(never_enough.clone().interval(Duration::MAX))
        .unwrap()
        .blocking()
        .close()
        .unwrap();

    let (lower, upper) = (2 * MIB, MIB);
    assert_fails(
        open(MemoryMonitor::available(lower..=upper)),
        ErrorKind::Config,
        &["2 MiB"],
    );
    assert_fails(
        open(never_enough.step_percent(0)),
        ErrorKind::Config,
        &["step_percent"],
    );
}

#[test]
fn the_largest_item_fits_after_a_shrink_and_with_given_classes() {
    for builder in [dram_only(), dram_only().classes([200_000])] {
        let cache = builder.dram(64 * MIB).shards(1).open().unwrap().blocking();
        for mibs in [64, 6] {
            cache.resize_dram(mibs * MIB).unwrap();
            let large = value(0, cache.max_item_bytes() - 1);
            cache.insert("k", &large).unwrap();
            assert!(*cache.get("k").unwrap().unwrap() == *large);
        }
    }
}

#[test]
fn many_chains_that_expire_together_are_freed_whole() {
    let (builder, clock) = TestClock::install(dram_only().dram(96 * MIB).shards(1), Duration::ZERO);
    let cache = builder
        .open()
        .unwrap()
        .blocking()
        .with_ttl(Duration::from_secs(1));
    for id in 0..400 {
        cache.array_extend(key(id), &[0u8; 70_000]).unwrap();
    }
    clock.set(Duration::from_secs(1));
    eventually(|| cache.stats().dram_item_bytes == 0);
}
