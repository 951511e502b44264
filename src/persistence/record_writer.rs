//! Writes a run's records to the state directory and flash, in an order that keeps them true
//! wherever the process is killed:
//!
//! | step | state directory | flash |
//! |---|---|---|
//! | before the shards recover, or after that if they recover from flash alone | the old and new tokens | keeps the old token |
//! | before any call is served | 2. only the new token | 1. the new token |
//! | when the write-once pools change | 1. the new pools | 2. the new pools |
//! | when every shard has saved | 1. closed | 2. closed |

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slabtier_io::Volume;
use slabtier_shards::persistence::{
    Checkpoints, ColdReason, FlashSource, RecoveryContext, RecoveryPlan, RunRecord, SavedPool,
    TierRecovery,
};
use slabtier_shards::{PoolId, Shard, ShardConfig};

use super::flash;
use super::recovery::Recovery;
use super::state_dir::StateDir;
use super::syncer::Syncer;
use crate::runtime::CacheClock;
use crate::transport::lanes::Pending;
use crate::{Error, ErrorKind, Result};

struct WriterState {
    run: RunRecord,
    recovery: Recovery,
    is_running: bool,
    syncer: Option<Syncer>,
    saved_shards: u32,
}

/// Keeps the run record, and collects what the shards recover and save. The cores share it, and
/// dropping the last reference marks the run as closed if every shard has saved.
pub(crate) struct RunRecordWriter {
    pub dir: Option<StateDir>,
    /// The run's clock. The record has its time at opening, and gets it again at closing.
    pub clock: CacheClock,
    volume: Option<Arc<Volume>>,
    plan: RecoveryPlan,
    nonce: u64,
    /// Whether the shards save their state for the next run when they close.
    pub saves_on_close: bool,
    state: Mutex<WriterState>,
}

impl RunRecordWriter {
    /// Starts the new `run`, which inherits from the earlier run in `plan` if there is one.
    pub fn new(
        mut run: RunRecord,
        plan: RecoveryPlan,
        (dir, volume): (Option<StateDir>, Option<Arc<Volume>>),
        clock: CacheClock,
        nonce: u64,
        saves_on_close: bool,
    ) -> Self {
        plan.earlier.iter().for_each(|earlier| run.follow(earlier));
        if let Some(earlier) = plan.earlier.as_ref().filter(|_| plan.flash.is_none()) {
            run.write_once_pools = earlier.write_once_pools.clone();
        }
        run.clock = clock.record();
        let lost_index = match plan.source {
            FlashSource::Checkpoints(reason) => Some(reason),
            FlashSource::StateDir | FlashSource::SavedIndex => None,
        };
        let tier = |cold: Option<ColdReason>| {
            let mut tier = TierRecovery::default();
            tier.cold = cold;
            tier
        };
        let recovery = Recovery {
            was_killed: plan
                .earlier
                .as_ref()
                .is_some_and(|earlier| !earlier.is_closed),
            dram: tier(plan.dram),
            flash: run.has_flash.then(|| tier(plan.flash.or(lost_index))),
        };
        Self {
            saves_on_close: saves_on_close && (dir.is_some() || volume.is_some()),
            dir,
            clock,
            volume,
            plan,
            nonce,
            state: Mutex::new(WriterState {
                run,
                recovery,
                is_running: false,
                syncer: None,
                saved_shards: 0,
            }),
        }
    }

