//! A shard's first and last steps: taking up what an earlier run left, and leaving as much as it
//! can for the next.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use slabtier_io::Device;

use super::tiers::is_expired;
use super::{Loads, OrphanedChains, Shard};
use crate::admission::AdmissionController;
use crate::dram::{Dram, EvictionSink, NoRoom, ShutdownFlush, Victim};
use crate::events::ShardEvents;
use crate::flash::Flash;
use crate::persistence::{Resume, TierRecovery};
use crate::{Clock, CompactSets, Counters, KeyHasher, ShardConfig};

/// What a step of closing found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closing {
    /// There is more to do at once.
    Busy,
    /// There is more to do when a job or a read is back.
    Waiting,
    /// All that will reach the device has.
    Done,
}

/// Takes what DRAM holds at close. Admission has no say, since nothing else will keep it.
struct Saver<'a>(&'a mut Flash, &'a dyn Clock);

impl EvictionSink for Saver<'_> {
    fn spill(&mut self, victim: &Victim<'_>) -> bool {
        is_expired(victim.record.meta.expiry, self.1) || self.0.save(victim)
    }
}

impl Shard {
    /// A shard with what `resume` leads to, and what its DRAM and flash start with. It has flash if
    /// it is given both a layout and a `device` to read from.
    pub fn resume(
        config: &ShardConfig,
        hasher: KeyHasher,
        clock: Rc<dyn Clock>,
        counters: Arc<Counters>,
        device: Option<Box<dyn Device>>,
        resume: &Resume<'_>,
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
        let is_flash_warm = flash_cold == Some(None);
        let (mut dram, dram_cold) =
            Dram::open(&config.dram, hasher, events.clone(), resume, is_flash_warm)?;
        for hash in dram.drop_changing() {
            flash.iter_mut().for_each(|flash| flash.invalidate(hash));
        }
        dram.note_changing(None);
        // What recovery drops was not lost in this run.
        events.take_journal();

        let compact = config
            .compact
            .iter()
            .map(|config| CompactSets::open(config, resume));
        let counters = &events.counters;
        if let Some(readers) = dram.readers() {
            counters.readers.get_or_init(|| readers.clone());
        }
        let tiers = [
            (&counters.dram_items, dram_cold),
            (&counters.flash_items, flash_cold.flatten()),
        ];
        let tiers = tiers.map(|(items, cold)| TierRecovery {
            items: items.get(),
            cold,
        });
        let shard = Self {
            dram,
            flash: flash.map(Box::new),
            compact: compact.collect::<io::Result<_>>()?,
            admission: AdmissionController::new(config, hasher.secret(), clock.now_millis())?,
            loads: Loads::default(),
            orphans: OrphanedChains::default(),
            clearing: None,
            shutdown_flush: None,
            writes_at_last_hits: 0,
            // A version that a client kept from an earlier run does not come round again.
            serial: resume.first_serial.max(first_serial_at(clock.now_millis())),
            clock,
            events,
            hasher,
            config: config.clone(),
        };
        shard.events.set_silent(false);
        Ok((shard, tiers))
    }

    /// Readies a shard that no more calls will come to. If DRAM is not kept, and `evacuates`, its
    /// items are to be written to flash.
    pub fn start_closing(&mut self, evacuates: bool) {
        self.events.set_silent(true);
        self.shutdown_flush = (evacuates && !self.dram.is_saved()).then(ShutdownFlush::default);
        self.flash
            .iter_mut()
            .for_each(|flash| flash.start_closing());
    }

    /// Gives up on what is left of those items.
    pub fn stop_evacuating(&mut self) {
        self.shutdown_flush = None;
    }

    /// Takes one step toward having all that is to last on the device. Polls and jobs go on beside it.
    pub fn close_step(&mut self) -> Closing {
        if self.clear_step() {
            return Closing::Busy;
        }
        let Some(flash) = self.flash.as_deref_mut() else {
            return Closing::Done;
        };
        if let Some(shutdown_flush) = &mut self.shutdown_flush {
            match self
                .dram
                .evacuate(shutdown_flush, &mut Saver(flash, self.clock.as_ref()))
            {
                Ok(false) if flash.can_save() => return Closing::Busy,
                Err(NoRoom::FlashBusy) => return Closing::Waiting,
                _ => self.shutdown_flush = None,
            }
        }
        match flash.finish_writes() {
            true => Closing::Done,
            false => Closing::Waiting,
        }
    }

    /// Ends closing. State that is in files is made to last, and otherwise `write_image` is shown
    /// the flash index.
    pub fn save(&mut self, write_image: impl FnOnce(&[u8]) -> io::Result<()>) -> io::Result<()> {
        self.dram.note_changing(None);
        self.dram.sync()?;
        self.compact.iter_mut().try_for_each(CompactSets::save)?;
        match &self.flash {
            Some(flash) if self.dram.is_saved() => flash.store.sync(),
            Some(flash) => flash.store.save(write_image),
            None => Ok(()),
        }
    }
}

/// A number that is above every version and chain's id that was given out before `now_millis`.
pub fn first_serial_at(now_millis: u64) -> u64 {
    now_millis << 20
}
