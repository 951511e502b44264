//! The writer of a run's records. Whatever instruction the process dies at, they say nothing untrue:
//!
//! | step | state directory | flash |
//! |---|---|---|
//! | before the shards recover | both tokens | the old token |
//! | before any call is served | the new token, second | the new token, first |
//! | when every shard has saved | closed, first | closed, second |

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slabtier_io::Volume;
use slabtier_shards::persistence::{ColdReason, Resume, Run, SavedPool, TierRecovery, Verdict};
use slabtier_shards::{Shard, ShardConfig};

use super::{Recovery, StateDir, flash};
use crate::Result;

struct State {
    run: Run,
    recovery: Recovery,
    saved_shards: u32,
}

/// Each of a cache's cores has a share in this, and the last to end marks the run as closed.
pub(crate) struct RunRecordWriter {
    pub dir: Option<StateDir>,
    volume: Option<Arc<Volume>>,
    verdict: Verdict,
    nonce: u64,
    /// Whether anything is kept for the next run.
    pub is_keeping: bool,
    state: Mutex<State>,
}

impl RunRecordWriter {
    /// For `run`, which is yet to take anything from the one that `verdict` names.
    pub fn new(
        mut run: Run,
        verdict: Verdict,
        (dir, volume): (Option<StateDir>, Option<Arc<Volume>>),
        nonce: u64,
        is_keeping: bool,
    ) -> Self {
        verdict
            .earlier
            .iter()
            .for_each(|earlier| run.follow(earlier));
        let tier = |cold: Option<ColdReason>| {
            let mut tier = TierRecovery::default();
            tier.cold = cold;
            tier
        };
        let recovery = Recovery {
            was_killed: verdict
                .earlier
                .as_ref()
                .is_some_and(|earlier| !earlier.is_closed),
            dram: tier(verdict.dram),
            flash: run.has_flash.then(|| tier(verdict.flash)),
        };
        let saved_shards = 0;
        Self {
            is_keeping: is_keeping && (dir.is_some() || volume.is_some()),
            dir,
            volume,
            verdict,
            nonce,
            state: Mutex::new(State {
                run,
                recovery,
                saved_shards,
            }),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn hash_seed(&self) -> u64 {
        self.state().run.hash_seed
    }

    pub fn earlier(&self) -> Option<&Run> {
        self.verdict.earlier.as_ref()
    }

    fn write_state(&self, run: &Run, must_last: bool) -> Result<()> {
        let write = |dir: &StateDir| {
            dir.write_run(run, must_last)
                .map_err(|cause| dir.unusable(&cause))
        };
        self.dir.as_ref().map_or(Ok(()), write)
    }

    /// Notes the pools. With a state directory they are on record when this returns.
    pub fn note_pools(&self, pools: Vec<SavedPool>, next_pool: u32) -> Result<()> {
        let mut state = self.state();
        let run = Run {
            pools,
            next_pool,
            ..state.run.clone()
        };
        // Only a closed run is trusted after a crash of the machine, and that is one still opening.
        self.write_state(&run, run.is_closed)?;
        state.run = run;
        Ok(())
    }

    /// Has `start` make the shard with `number` from what there is for it.
    pub fn resume(
        &self,
        number: usize,
        config: &ShardConfig,
        start: impl FnOnce(&Resume<'_>) -> io::Result<(Shard, [TierRecovery; 2])>,
    ) -> io::Result<Shard> {
        let run = self.state().run.clone();
        let trusted = self.earlier().map(|_| run.trusted_tokens());
        let slice = self.volume.as_deref().zip(config.flash.as_ref());
        let has_image = self.verdict.flash.is_none()
            && self.earlier().is_some_and(|earlier| !earlier.has_state_dir);
        let read_image = slice.filter(|_| has_image).map(|(volume, config)| {
            move |bytes: &mut [u8]| flash::read(volume, config.image_offset(), bytes)
        });
        let (shard, [dram, flash]) = start(&Resume {
            home: self.dir.as_ref().map(|dir| dir.home.of_shard(number)),
            trusted: trusted.as_ref().map_or(&[], |tokens| tokens),
            token: run.token,
            nonce: self.nonce,
            slice_id: slice.map_or(0, |(volume, config)| flash::slice_id(volume, config)),
            image: read_image.as_ref().map(|read| read as _),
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

    /// Puts on record that calls may be served from now on, and returns what was recovered.
    pub fn start_running(
        &self,
        flash_error: impl FnOnce(io::Error) -> crate::Error,
    ) -> Result<Recovery> {
        let State { run, recovery, .. } = &mut *self.state();
        (run.earlier_token, run.is_closed) = (run.token, false);
        let write = |volume: &Arc<Volume>| flash::write_run(volume, run);
        self.volume
            .as_ref()
            .map_or(Ok(()), write)
            .map_err(flash_error)?;
        self.write_state(run, true)?;
        self.dir.iter().for_each(StateDir::keep);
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

    /// Keeps what `shard`, which has finished closing, holds.
    pub fn save(&self, shard: &mut Shard, config: &ShardConfig, items: [u64; 2]) {
        let slice = self.volume.as_deref().zip(config.flash.as_ref());
        let write_image = |bytes: &[u8]| {
            slice.map_or(Ok(()), |(volume, config)| {
                flash::write(volume, config.image_offset(), bytes)
            })
        };
        if let Err(error) = shard.save(write_image) {
            tracing::warn!(%error, "a shard could not be saved, and may start empty");
            // An index that is missing from flash shows it. Files that are not synced do not.
            if self.dir.is_some() {
                return;
            }
        }
        let mut state = self.state();
        state.saved_shards += 1;
        (0..2).for_each(|tier| state.run.items[tier] += items[tier]);
    }
}

impl Drop for RunRecordWriter {
    fn drop(&mut self) {
        let State {
            run, saved_shards, ..
        } = &mut *self.state();
        if *saved_shards < run.shards {
            return;
        }
        run.is_closed = true;
        // Flash must hold all that the state says it does, before that is trusted after a crash.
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