    fn state(&self) -> MutexGuard<'_, WriterState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn hash_seed(&self) -> u64 {
        self.state().run.hash_seed
    }

    /// The run that this one recovers from, if any.
    pub fn earlier(&self) -> Option<&RunRecord> {
        self.plan.earlier.as_ref()
    }

    /// Whether the state directory's files must be removed, because they might pass for the earlier run's.
    pub fn discards_files(&self) -> bool {
        self.plan.source != FlashSource::StateDir
    }

    fn write_to_state_dir(&self, run: &RunRecord, is_durable: bool) -> Result<()> {
        let write = |dir: &StateDir| {
            dir.write_run(run, is_durable)
                .map_err(|cause| dir.unusable(&cause))
        };
        self.dir.as_ref().map_or(Ok(()), write)
    }

    /// Puts the pools in the run record. With a state directory, the record is written before this
    /// returns. If the ids of the `write_once` pools have changed, it is [on its way](Self::flash_record_written)
    /// to flash too.
    pub fn note_pools(
        &self,
        pools: Vec<SavedPool>,
        write_once: Vec<PoolId>,
        next_pool: u32,
    ) -> Result<()> {
        let mut state = self.state();
        let mut run = RunRecord {
            pools,
            next_pool,
            ..state.run.clone()
        };
        if let Some(volume) = self.volume.as_ref().filter(|_| self.saves_on_close) {
            run.set_write_once_pools(write_once);
            if state.syncer.is_none() && !run.write_once_pools.is_empty() {
                let syncer = Syncer::start(volume).map_err(|error| {
                    let message = format!(
                        "no thread can be started to sync flash for a write-once pool: {error}"
                    );
                    Error::new(ErrorKind::Host, message)
                })?;
                state.syncer = Some(syncer);
            }
        }
        // Until the shards have filled its files, the directory must not claim to have the earlier run's.
        if state.is_running || !self.discards_files() {
            // Only a record marked as closed is trusted after a crash of the machine, so only that
            // needs a sync. It is still so marked while this run is opening after a closed one.
            self.write_to_state_dir(&run, run.is_closed)?;
        }
        if state.is_running && run.write_once_pools != state.run.write_once_pools {
            (state.syncer.iter()).for_each(|syncer| syncer.write_record(run.clone()));
        }
        state.run = run;
        Ok(())
    }

    /// Ends once flash has the record that [`note_pools`](Self::note_pools) last sent there, if it has sent any.
    pub fn flash_record_written(&self) -> Option<Pending<()>> {
        self.state().syncer.as_ref().map(Syncer::barrier)
    }

    /// Calls `start` to make shard `number` from its saved state, and adds what it recovered to the
    /// report.
    pub fn resume(
        &self,
        number: usize,
        config: &ShardConfig,
        start: impl FnOnce(&RecoveryContext<'_>) -> io::Result<(Shard, [TierRecovery; 2])>,
    ) -> io::Result<Shard> {
        let run = self.state().run.clone();
        let trusted = self.earlier().map(|_| run.trusted_tokens());
        let slice = self.volume.as_deref().zip(config.flash.as_ref());
        let source = self.plan.flash.is_none().then_some(self.plan.source);
        let has_image = source == Some(FlashSource::SavedIndex);
        let read_image = slice.filter(|_| has_image).and_then(|(volume, config)| {
            let earlier = flash::read_superblock(volume)?;
            Some(move |offset: u64, bytes: &mut [u8]| {
                flash::read_image(volume, (config, &earlier), offset, bytes)
            })
        });
        let has_checkpoints =
            source.is_some() && self.discards_files() && !run.write_once_pools.is_empty();
        let read_device = (slice.filter(|_| has_checkpoints))
            .and_then(|(volume, _)| volume.with_old_label())
            .map(|volume| move |offset: u64, bytes: &mut [u8]| flash::read(&volume, offset, bytes));
        let (shard, [dram, flash]) = start(&RecoveryContext {
            dir: self.dir.as_ref().map(|dir| dir.files.of_shard(number)),
            trusted: trusted.as_ref().map_or(&[], |tokens| tokens),
            token: run.token,
            nonce: self.nonce,
            slice_id: slice.map_or(0, |(volume, config)| flash::slice_id(volume, config)),
            image: read_image.as_ref().map(|read| read as _),
            checkpoints: read_device.as_ref().map(|read| Checkpoints {
                read,
                pools: &run.write_once_pools,
            }),
            first_serial: run.first_serial,
        })?;
        let recovery = &mut self.state().recovery;
        let totals = [&mut recovery.dram].into_iter().chain(&mut recovery.flash);
        for (total, tier) in totals.zip([dram, flash]) {
            total.items += tier.items;
            total.cold = total.cold.or(tier.cold);
        }
        Ok(shard)
    }

    /// Records that calls may be served from now on, and returns what was recovered.
    pub fn start_running(
        &self,
        flash_error: impl FnOnce(io::Error) -> crate::Error,
    ) -> Result<Recovery> {
        let WriterState {
            run,
            recovery,
            is_running,
            ..
        } = &mut *self.state();
        if self.discards_files() {
            self.write_to_state_dir(run, run.is_closed)?;
        }
        (run.earlier_token, run.is_closed, *is_running) = (run.token, false, true);
        let write = |volume: &Arc<Volume>| flash::write_run(volume, run);
        self.volume
            .as_ref()
            .map_or(Ok(()), write)
            .map_err(flash_error)?;
        self.write_to_state_dir(run, true)?;
        self.dir.iter().for_each(StateDir::keep);
        self.volume.iter().for_each(|volume| volume.keep());
        if self
            .earlier()
            .is_some_and(|earlier| earlier.is_closed && recovery.dram.items < earlier.items[0])
        {
            recovery.dram.cold.get_or_insert(ColdReason::Damaged);
        }
        let is_expected = |tier: &TierRecovery| {
            matches!(
                tier.cold,
                None | Some(ColdReason::New | ColdReason::NotKept)
            )
        };
        match is_expected(&recovery.dram) && recovery.flash.iter().all(is_expected) {
            true => tracing::info!("{recovery}"),
            false => tracing::warn!("{recovery}"),
        }
        Ok(recovery.clone())
    }

    /// Saves `shard`, which has finished closing. `items` has its item counts in DRAM and on flash.
    pub fn save(&self, shard: &mut Shard, config: &ShardConfig, items: [u64; 2]) {
        let slice = self.volume.as_deref().zip(config.flash.as_ref());
        let write_image = |offset: u64, bytes: &[u8]| {
            slice.map_or(Ok(()), |(volume, config)| {
                flash::write_image(volume, config, offset, bytes)
            })
        };
        // The next run can detect a missing flash index, but not files that were left unsynced.
        if let Err(error) = shard.save_flash_index(write_image) {
            tracing::warn!(%error, "a shard's flash index could not be saved, and may start empty");
        }
        if let Err(error) = shard.sync_files() {
            return tracing::warn!(%error, "a shard could not be saved, and may start empty");
        }
        let mut state = self.state();
        state.saved_shards += 1;
        (0..2).for_each(|tier| state.run.items[tier] += items[tier]);
    }
}

impl Drop for RunRecordWriter {
    fn drop(&mut self) {
        let WriterState {
            run,
            saved_shards,
            syncer,
            ..
        } = &mut *self.state();
        if *saved_shards < run.shards {
            return;
        }
        syncer.take().into_iter().for_each(Syncer::join);
        run.has_index_copy = run.has_state_dir && run.has_flash;
        (run.is_closed, run.clock) = (true, self.clock.record());
        // Sync flash first. A closed state directory is trusted after a crash of the machine, so
        // flash must by then hold everything that the directory's tables refer to.
        let closed = (self.volume.as_deref().map_or(Ok(()), Volume::sync))
            .and_then(|()| {
                self.dir
                    .as_ref()
                    .map_or(Ok(()), |dir| dir.write_run(run, true))
            })
            .and_then(|()| {
                self.volume
                    .as_deref()
                    .map_or(Ok(()), |volume| flash::write_run(volume, run))
            });
        if let Err(error) = closed {
            tracing::warn!(%error, "the cache could not be marked as closed, and may start empty");
        }
    }
}
