//! Decides from the run records whether the state directory and flash can be recovered. If a run
//! used both, neither is valid without the other: a later run that wrote to only one has made the
//! other stale.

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

/// What a run can recover, as far as the run records show.
#[derive(Clone, Debug)]
pub struct RecoveryPlan {
    /// The run to recover from, if any.
    pub earlier: Option<RunRecord>,
    /// Why DRAM must start cold. With `None`, a shard may still find a reason of its own.
    pub dram: Option<ColdReason>,
    /// Why flash must start cold. With `None`, a shard may still find a reason of its own.
    pub flash: Option<ColdReason>,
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

impl RecoveryPlan {
    /// A plan that recovers nothing.
    pub fn cold(reason: ColdReason) -> Self {
        Self {
            earlier: None,
            dram: Some(reason),
            flash: Some(reason),
        }
    }

    /// The plan for the run `now`, given the records found in the `state` directory and on `flash`.
    pub fn of(now: &RunRecord, state: &FoundRecord, flash: &FoundRecord) -> Self {
        let usable = last_run(state, flash).and_then(|last| match last {
            RunRecord {
                is_closed: false,
                has_state_dir: false,
                ..
            } => Err(ColdReason::NotClosed),
            _ if !last.is_closed && last.boot_digest != now.boot_digest => Err(ColdReason::Crashed),
            _ if (last.shards, last.has_versions) != (now.shards, now.has_versions) => {
                Err(ColdReason::Changed)
            }
            _ => Ok(last),
        });
        let tier = |was_there: bool, is_same: bool| match was_there {
            true => (!is_same).then_some(ColdReason::Changed),
            false => Some(ColdReason::New),
        };
        let mut plan = usable.map_or_else(Self::cold, |last| Self {
            dram: tier(last.has_state_dir, last.slab_bytes == now.slab_bytes),
            flash: tier(last.has_flash, last.flash_layout == now.flash_layout),
            earlier: Some(last.clone()),
        });
        if !now.has_state_dir {
            plan.dram = Some(ColdReason::NotKept);
        }
        plan
    }
}
