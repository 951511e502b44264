//! Ending a run's process and starting another: by a close, a kill, or a crash of the machine.
//!
//! A kill here comes between two steps of a shard. Kills within a step are for the store's own
//! tests, and for those that kill a real process.

use std::cmp::Ordering;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slabtier_io::sim::{Condition, SECTOR_BYTES};
use slabtier_shards::persistence::{
    Checkpoints, ColdReason, FlashSource, FoundRecord, RecoveryContext, RecoveryPlan, RunRecord,
    ShardDir,
};
use slabtier_shards::{Closing, KeyHasher, PoolConfig, PoolId, Shard, ShardConfig};
use tempfile::TempDir;

use crate::fixture::Fixture;
use crate::machine::tiny_config;
use crate::ops::Op;
use crate::report::Path;
use crate::world::{Client, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum End {
    Close,
    Kill,
    /// A kill that also loses any of the writes since the disk was last synced.
    Crash,
}

/// What outlasts a process, besides the disk's engines.
pub struct SavedState {
    state_dir: Option<TempDir>,
    /// A reboot has emptied the state directory.
    is_emptied: bool,
    /// The state directory has no space for another slab.
    pub is_full: Arc<AtomicBool>,
    /// The record of the last run, which both the state directory and flash have.
    run: Option<RunRecord>,
    images: Vec<Vec<u8>>,
    synced_disk: Vec<u8>,
    boots: u64,
}

impl SavedState {
    pub fn new(has_state_dir: bool) -> Self {
        Self {
            state_dir: has_state_dir.then(folder_in_memory),
            is_emptied: false,
            is_full: Arc::default(),
            run: None,
            images: Vec::new(),
            synced_disk: Vec::new(),
            boots: 0,
        }
    }
}

fn folder_in_memory() -> TempDir {
    (tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())).unwrap()
}

fn dir_in(folder: &TempDir) -> ShardDir {
    ShardDir::new(Arc::new(std::fs::File::open(folder).unwrap()))
}

