//! Decides from the run records whether the state directory and flash can be recovered. If a run
//! used both, they are valid only together: a later run that wrote to only one has made the other
//! stale. Flash stands alone only if the state directory has been emptied, as a reboot does.

use super::outcome::ColdReason;
use super::run_record::RunRecord;

/// The run record that was found in the state directory, or on flash.
#[derive(Clone, Debug)]
pub enum FoundRecord {
    /// The run that is opening has no state directory, or no flash.
    Unused,
    /// There is no record.
    Missing,
    /// The record cannot be read.
    Damaged,
    /// The record of the last run.
    Valid(RunRecord),
}

impl FoundRecord {
    /// The record, if one was found and is intact.
    pub fn valid(&self) -> Option<&RunRecord> {
        match self {
            Self::Valid(run) => Some(run),
            _ => None,
        }
    }
}

/// Where the flash index of the earlier run is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlashSource {
    /// In the state directory. Only then are the files there of any use.
    StateDir,
    /// Where closing saved it on flash.
    SavedIndex,
    /// It is lost for this reason, and only the write-once pools can be restored from their checkpoints.
    Checkpoints(ColdReason),
}

/// What a run can recover, as far as the run records show.
#[derive(Clone, Debug)]
pub struct RecoveryPlan {
    /// The run to recover from, if any.
    pub earlier: Option<RunRecord>,
    /// Why DRAM must start cold. With `None`, a shard may still find a reason of its own.
    pub dram: Option<ColdReason>,
    /// Why flash must start cold. With `None`, a shard may still find a reason of its own.
    pub flash: Option<ColdReason>,
    /// Where the flash index comes from, if there is an earlier run.
    pub source: FlashSource,
}

/// The last run, if the state directory and flash agree on it.
fn last_run<'a>(
    state: &'a FoundRecord,
    flash: &'a FoundRecord,
) -> Result<&'a RunRecord, ColdReason> {
    let require =
        |holds: bool, run: &'a RunRecord| holds.then_some(run).ok_or(ColdReason::Mismatched);
    match (state, flash) {
        (FoundRecord::Damaged, _) | (_, FoundRecord::Damaged) => Err(ColdReason::Damaged),
        (FoundRecord::Valid(state), FoundRecord::Valid(flash)) => {
            // A kill can come between the writes of the two records. Flash is marked as closed
            // after the state directory, and gets its new token between two writes of the
            // directory's record. Attempts to open can share a token, but each has a higher serial.
            let is_same = state.trusted_tokens().contains(&flash.token)
                && flash.first_serial <= state.first_serial
                && (state.is_closed || !flash.is_closed);
            require(is_same && state.has_flash && flash.has_state_dir, state)
        }
        (FoundRecord::Valid(state), _) => require(!state.has_flash, state),
        (_, FoundRecord::Valid(flash)) => require(!flash.has_state_dir, flash),
        _ => Err(ColdReason::New),
    }
}

/// The run to recover from, and where its flash index is.
fn usable_run<'a>(
    now: &RunRecord,
    state: &'a FoundRecord,
    flash: &'a FoundRecord,
) -> Result<(&'a RunRecord, FlashSource), ColdReason> {
    let reason = match (last_run(state, flash), state, flash) {
        (Ok(last), ..) => match (last.has_state_dir, last.is_closed) {
            (false, true) => return Ok((last, FlashSource::SavedIndex)),
            (false, false) => ColdReason::NotClosed,
            (true, false) if last.boot_digest != now.boot_digest => ColdReason::Crashed,
            (true, _) => return Ok((last, FlashSource::StateDir)),
        },
        (_, FoundRecord::Missing, FoundRecord::Valid(last)) => {
            match last.is_closed && last.has_index_copy {
                true => return Ok((last, FlashSource::SavedIndex)),
                false => ColdReason::Mismatched,
            }
        }
        (_, FoundRecord::Damaged, _) => ColdReason::Damaged,
        (Err(reason), ..) => return Err(reason),
    };
    let last = flash
        .valid()
        .filter(|last| !last.write_once_pools.is_empty());
    Ok((last.ok_or(reason)?, FlashSource::Checkpoints(reason)))
}

impl RecoveryPlan {
    /// A plan that recovers nothing.
    pub fn cold(reason: ColdReason) -> Self {
        Self {
            earlier: None,
            dram: Some(reason),
            flash: Some(reason),
            source: FlashSource::StateDir,
        }
    }

    /// The plan for the run `now`, given the records found in the `state` directory and on `flash`.
    pub fn of(now: &RunRecord, state: &FoundRecord, flash: &FoundRecord) -> Self {
        let usable = usable_run(now, state, flash).and_then(|usable @ (last, _)| {
            let is_same = (last.shards, last.has_versions) == (now.shards, now.has_versions);
            is_same.then_some(usable).ok_or(ColdReason::Changed)
        });
        let tier = |was_there: bool, is_same: bool| match was_there {
            true => (!is_same).then_some(ColdReason::Changed),
            false => Some(ColdReason::New),
        };
        let mut plan = usable.map_or_else(Self::cold, |(last, source)| Self {
            source,
            dram: match source {
                FlashSource::StateDir => tier(true, last.slab_bytes == now.slab_bytes),
                FlashSource::SavedIndex => Some(ColdReason::New),
                FlashSource::Checkpoints(reason) => Some(reason),
            },
            flash: tier(last.has_flash, last.flash_layout == now.flash_layout),
            earlier: Some(last.clone()),
        });
        if !now.has_state_dir {
            plan.dram = Some(ColdReason::NotKept);
        }
        plan
    }
}
