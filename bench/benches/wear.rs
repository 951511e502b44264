//! Measures what flash costs in bytes written, in DRAM and in reads, after it is filled twice.
//!
//! `cargo bench -p slabtier-bench --bench wear [-- FLASH_MIB]`
//!
//! Reads per hit are a little under one, since some items are still in a buffer.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use slabtier::{Cache, EngineStats, Engines, Flash, MIB, Stats};
use slabtier_bench::microbench::{
    KEY_BYTES, ScratchFile, args, kernel_bytes_written, key, on_first_shard, share,
};

const SMALL_VALUE_BYTES: usize = 100;
const DEFAULT_FLASH_MIB: u64 = 256;
/// DRAM holds only this many items, so that nearly all are on flash.
const DRAM_ITEMS: u64 = 1000;
const PROBES: u64 = 20_000;

struct WearTest {
    cache: Cache,
    value_bytes: usize,
}

impl WearTest {
    fn engine(&self) -> EngineStats {
        let pair = self.cache.stats().flash_pairs.remove(0);
        match self.value_bytes == SMALL_VALUE_BYTES {
            true => pair.small,
            false => pair.large,
        }
    }

    fn insert(&self, ids: Range<u64>) -> Result<()> {
        let value = vec![7; self.value_bytes];
        on_first_shard(&self.cache, async move |local| {
            for id in ids {
                local.insert(key(id), &value).await?;
            }
            Ok(local.flush().await?)
        })
    }

    /// The counters before `act`, and after `act` and the writes that it queued have finished.
    fn stats_around(&self, act: impl FnOnce() -> slabtier::Result<()>) -> Result<[Stats; 2]> {
        let before = self.cache.stats();
        act()?;
        self.cache.blocking().flush()?;
        Ok([before, self.cache.stats()])
    }

    /// The flash reads for each hit, among the keys that flash may still have. The newest is `end -
    /// 1`.
    fn reads_per_hit(&self, end: u64) -> Result<f64> {
        let (items, mut reads, mut hits) = (self.engine().items, 0, 0);
        for id in (end - items..end - DRAM_ITEMS).step_by(items.div_ceil(PROBES) as usize) {
            let before = self.cache.stats();
            let item = self.cache.blocking().peek(key(id))?;
            if item.is_some() {
                reads += self.cache.stats().flash_reads - before.flash_reads;
                hits += 1;
            }
        }
        Ok(share(reads, hits))
    }

    /// Transfers for each get, and for each remove, of keys from `first`, which were never stored.
    fn transfers_per_absent_key(&self, first: u64) -> Result<[f64; 2]> {
        let (plain, keys) = (self.cache.blocking(), (first..first + PROBES).map(key));
        let gets = self.stats_around(|| plain.get_many(keys.clone()).map(drop))?;
        let removes = self.stats_around(|| plain.remove_many(keys))?;
        let transfers = |stats: &Stats| stats.flash_reads + stats.flash_writes;
        Ok([gets, removes]
            .map(|[before, after]| share(transfers(&after) - transfers(&before), PROBES)))
    }
}

fn measure(name: &str, flash_bytes: u64, value_bytes: usize, engines: Engines) -> Result<()> {
    let scratch = ScratchFile::create()?;
    let flash = Flash::file(scratch.path(), flash_bytes).wait_when_busy(true);
    let cache = Cache::builder()
        .warm_restart(false)
        .dram((flash_bytes / 32).max(16 * MIB))
        .shards(1)
        .max_items(DRAM_ITEMS)
        .flash(flash.engines(engines))
        .open()
        .with_context(|| format!("cannot open a cache on {}", scratch.describe()))?;
    let test = WearTest { cache, value_bytes };
    let fill = test.engine().max_capacity_bytes / (KEY_BYTES + value_bytes) as u64;
    test.insert(0..2 * fill)?;

    let (before, kernel_before) = (test.engine(), kernel_bytes_written()?);
    test.insert(2 * fill..3 * fill)?;
    let (after, kernel_after) = (test.engine(), kernel_bytes_written()?);
    let admitted = after.bytes_admitted - before.bytes_admitted;
    ensure!(
        after.items_admitted - before.items_admitted == fill,
        "items were dropped"
    );

    let pair = &test.cache.stats().flash_pairs[0];
    let both_indexes = pair.small.index_bytes + pair.large.index_bytes;
    let reads_per_hit = test.reads_per_hit(3 * fill)?;
    let [gets, removes] = test.transfers_per_absent_key(3 * fill)?;
    println!(
        "{name:<24}{:>7.2}{:>8.2}{:>9}{:>8.2}{:>8.2}{:>9}{reads_per_hit:>8.4}{:>8.1}%{:>8.1}%",
        share(after.bytes_written - before.bytes_written, admitted),
        share(kernel_after - kernel_before, admitted),
        after.items,
        share(after.index_bytes, after.items),
        share(both_indexes, after.items),
        after.buffer_bytes >> 10,
        100.0 * gets,
        100.0 * removes,
    );
    Ok(test.cache.blocking().close()?)
}

