//! Opening a shard with what an earlier run left, and closing it so that the next run finds as much as possible.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use slabtier_io::Device;

use super::clear::Clearer;
use super::hits::HitCollector;
use super::state::Shard;
use crate::admission::AdmissionController;
use crate::clock::Clock;
use crate::compact::CompactSets;
use crate::config::ShardConfig;
use crate::dram::{Dram, EvictionSink, NoRoom, ShutdownFlush, Victim};
use crate::events::ShardEvents;
use crate::flash::Flash;
use crate::item::key::KeyHasher;
use crate::persistence::{RecoveryContext, TierRecovery};
use crate::stats::Counters;
use crate::tiers::{LowerTier, Tiers, is_expired};

/// How far closing has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closing {
    /// There is more to do at once.
    Busy,
    /// There is more to do when a job or a read has finished.
    Waiting,
    /// Everything that will reach the device has reached it.
    Done,
}

/// Writes DRAM's items to flash at close. Admission is not asked, since nothing else will keep the items.
struct ClosingSink<'a> {
    flash: &'a mut Flash,
    clock: &'a dyn Clock,
}

impl EvictionSink for ClosingSink<'_> {
    fn spill(&mut self, victim: &Victim<'_>) -> bool {
        let Victim {
            hash,
            record,
            is_clean,
            ..
        } = victim;
        is_expired(record.meta.expiry, self.clock)
            || self.flash.insert_at_close(*hash, record, *is_clean)
    }
}

impl Shard {
    /// Opens a shard, recovering what `resume` offers, and reports what its DRAM and its flash start with.
    /// The shard has flash if it is given both a flash configuration and a `device`.
    pub fn resume(
        config: &ShardConfig,
        hasher: KeyHasher,
        clock: Rc<dyn Clock>,
        counters: Arc<Counters>,
        device: Option<Box<dyn Device>>,
        resume: &RecoveryContext<'_>,
    ) -> io::Result<(Self, [TierRecovery; 2])> {
        let events = Rc::new(ShardEvents::new(
            counters,
            config.journal,
            config.listener.clone(),
        ));
        events.set_silent(true);
        let flash = (config.flash.as_ref().zip(device)).map(|(config, device)| {
            Flash::open(
                config,
                device,
                hasher,
                clock.clone(),
                events.clone(),
                resume,
            )
        });
        let (mut flash, flash_cold) = flash.transpose()?.unzip();
        (flash.iter_mut()).for_each(|flash| flash.set_pools(&config.dram.shares.pools));
        let is_flash_warm = flash_cold == Some(None);
        let (mut dram, dram_cold) =
            Dram::open(&config.dram, hasher, events.clone(), resume, is_flash_warm)?;
        (flash.iter()).for_each(|flash| _ = flash.settle_memory(|bytes| dram.lend_bytes(bytes)));
        // The earlier run may have died in the middle of a write, which leaves that key in doubt in both tiers.
        for hash in dram.drop_interrupted_write() {
            flash.iter_mut().for_each(|flash| flash.invalidate(hash));
        }
        dram.set_write_in_progress(None);
        // What recovery has dropped was not lost in this run.
        events.take_journal();
        events.set_silent(false);

        let counters = &events.counters;
        if let Some(readers) = dram.readers() {
            counters.readers.get_or_init(|| readers.clone());
        }
        let recovered = [
            (&counters.dram_items, dram_cold),
            (&counters.flash_items, flash_cold.flatten()),
        ];
        let recovered = recovered.map(|(items, cold)| TierRecovery {
            items: items.get(),
            cold,
        });
        let compact = config
            .compact
            .iter()
            .map(|config| CompactSets::open(config, resume));
        let compact = compact.collect::<io::Result<_>>()?;
        let lower = LowerTier {
            flash: flash.map(Box::new),
            admission: AdmissionController::new(config, hasher.secret(), clock.now_millis())?,
            orphans: Default::default(),
            awaited: Default::default(),
            clock,
            events,
        };
        let shard = Self {
            tiers: Tiers::new(dram, lower, hasher, config.clone(), resume.first_serial),
            compact,
            clearer: Clearer::default(),
            shutdown_flush: None,
            hits: HitCollector::default(),
        };
        Ok((shard, recovered))
    }

    /// Starts to close a shard that gets no more calls. Unless a state directory keeps DRAM, its items will
    /// be written to flash.
    pub fn start_closing(&mut self) {
        self.tiers.events().set_silent(true);
        self.shutdown_flush = (!self.tiers.dram.is_persistent()).then(ShutdownFlush::default);
        let dram_bytes = self.tiers.events().counters.dram_bytes.get() as usize;
        let incoming_bytes = self.shutdown_flush.as_ref().map_or(0, |_| dram_bytes);
        (self.tiers.lower.flash.iter_mut()).for_each(|flash| flash.start_closing(incoming_bytes));
    }

    /// Gives up on the DRAM items that closing has not written yet.
    pub fn stop_shutdown_flush(&mut self) {
        self.shutdown_flush = None;
    }

    /// Takes one step of closing. The driver goes on polling and passing jobs between the steps.
    pub fn close_step(&mut self) -> Closing {
        if self.clearer.step(&mut self.tiers, &mut self.compact) {
            return Closing::Busy;
        }
        let Tiers { dram, lower, .. } = &mut self.tiers;
        let Some(flash) = lower.flash.as_deref_mut() else {
            return Closing::Done;
        };
        if let Some(progress) = &mut self.shutdown_flush {
            let clock = lower.clock.as_ref();
            match dram.shutdown_flush_step(progress, &mut ClosingSink { flash, clock }) {
                Ok(false) if flash.has_closing_room() => return Closing::Busy,
                Err(NoRoom::FlashBusy) => return Closing::Waiting,
                _ => self.shutdown_flush = None,
            }
        }
        match flash.finish_writes() {
            true => Closing::Done,
            false => Closing::Waiting,
        }
    }

    /// Ends closing, by syncing the shard's files in a state directory.
    pub fn sync_files(&mut self) -> io::Result<()> {
        let Tiers { dram, lower, .. } = &mut self.tiers;
        dram.set_write_in_progress(None);
        dram.sync()?;
        self.compact.iter_mut().try_for_each(CompactSets::save)?;
        match &lower.flash {
            Some(flash) if dram.is_persistent() => flash.store().sync(),
            _ => Ok(()),
        }
    }

    /// Passes the flash index of a shard that is done closing to `write_image`, in parts that each come with
    /// their offset. Call it before [`sync_files`](Self::sync_files).
    pub fn save_flash_index(
        &mut self,
        write_image: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let flash = self.tiers.lower.flash.as_ref();
        flash.map_or(Ok(()), |flash| flash.store().save(write_image))
    }
}
