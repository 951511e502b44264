//! Deciding when to trust a failed device again: when to probe it, and what the results mean.
//!
//! Flash comes back in four stages, and is off until the last has ended:
//!
//! 1. The device returns every read and job that it had, so that no late write can land on new data.
//! 2. A [`Probe`] of the addresses that failed passes. A full disk can still read, and can still write
//!    to the blocks that the file already has, so no other test would do.
//! 3. The shard marks every item in DRAM as dirty, since their flash copies are gone.
//! 4. The index is cleared. Every generation keeps its value, so old data never passes a checksum.

use std::mem;
use std::ops::Range;

use slabtier_io::PAGE_BYTES;

use super::config::FlashConfig;
use super::probe::Probe;

const SECOND_MICROS: u64 = 1_000_000;
/// The wait for the first probe. Each probe that fails doubles the wait, up to `MAX_WAIT_MICROS`.
const MIN_WAIT_MICROS: u64 = SECOND_MICROS;
const MAX_WAIT_MICROS: u64 = 32 * SECOND_MICROS;
/// A device that fails again within this time of coming back waits twice as long as before for its first
/// probe, up to this time. One that passes its probes but fails under load thus cannot flood the log.
const RELAPSE_MICROS: u64 = 600 * SECOND_MICROS;

enum ProbeStage {
    /// Flash is on, or the cache is closing.
    Unneeded,
    Waiting {
        until_micros: u64,
    },
    /// The flush executor has the probe.
    Sent,
    /// The pattern has been written, and this job will read it back.
    Written(Probe),
    Passed,
}

pub(super) struct ProbeSchedule {
    stage: ProbeStage,
    is_closing: bool,
    /// The wait for the first probe of the latest outage, and the wait after the next failed probe.
    first_wait_micros: u64,
    next_wait_micros: u64,
    restored_at_micros: Option<u64>,
    /// What to probe if no transfer has failed, as after a stall.
    first_page: Range<u64>,
    /// The memory budget has room for one read of this size, which flash does not need while it is off.
    max_bytes: usize,
}

impl ProbeSchedule {
    pub fn new(config: &FlashConfig) -> Self {
        let buffers = config.pairs.iter().map(|pair| pair.large.buffer_bytes);
        Self {
            stage: ProbeStage::Unneeded,
            is_closing: false,
            first_wait_micros: MIN_WAIT_MICROS,
            next_wait_micros: MIN_WAIT_MICROS,
            restored_at_micros: None,
            first_page: config.request.offset..config.request.offset + PAGE_BYTES as u64,
            max_bytes: buffers.fold(PAGE_BYTES, usize::max),
        }
    }

    pub fn start_outage(&mut self, now_micros: u64) {
        let is_relapse =
            (self.restored_at_micros).is_some_and(|at| now_micros < at + RELAPSE_MICROS);
        self.first_wait_micros = match is_relapse {
            true => (2 * self.first_wait_micros).min(RELAPSE_MICROS),
            false => MIN_WAIT_MICROS,
        };
        self.wait(now_micros, self.first_wait_micros);
    }

    pub fn end_outage(&mut self, now_micros: u64) {
        (self.stage, self.restored_at_micros) = (ProbeStage::Unneeded, Some(now_micros));
    }

    /// Leaves flash off for good, if it is off or is switched off later.
    pub fn start_closing(&mut self) {
        (self.stage, self.is_closing) = (ProbeStage::Unneeded, true);
    }

    fn enter(&mut self, stage: ProbeStage) {
        if !self.is_closing {
            self.stage = stage;
        }
    }

    fn wait(&mut self, now_micros: u64, wait_micros: u64) {
        self.next_wait_micros = (2 * wait_micros).min(MAX_WAIT_MICROS);
        let until_micros = now_micros + wait_micros;
        self.enter(ProbeStage::Waiting { until_micros });
    }

    /// When the next probe is due, if one is being waited for.
    pub fn due_micros(&self) -> Option<u64> {
        match self.stage {
            ProbeStage::Waiting { until_micros } => Some(until_micros),
            _ => None,
        }
    }

    /// The next job of a probe of the `suspect` addresses, if one is due. The device must have no other
    /// transfer of this shard.
    pub fn next_probe(&mut self, suspect: Option<Range<u64>>, now_micros: u64) -> Option<Probe> {
        match mem::replace(&mut self.stage, ProbeStage::Sent) {
            ProbeStage::Waiting { until_micros } if now_micros >= until_micros => {
                let addresses = suspect.unwrap_or(self.first_page.clone());
                Some(Probe::new(addresses, self.max_bytes, now_micros))
            }
            ProbeStage::Written(read) => Some(read),
            other => {
                self.stage = other;
                None
            }
        }
    }

    pub fn finish_probe(&mut self, probe: Probe, is_good: bool, now_micros: u64) {
        match is_good {
            true => self.enter(
                probe
                    .into_read()
                    .map_or(ProbeStage::Passed, ProbeStage::Written),
            ),
            false => self.wait(now_micros, self.next_wait_micros),
        }
    }

    #[inline]
    pub fn has_passed(&self) -> bool {
        matches!(self.stage, ProbeStage::Passed)
    }
}