fn reader_of(saved: &[u8]) -> impl Fn(u64, &mut [u8]) -> io::Result<()> {
    |offset, bytes| {
        let part = saved.get(offset as usize..offset as usize + bytes.len());
        bytes.copy_from_slice(part.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }
}

impl World {
    fn write_once_pools(&self) -> Vec<PoolId> {
        let pools = self.shares().pools.into_iter();
        pools
            .filter(|pool| pool.is_write_once)
            .map(|pool| pool.id)
            .collect()
    }

    /// Starts the shards from what remains. Returns where their flash indexes come from if they go on from an
    /// earlier run, and whether any lost its flash.
    pub fn start(&mut self) -> (Option<FlashSource>, bool) {
        let write_once_pools = self.write_once_pools();
        let mut config = self.scenario.config.clone();
        config.dram.shares = self.shares();
        let (saved_state, token) = (&mut self.saved_state, self.rng.u64(..));
        let mut run = RunRecord {
            token,
            earlier_token: token,
            has_state_dir: saved_state.state_dir.is_some(),
            has_flash: true,
            boot_digest: saved_state.boots,
            ..RunRecord::default()
        };
        let flash = saved_state
            .run
            .take()
            .map_or(FoundRecord::Missing, FoundRecord::Valid);
        let is_emptied = std::mem::take(&mut saved_state.is_emptied);
        let state = match saved_state.state_dir {
            None => FoundRecord::Unused,
            Some(_) if is_emptied => FoundRecord::Missing,
            Some(_) => flash.clone(),
        };
        let RecoveryPlan {
            earlier, source, ..
        } = RecoveryPlan::of(&run, &state, &flash);
        let source = earlier.as_ref().map(|_| source);
        flash
            .valid()
            .into_iter()
            .for_each(|last| run.skip_serials_of(last));
        if let Some(earlier) = &earlier {
            run.follow(earlier);
            run.write_once_pools = earlier.write_once_pools.clone();
        }
        run.set_write_once_pools(write_once_pools);
        if is_emptied || source.is_some_and(|source| source != FlashSource::StateDir) {
            (saved_state.state_dir.iter_mut()).for_each(|folder| *folder = folder_in_memory());
        }

        // A cache does not open in a full directory.
        saved_state.is_full.store(false, Relaxed);
        let dir = (saved_state.state_dir.as_ref())
            .map(|folder| dir_in(folder).acting_full_while(saved_state.is_full.clone()));
        let (trusted, images) = (
            run.trusted_tokens(),
            std::mem::take(&mut saved_state.images),
        );
        saved_state.synced_disk = self.machine.disk.with_bytes(|bytes| bytes.to_vec());
        let read_disk = reader_of(&saved_state.synced_disk);
        let readers: Vec<_> = images
            .iter()
            .filter(|_| source == Some(FlashSource::SavedIndex))
            .map(|image| reader_of(image))
            .collect();
        let recovered = self.machine.start(&config, |shard| RecoveryContext {
            dir: dir.as_ref().map(|dir| dir.of_shard(shard)),
            trusted: &trusted[..earlier.as_ref().map_or(0, |_| 2)],
            token,
            nonce: token.rotate_left(7),
            slice_id: shard as u64,
            image: readers.get(shard).map(|read| read as _),
            checkpoints: matches!(source, Some(FlashSource::Checkpoints(_))).then_some(
                Checkpoints {
                    read: &read_disk,
                    pools: &run.write_once_pools,
                },
            ),
            first_serial: run.first_serial,
        });
        (run.earlier_token, run.is_closed) = (token, false);
        saved_state.run = Some(run);
        self.machine.shards.iter().for_each(Shard::validate);
        for [dram, flash] in &recovered {
            match source {
                Some(FlashSource::StateDir) => {
                    assert!(
                        dram.cold.is_none_or(|reason| reason == ColdReason::Changed),
                        "{dram:?}"
                    );
                    assert_ne!(flash.cold, Some(ColdReason::Damaged));
                }
                Some(FlashSource::SavedIndex) => assert!(
                    flash.cold != Some(ColdReason::Damaged) || images.iter().any(Vec::is_empty)
                ),
                _ => assert_eq!(dram.items, 0),
            }
        }
        (
            source,
            recovered.iter().any(|[_, flash]| flash.cold.is_some()),
        )
    }

    /// Fills the state directory's file system, or more often frees it.
    pub fn change_state_dir_space(&mut self) {
        let is_full = self.rng.u8(..3) == 0;
        self.trace(format_args!("the state directory is full: {is_full}"));
        self.saved_state.is_full.store(is_full, Relaxed);
    }

    /// Closes the shards. A read that ends meanwhile brings its item into DRAM, and closing may take it out
    /// again, so such keys are added to `was_in_dram` as they come.
    fn close(&mut self, was_in_dram: &mut [bool]) {
        self.machine.disk.set_condition(Condition::Healthy);
        self.machine.starve_flusher(0);
        self.machine
            .shards
            .iter_mut()
            .for_each(|shard| shard.start_closing());
        for steps in 0.. {
            assert!(steps < 100_000, "closing hangs on a healthy disk");
            let mut is_done = true;
            for number in 0..self.machine.shards.len() {
                self.machine.poll_shard(number);
                while self.machine.shards[number].next_answer().is_some() {
                    for (key, was_in_dram) in was_in_dram.iter_mut().enumerate() {
                        *was_in_dram |= self.is_in_dram(key);
                    }
                }
                is_done &= self.machine.shards[number].close_step() == Closing::Done;
                self.read_journal(number, None);
            }
            if is_done {
                break;
            }
            self.machine.poll_flusher();
            while let Some(number) = self.machine.return_job() {
                self.read_journal(number, None);
            }
        }
        for shard in &mut self.machine.shards {
            let mut image = Vec::new();
            let saved = shard.save_flash_index(|offset, bytes| {
                assert_eq!(offset, image.len() as u64);
                io::Write::write_all(&mut image, bytes)
            });
            assert!(saved.is_ok() || self.scenario.has_faults, "{saved:?}");
            shard.sync_files().unwrap();
            self.saved_state.images.push(image);
        }
        let run = self.saved_state.run.as_mut().unwrap();
        (run.is_closed, run.has_index_copy) = (true, run.has_state_dir);
    }

    fn lose_unsynced_writes(&mut self) {
        self.saved_state.boots += 1;
        self.machine.disk.with_bytes(|bytes| {
            let sectors = bytes
                .chunks_mut(SECTOR_BYTES)
                .zip(self.saved_state.synced_disk.chunks(SECTOR_BYTES));
            sectors
                .filter(|_| self.rng.bool())
                .for_each(|(now, synced)| now.copy_from_slice(synced));
        });
    }

    pub fn restart(&mut self) {
        let end = crate::scenario::pick(
            &mut self.rng,
            [
                End::Close,
                End::Close,
                End::Kill,
                End::Kill,
                End::Kill,
                End::Crash,
            ],
        );
        self.model.step += 1;
        self.trace(format_args!("{end:?}"));
        self.clients.fill_with(|| Client::Idle);
        self.drop_held_items();
        let in_dram = |world: &Self| -> Vec<bool> {
            (0..world.scenario.keys)
                .map(|key| world.is_in_dram(key))
                .collect()
        };
        let (mut was_in_dram, has_state_dir) =
            (in_dram(self), self.saved_state.state_dir.is_some());
        self.model.end_process();
        let write_once_pools = self.write_once_pools();
        let has_checkpoints = !write_once_pools.is_empty();
        (self.saved_state.run.as_mut().unwrap()).set_write_once_pools(write_once_pools);
        if end == End::Close {
            self.close(&mut was_in_dram);
        }
        let before = in_dram(self);
        self.report.count_stats(&self.machine.stats());
        self.machine.stop();
        if end == End::Crash {
            self.lose_unsynced_writes();
        }
        self.saved_state.is_emptied = has_state_dir && self.rng.u8(..4) == 0;
        let keeps_dram = has_state_dir && !self.saved_state.is_emptied;

        let size_change = match self.rng.u8(..3) {
            0 => crate::flash_setup::resize(
                self.scenario.config.flash.as_mut().unwrap(),
                &mut self.rng,
            ),
            _ => Ordering::Equal,
        };
        let (source, has_lost_flash) = self.start();
        let is_restored = matches!(source, Some(FlashSource::Checkpoints(_)));
        let is_warm = source.is_some() && !is_restored;
        assert_eq!(is_restored, !is_warm && has_checkpoints);
        match size_change {
            Ordering::Greater if is_warm => self.report.count(Path::Grown),
            Ordering::Less if is_warm => self.report.count(Path::Shrunk),
            _ => {}
        }
        // Only less flash excuses a miss. More must keep every item.
        let has_lost_flash = has_lost_flash || size_change.is_lt();
        assert_eq!(
            is_warm,
            end == End::Close || (end == End::Kill && keeps_dram)
        );
        let after = in_dram(self);
        if is_warm && keeps_dram {
            // A kill costs each shard the hash that it last wrote.
            let lost = (0..before.len()).filter(|&key| before[key] && !after[key]);
            let hashes: std::collections::BTreeSet<_> =
                lost.map(|key| self.keys.route(key).1.hash).collect();
            assert!(hashes.len() <= usize::from(end == End::Kill) * self.scenario.shards);
        }
        for (key, was_in_dram) in was_in_dram.into_iter().enumerate() {
            if is_restored && self.is_write_once(key) {
                self.model.doubt(key);
            } else if !is_warm {
                self.model.change(key, None);
            } else if end == End::Kill || has_lost_flash || (was_in_dram && !keeps_dram) {
                self.model.excuse(key);
            }
        }
        if end == End::Kill || has_lost_flash || !keeps_dram {
            self.model.excuse_pieces();
        }
        self.report.count(match (end, is_warm) {
            (End::Close, _) if has_state_dir && !keeps_dram => Path::Rebooted,
            (End::Close, _) => Path::Closed,
            (_, true) => Path::Killed,
            (_, false) => Path::StartedCold,
        });
        if is_restored {
            // A checkpoint can list an entry that has been overwritten since, or that a crash has kept from the
            // disk. To the shard that is a fault of the disk.
            self.scenario.has_faults = true;
            self.recall_items();
        }
    }

    /// Finds out what each key of a write-once pool has after a restart from checkpoints.
    fn recall_items(&mut self) {
        self.machine.disk.set_condition(Condition::Healthy);
        for key in 0..self.scenario.keys {
            if self.is_served(key) && self.is_write_once(key) {
                self.attempt(0, self.new_call(key, Op::Recall));
                self.settle();
            }
        }
    }
}

pub fn kill_and_start(fixture: &mut Fixture, config: &ShardConfig, folder: &TempDir) {
    fixture.machine.stop();
    let dir = Some(dir_in(folder).of_shard(0));
    fixture.machine.start(config, |_| RecoveryContext {
        dir: dir.clone(),
        trusted: &[1],
        token: 1,
        ..RecoveryContext::default()
    });
}

#[test]
fn a_kill_before_room_is_made_for_new_pools_costs_no_item() {
    let (folder, mut config) = (tempfile::tempdir().unwrap(), tiny_config());
    config.flash = None;
    let mut fixture = Fixture::with_config(&config, KeyHasher::new(1));
    kill_and_start(&mut fixture, &config, &folder);
    (0..300).for_each(|id| fixture.insert(&id.to_string(), &[0; 900]));
    let full = fixture.stats();
    let pools = [1, 2].map(|id| PoolConfig::new(PoolId(id), &id.to_string(), 0.1));
    config.dram.shares.pools.extend(pools);
    kill_and_start(&mut fixture, &config, &folder);
    assert_eq!(fixture.stats().dram_items, full.dram_items);
    assert!(fixture.stats().dram_bytes > config.dram.bytes as u64);
    while fixture.machine.shards[0].maintain() {}
    assert!(fixture.stats().dram_bytes <= config.dram.bytes as u64);
}

#[test]
fn what_was_staged_for_flash_outlasts_kills_unless_its_copy_is_damaged() {
    let folder = tempfile::tempdir().unwrap();

    let mut config = tiny_config();
    (config.dram.max_items, config.journal) = (1, false);
    let mut fixture = Fixture::with_config(&config, KeyHasher::new(1));
    let restart = |fixture: &mut Fixture| kill_and_start(fixture, &config, &folder);
    restart(&mut fixture);
    for (key, value) in [
        ("kept", "old"),
        ("gone", "old"),
        ("hurt", "xyz"),
        ("kept", "new"),
    ] {
        fixture.insert(key, value.as_bytes());
        fixture.evict();
    }
    fixture.remove("gone");
    restart(&mut fixture);
    let path = folder.path().join("shard-0.staged-0");
    let mut bytes = std::fs::read(&path).unwrap();
    bytes
        .iter_mut()
        .filter(|byte| **byte == b'y')
        .for_each(|byte| *byte ^= 1);
    std::fs::write(path, bytes).unwrap();
    restart(&mut fixture);
    assert_eq!(fixture.stats().flash_bytes_written, 0);
    assert_eq!(
        ["kept", "gone", "hurt"].map(|key| fixture.get(key)),
        [Some(b"new".to_vec()), None, None]
    );
}