/// foyer's block engine with its default settings, except for the size of a block.
#[cfg(feature = "peers")]
async fn measure_foyer(flash_bytes: u64, value_bytes: usize) -> Result<()> {
    use foyer::{
        BlockEngineConfig, DeviceBuilder, FileDeviceBuilder, HybridCache, HybridCacheBuilder,
        HybridCachePolicy, RecoverMode,
    };

    let scratch = ScratchFile::create()?;
    let device = FileDeviceBuilder::new(scratch.path())
        .with_capacity(flash_bytes as usize)
        .with_direct(true)
        .build()?;
    let blocks =
        BlockEngineConfig::new(device).with_block_size((flash_bytes / 32).min(16 * MIB) as usize);
    let cache: HybridCache<Vec<u8>, Vec<u8>> = HybridCacheBuilder::new()
        .with_policy(HybridCachePolicy::WriteOnInsertion)
        .with_flush_on_close(false)
        .memory(DRAM_ITEMS as usize)
        .storage()
        .with_engine_config(blocks)
        .with_recover_mode(RecoverMode::None)
        .build()
        .await?;
    let written = || cache.statistics().disk_write_bytes() as u64;
    let mut items = 0;
    let mut write_until = async |bytes: u64| {
        while written() < bytes {
            // foyer drops the items that it cannot queue, so insert a few at a time.
            for id in items..items + 256 {
                cache.insert(key(id).to_vec(), vec![7; value_bytes]);
            }
            items += 256;
            cache.storage().wait().await;
        }
        anyhow::Ok([
            items * (KEY_BYTES + value_bytes) as u64,
            written(),
            kernel_bytes_written()?,
        ])
    };
    let before = write_until(2 * flash_bytes).await?;
    let after = write_until(3 * flash_bytes).await?;
    let [admitted, own, kernel] = [0, 1, 2].map(|nth| after[nth] - before[nth]);
    let name = format!("foyer, {value_bytes} B");
    println!(
        "{name:<24}{:>7.2}{:>8.2}",
        share(own, admitted),
        share(kernel, admitted)
    );
    Ok(cache.close().await?)
}

fn main() -> Result<()> {
    let given = args().into_iter().find(|arg| !arg.starts_with('-'));
    let flash_mib = given.map_or(Ok(DEFAULT_FLASH_MIB), |mib| mib.parse());
    let flash_bytes = flash_mib.context("the argument is the size of flash in MiB")? * MIB;
    println!(
        "{:24}{:>15}{:>9}{:>16}{:>9}{:>8}{:>18}",
        "", "amplification", "items", "index B/item", "buffers", "reads", "I/O if absent"
    );
    println!(
        "{:24}{:>7}{:>8}{:>9}{:>8}{:>8}{:>9}{:>8}{:>9}{:>9}",
        "", "own", "kernel", "", "engine", "both", "KiB", "per hit", "get", "remove"
    );

    measure(
        "100 B, defaults",
        flash_bytes,
        SMALL_VALUE_BYTES,
        Engines::new(),
    )?;
    for percent in [0, 5, 10, 30] {
        let (name, engines) = (
            format!("100 B, {percent}% log"),
            Engines::new().log_percent(percent),
        );
        measure(&name, flash_bytes, SMALL_VALUE_BYTES, engines)?;
    }
    for value_bytes in [8000, 8192] {
        measure(
            &format!("{value_bytes} B, defaults"),
            flash_bytes,
            value_bytes,
            Engines::new(),
        )?;
    }
    #[cfg(feature = "peers")]
    for value_bytes in [SMALL_VALUE_BYTES, 8000, 8192] {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        runtime.block_on(measure_foyer(flash_bytes, value_bytes))?;
    }
    Ok(())
}
