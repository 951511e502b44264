//! DRAM in a state directory: when that is full, and on hosts with larger pages than usual.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::fixture::{Draws, Evicted, dram_in, dram_with, find, insert, maintain, request};
use super::{Dram, NoRoom};
use crate::persistence::ShardDir;
use crate::{DramConfig, PageSizes, PoolConfig, PoolId};

const SLAB_BYTES: usize = 16 << 10;
const DEFAULT: PoolId = PoolId::DEFAULT;
const OTHER: PoolId = PoolId(1);

/// A state directory that can be made to act full.
struct Folder {
    path: PathBuf,
    is_full: Arc<AtomicBool>,
}

impl Folder {
    fn new() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let (process, nth) = (std::process::id(), NEXT.fetch_add(1, Relaxed));
        let path = std::env::temp_dir().join(format!("slabtier-space-{process}-{nth}"));
        fs::create_dir(&path).unwrap();
        let is_full = Arc::default();
        Self { path, is_full }
    }

    fn open(&self, config: &DramConfig) -> Dram {
        let dir = ShardDir::new(Arc::new(File::open(&self.path).unwrap()));
        dram_in(config, Some(dir.acting_full_while(self.is_full.clone())))
    }

    fn slab_file_bytes(&self) -> usize {
        self.path.join("slabs").metadata().unwrap().blocks() as usize * 512
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}

fn two_pools() -> DramConfig {
    let mut config = DramConfig::new(4 << 20, SLAB_BYTES);
    config
        .shares
        .pools
        .push(PoolConfig::new(OTHER, "other", 0.5));
    config
}

fn slabs(dram: &Dram) -> [usize; 2] {
    [0, 1].map(|slot| dram.pools[slot].quota().slabs_bytes().div_ceil(SLAB_BYTES))
}

#[test]
fn a_write_fails_for_lack_of_space_only_without_memory_to_use() {
    let folder = Folder::new();
    let (mut dram, mut evicted) = (folder.open(&two_pools()), Evicted::default());
    folder.is_full.store(true, Relaxed);
    let mut write = |dram: &mut Dram, key: &[u8], bytes: usize| {
        insert(dram, key, &vec![0; bytes], &mut evicted)
    };
    assert_eq!(write(&mut dram, b"a", 10), Err(NoRoom::NoSpace));
    folder.is_full.store(false, Relaxed);
    assert_eq!(write(&mut dram, b"a", 16_000), Ok(()));
    folder.is_full.store(true, Relaxed);
    assert_eq!(write(&mut dram, b"b", 10_000), Ok(()));

    let held = dram
        .arena()
        .pin(dram.find(dram.cx.hasher.key(b"b")).unwrap());
    assert_eq!(write(&mut dram, b"c", 10_000), Err(NoRoom::NoSpace));
    drop(held);
    assert_eq!(write(&mut dram, b"c", 10_000), Ok(()));
    dram.validate();
}

#[test]
fn pools_keep_their_slabs_and_rebalance_them_while_there_is_no_space() {
    let folder = Folder::new();
    let mut dram = folder.open(&two_pools());
    for key in 0..500 {
        request(&mut dram, DEFAULT, key, 1000);
        request(&mut dram, OTHER, key, 1000);
    }
    folder.is_full.store(true, Relaxed);
    let before = slabs(&dram);
    for key in 1000..20_000 {
        request(&mut dram, DEFAULT, key, 1000);
        request(&mut dram, OTHER, key, 200);
    }
    maintain(&mut dram);
    let after = slabs(&dram);
    assert!(
        after[0] == before[0] && after[1] + 1 >= before[1],
        "{before:?} {after:?}"
    );
    let kept = (1000..20_000).filter(|&key| find(&dram, OTHER, key).is_some());
    assert!(kept.count() * 250 > before[1] * SLAB_BYTES * 3 / 4);

    folder.is_full.store(false, Relaxed);
    (20_000..23_000).for_each(|key| _ = request(&mut dram, DEFAULT, key, 1000));
    let is_at_limit = !dram.pools[0].quota().has_room_for(SLAB_BYTES);
    assert!(is_at_limit && slabs(&dram)[0] > 2 * before[0]);
    dram.validate();
}

#[test]
fn a_pool_without_slabs_gets_its_minimum_from_the_largest_while_there_is_no_space() {
    let folder = Folder::new();
    let mut dram = folder.open(&two_pools());
    (0..500).for_each(|key| _ = request(&mut dram, DEFAULT, key, 1000));
    folder.is_full.store(true, Relaxed);
    let before = slabs(&dram)[0];
    for key in 1000..3000 {
        request(&mut dram, OTHER, key, [100, 3000][key as usize % 2]);
        request(&mut dram, DEFAULT, key, 1000);
    }
    assert_eq!(slabs(&dram), [before - 2, 2]);
    dram.validate();
}

#[test]
fn shrinking_returns_whole_pages_that_are_larger_than_a_slab_and_harms_no_item() {
    for base_bytes in [64 << 10, 256 << 10] {
        let mut config = DramConfig::new(8 << 20, SLAB_BYTES);
        config.pages = PageSizes {
            base_bytes,
            huge_bytes: None,
        };
        let (folder, mut draws) = (Folder::new(), Draws::default());
        let mut dram = folder.open(&config);
        for kept in [1.0, 0.5, 0.9, 0.6] {
            for _ in 0..20_000 {
                let key = (draws.share() * 20_000.0) as u32;
                request(&mut dram, DEFAULT, key, 300 << (key % 4));
            }
            config.shares.kept = kept;
            dram.set_shares(&config.shares).unwrap();
            maintain(&mut dram);
            let (taken, counted) = (folder.slab_file_bytes(), dram.cx.resident_bytes());
            assert!(
                dram.is_settled() && taken <= counted + 3 * base_bytes,
                "{taken} for {counted}"
            );
            assert!(taken as f64 <= config.bytes as f64 * kept);
        }
    }
}

#[test]
fn huge_pages_of_any_size_are_used_and_charged_only_where_they_are_a_small_share() {
    for (base_bytes, huge_bytes) in [(16 << 10, 32 << 20), (64 << 10, 512 << 20)] {
        let open = |huge_pages: usize| {
            let mut config = DramConfig::new(huge_pages * huge_bytes, 4 << 20);
            config.pages = PageSizes {
                base_bytes,
                huge_bytes: Some(huge_bytes),
            };
            let dram = dram_with(&config);
            let tables_with = |lines: usize| dram.pools[0].table_bytes_for(lines);
            let set_aside = config.bytes - dram.cx.limits.budget_bytes();
            [
                set_aside,
                tables_with(huge_bytes / 256),
                tables_with(huge_bytes / 100),
            ]
            .map(|bytes| bytes / huge_bytes)
        };
        // The default pool has two tables: its index, with lines of 64 bytes, and its ghosts.
        assert_eq!([15, 16, 64].map(open), [[0, 0, 0], [0, 0, 0], [0, 0, 2]]);
    }
}
